"""Weights that others publish, under our names: Neuro-GPT's, and T5's or Chronos's.

Neuro-GPT's keys follow its authors' model's structure. Their actual file has not been tried.
"""

import pickle
import re
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from neurofm.errors import DamagedError, InputError, joined
from neurofm.models.metadata import ModelMetadata
from neurofm.models.networks.neurogpt import NeuroGPT, NeuroGPTConfig
from neurofm.signal import Array

# The start of our name, and of theirs.
_PREFIXES = {
    r"encoder\.convolution\.temporal": "encoder.patch_embedding.shallownet.0",
    r"encoder\.convolution\.spatial": "encoder.patch_embedding.shallownet.1",
    r"encoder\.norm": "encoder.patch_embedding.shallownet.2",
    r"encoder\.projection": "encoder.patch_embedding.projection.0",
    r"encoder\.blocks\.(\d+)\.attention_norm": r"encoder.transformer.\1.0.fn.0",
    r"encoder\.blocks\.(\d+)\.(qkv|projection)": r"encoder.transformer.\1.0.fn.1.\2",
    r"encoder\.blocks\.(\d+)\.feed_forward_norm": r"encoder.transformer.\1.1.fn.0",
    r"encoder\.blocks\.(\d+)\.expand": r"encoder.transformer.\1.1.fn.1.0",
    r"encoder\.blocks\.(\d+)\.contract": r"encoder.transformer.\1.1.fn.1.3",
    r"gpt\.mask_token": "embedder.msk_embed",
    r"gpt\.cls_token": "embedder.cls_embed",
    r"gpt\.embed": "embedder.embed_model.model",
    r"gpt\.transformer": "decoder.transformer",
    r"gpt\.pooler": "decoder.pooler_layer.0",
    r"gpt\.unembed": "unembedder.model.0",
}
_EMBEDDINGS = (
    "shared.weight", "encoder.embed_tokens.weight",
    "decoder.embed_tokens.weight", "lm_head.weight",
)  # fmt: skip
_OLD_BUFFERS = (".attn.bias", ".attn.masked_bias")  # causal masks, which old GPT-2s saved


def converted_weights(path: Path, metadata: ModelMetadata) -> dict[str, Array]:
    network: Any = metadata.model.as_network().network
    if network.type == "bfm":
        weights = t5_weights(path, network.n_tokens)
    else:
        weights = authors_weights(path, network, len(metadata.model.recipe.channels or ()))
    return {f"backbone.{name}": each for name, each in weights.items()}


def check_is_authors(path: Path) -> None:
    """Loose weights do not describe their network, so only the authors' are taken."""
    if not any(name.startswith("encoder.patch_embedding.") for name in load_tensors(path)):
        raise InputError(
            f"{path} holds weights with no settings, and is not Neuro-GPT's checkpoint. Give the "
            "model's folder, with its config.json."
        )


def t5_weights(path: Path, n_tokens: int) -> dict[str, Array]:
    """A language model's vocabulary is cut to its first `n_tokens`, as transformers resizes it."""
    theirs = load_tensors(path)
    found = next((theirs[name] for name in _EMBEDDINGS if name in theirs), None)
    if found is None or len(found) < n_tokens:
        raise InputError(f"{path} has no embeddings for {n_tokens} tokens.")
    theirs |= dict.fromkeys(_EMBEDDINGS, found[:n_tokens])
    return {f"t5.{name}": tensor.detach().float().numpy() for name, tensor in theirs.items()}


def authors_weights(path: Path, config: NeuroGPTConfig, n_chans: int) -> dict[str, Array]:
    """Convert strictly: a missing, extra or misshapen tensor is an error."""
    theirs = {
        name: each for name, each in load_tensors(path).items() if not name.endswith(_OLD_BUFFERS)
    }
    with torch.device("meta"):
        shapes = {name: each.shape for name, each in NeuroGPT(config, n_chans).state_dict().items()}
    parts = {name: _their_names(name) for name in shapes}
    expected = {name for names in parts.values() for name in names}
    for fault, names in (("lacks", expected - set(theirs)), ("has", set(theirs) - expected)):
        if names:
            raise InputError(
                f"{path} is not Neuro-GPT's checkpoint: it {fault} {joined(sorted(names), 3)}."
            )
    weights = {}
    for name, shape in shapes.items():
        pieces = [theirs[part].detach().squeeze() for part in parts[name]]
        alike = len({piece.shape for piece in pieces}) == 1
        tensor = torch.cat(pieces) if len(pieces) > 1 and alike else pieces[0]
        if list(tensor.shape) != [size for size in shape if size != 1]:
            raise InputError(
                f"{path} is not of the paper's size: {parts[name][0]} has another shape."
            )
        weights[name] = (
            (tensor.float() if tensor.is_floating_point() else tensor).reshape(shape).numpy()
        )
    return weights


def _their_names(ours: str) -> list[str]:
    prefix = next(prefix for prefix in _PREFIXES if re.match(prefix, ours))
    name = re.sub(prefix, _PREFIXES[prefix], ours, count=1)
    if ".qkv." in name:
        return [name.replace("qkv", part) for part in ("queries", "keys", "values")]
    return [name]


def load_tensors(path: Path) -> dict[str, Tensor]:
    """Named tensors, and nothing that could run."""
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, SafetensorError, IndexError, KeyError):
        state = None
    if not isinstance(state, dict) or not all(isinstance(each, Tensor) for each in state.values()):
        raise DamagedError(
            f"{path} is damaged, or holds more than named tensors. Give published weights as "
            "they came, or a folder that neurofm wrote."
        )
    return state
