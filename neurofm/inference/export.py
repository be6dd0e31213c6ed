"""A model in other programs' formats: ONNX for a classifier, and Chronos's for a forecaster."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.decoder import Decoder
from neurofm.decoders.forecasters import load_bfm
from neurofm.decoders.model import Model
from neurofm.decoders.network import NetworkCore
from neurofm.errors import InputError
from neurofm.files import atomic
from neurofm.imports import optional
from neurofm.outputs import holds, remove_folder

TOLERANCE = 1e-4  # on a probability
ONNX = {
    ".onnx": holds(rb'\A(?=.*recipe.{2,3}\{"channels": )(?=.*unit.{2}"uV")', 2**20, at_end=True)
}
_CHRONOS_FILES = {
    "config.json": holds(rb'"neurofm_recipe"', 2**24),
    "generation_config.json": holds(rb'"transformers_version"'),
    "model.safetensors": holds(rb'"shared\.weight"', 2**20),
}


class _Probabilities(nn.Module):
    """The saved alignment, the network and a softmax."""

    def __init__(self, decoder: Decoder, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.affine = [torch.tensor(each, dtype=torch.float32) for each in decoder.map or ()]

    def forward(self, trials: Tensor) -> Tensor:
        if self.affine:
            trials = self.affine[0] @ trials + self.affine[1][:, None]
        return self.network(trials).softmax(1)


def write_onnx(decoder: Decoder, path: Path) -> float:
    """Give the largest difference from PyTorch's probabilities, which is checked first."""
    core, name = decoder.core, decoder.card.model.name
    if not isinstance(core, NetworkCore) or core.before or core.after:
        raise InputError(
            f"{name} cannot be exported: ONNX holds networks alone, with no classical step and no "
            "eigendecomposition. Use it through neurofm.Classifier.load."
        )
    onnx, runtime, _ = (
        optional(each, "onnx", "export") for each in ("onnx", "onnxruntime", "onnxscript")
    )
    module, context = _Probabilities(decoder, core.network.cpu()).eval(), core.context
    random = torch.Generator().manual_seed(0)
    trials = torch.randn(5, context.n_chans, context.n_times, generator=random)
    if decoder.map:  # so that they are of a usual size once they are aligned
        trials = torch.linalg.pinv(module.affine[0]) @ trials
    with atomic(path) as draft:
        try:
            graph = _traced(module, trials[:2])
            onnx.helper.set_model_props(graph, _metadata(decoder, core))
            # The basic level folds constants and batch norm, and keeps to the standard operators.
            options = runtime.SessionOptions()
            options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_BASIC
            options.optimized_model_filepath, options.log_severity_level = str(draft), 4
            runtime.InferenceSession(graph.SerializeToString(), options, ["CPUExecutionProvider"])
            session = runtime.InferenceSession(str(draft), providers=["CPUExecutionProvider"])
            found = [
                session.run(None, {"trials": each.numpy()})[0] for each in trials.split([1, 4])
            ]
        except Exception as error:  # the exporter and the runtime each have many
            cause = " ".join(str(error.__cause__ or error).split())[:200]
            raise InputError(f"{name} cannot be exported to ONNX: {cause}") from None
        with torch.no_grad():
            difference = float(np.abs(np.concatenate(found) - module(trials).numpy()).max())
        if not difference <= TOLERANCE:
            raise InputError(
                f"{name} cannot be exported: in ONNX its output differs by {difference:.2g}."
            )
    return difference


def write_chronos(checkpoint: Checkpoint, folder: Path) -> None:
    """A folder that `ChronosPipeline.from_pretrained` loads."""
    network = load_bfm(Model(checkpoint.card.model, checkpoint))
    network.t5.config.chronos_config = network.config.chronos()
    network.t5.config.neurofm_recipe = checkpoint.card.model.recipe.model_dump(mode="json")
    network.t5.config.neurofm_seen = checkpoint.card.seen.model_dump(mode="json")
    with atomic(folder) as draft:
        network.t5.save_pretrained(draft)
        remove_folder(folder, _CHRONOS_FILES)


def _traced(module: nn.Module, example: Tensor) -> Any:
    with _quiet(), torch.no_grad():
        program = torch.onnx.export(
            module,
            (example,),
            input_names=["trials"],
            output_names=["probabilities"],
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            verbose=False,
        )
    assert program is not None
    program.rename_axes({str(program.model.graph.inputs[0].shape[0]): "batch"})  # type: ignore[index]
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # they hold stack traces, with this machine's paths
    return program.model_proto


def _metadata(decoder: Decoder, core: NetworkCore) -> dict[str, str]:
    """For c-VEP the input is a frame's window, and the classes are its two bits."""
    card, context = decoder.card, core.context
    assert card.head is not None
    facts = {
        "channels": context.channels,
        "sfreq": context.sfreq,
        "n_times": context.n_times,
        "classes": context.classes,
        "recipe": card.model.recipe.model_dump(mode="json"),
        "task": card.head.task.model_dump(mode="json"),
        "unit": "uV",
    }
    codes = {"codes": decoder.frames.bits.tolist()} if decoder.frames else {}
    return {name: json.dumps(value) for name, value in (facts | codes).items()}


@contextmanager
def _quiet() -> Iterator[None]:
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
