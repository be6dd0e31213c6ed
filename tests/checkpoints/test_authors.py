"""The dictionary here has the keys of the authors' model and random values, not their file's."""

import shutil

import pytest
import torch
from einops import rearrange
from torch.nn import functional
from transformers import GPT2Config, GPT2Model

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.checkpoints.loading import load_weights
from neurofm.checkpoints.spec import load_spec
from neurofm.errors import InputError
from neurofm.models.networks.neurogpt import NeuroGPT
from tests.support import noise, recording, store_of

PATCH = "encoder.patch_embedding"


@pytest.fixture(scope="module")
def theirs():
    torch.manual_seed(0)
    shapes = {
        f"{PATCH}.shallownet.0": (40, 1, 1, 25),
        f"{PATCH}.shallownet.1": (40, 40, 22, 1),
        f"{PATCH}.shallownet.2": (40,),
        f"{PATCH}.projection.0": (40, 40, 1, 1),
        "embedder.embed_model.model.0": (1024, 1080),
        "embedder.embed_model.model.1": (1024,),
        "decoder.pooler_layer.0": (1024, 1024),
        "unembedder.model.0": (1080, 1024),
    }
    for layer in (f"encoder.transformer.{n}" for n in range(6)):
        shapes |= {f"{layer}.0.fn.0": (40,), f"{layer}.1.fn.0": (40,)}
        shapes |= {
            f"{layer}.0.fn.1.{part}": (40, 40)
            for part in ("keys", "queries", "values", "projection")
        }
        shapes |= {f"{layer}.1.fn.1.0": (160, 40), f"{layer}.1.fn.1.3": (40, 160)}
    state = {f"{name}.weight": torch.randn(shape) / 5 for name, shape in shapes.items()}
    state |= {f"{name}.bias": torch.randn(shape[0]) for name, shape in shapes.items()}
    state |= {
        f"{PATCH}.shallownet.2.running_{name}": 1 + torch.rand(40) for name in ("mean", "var")
    }
    state |= {f"{PATCH}.shallownet.2.num_batches_tracked": torch.tensor(7)}
    state |= {f"embedder.{name}_embed": torch.randn(1, 1, 1080) for name in ("msk", "cls")}
    gpt = GPT2Model(GPT2Config(vocab_size=1, n_positions=512, n_embd=1024, n_layer=6, n_head=16))
    return state | {f"decoder.transformer.{name}": each for name, each in gpt.state_dict().items()}


@pytest.fixture(scope="module")
def file(theirs, tmp_path_factory):
    torch.save(theirs, path := tmp_path_factory.mktemp("authors") / "pytorch_model.bin")
    return path


def their_encoder(state, chunks):
    """Straight from their names, so that a swapped pair of weights would show."""

    def of(name):
        return state[f"{name}.weight"], state[f"{name}.bias"]

    x = functional.conv2d(
        functional.conv2d(chunks[:, None], *of(f"{PATCH}.shallownet.0")),
        *of(f"{PATCH}.shallownet.1"),
    )
    moments = (state[f"{PATCH}.shallownet.2.running_{name}"] for name in ("mean", "var"))
    x = functional.elu(functional.batch_norm(x, *moments, *of(f"{PATCH}.shallownet.2")))
    x = functional.conv2d(functional.avg_pool2d(x, (1, 75), (1, 15)), *of(f"{PATCH}.projection.0"))
    x = rearrange(x, "n f 1 t -> n t f")
    for layer in (f"encoder.transformer.{n}" for n in range(6)):
        normed = functional.layer_norm(x, (40,), *of(f"{layer}.0.fn.0"))
        q, k, v = (
            rearrange(
                functional.linear(normed, *of(f"{layer}.0.fn.1.{part}")),
                "n t (h d) -> n h t d",
                h=10,
            )
            for part in ("queries", "keys", "values")
        )
        mixed = rearrange((q @ k.mT / 40**0.5).softmax(3) @ v, "n h t d -> n t (h d)")
        x = x + functional.linear(mixed, *of(f"{layer}.0.fn.1.projection"))
        hidden = functional.linear(
            functional.layer_norm(x, (40,), *of(f"{layer}.1.fn.0")), *of(f"{layer}.1.fn.1.0")
        )
        x = x + functional.linear(functional.gelu(hidden), *of(f"{layer}.1.fn.1.3"))
    return x.flatten(1)


@pytest.mark.slow
def test_every_tensor_arrives_in_its_place(theirs, file):
    model, chunks = load_spec(file), torch.randn(2, 22, 500)
    network = NeuroGPT(model.config.network, 22).eval()
    load_weights(network, model.checkpoint, part="backbone")
    assert len(theirs) == 193
    torch.testing.assert_close(
        network(chunks)[:, 0], their_encoder(theirs, chunks), atol=1e-3, rtol=1e-3
    )
    for ours, name in [
        (network.gpt.mask_token, "embedder.msk_embed"),
        (network.gpt.cls_token, "embedder.cls_embed"),
        (network.gpt.embed[1].bias, "embedder.embed_model.model.1.bias"),
        (network.gpt.pooler.weight, "decoder.pooler_layer.0.weight"),
        (network.gpt.transformer.h[5].mlp.c_fc.weight, "decoder.transformer.h.5.mlp.c_fc.weight"),
    ]:
        assert torch.equal(ours, theirs[name].squeeze())


def test_it_fine_tunes_and_all_of_tuh_counts_as_seen(file, simulated, tmp_path):
    tuned = neurofm.finetune(model=file, data=simulated, task="left-right", steps=1, out=tmp_path)
    (patient,) = store_of(tmp_path / "tuab", recording(noise(2, 500), corpus="tuh"))
    assert load_checkpoint(tuned).metadata.seen.among([patient]) == [patient]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"embedder.msk_embed": None}, "it lacks embedder.msk_embed"),
        ({"extra": torch.ones(1)}, "it has extra"),
        (
            {"unembedder.model.0.weight": torch.ones(1024, 1080)},
            "unembedder.model.0.weight has another shape",
        ),
        ({"extra": print}, "holds more than named tensors"),
    ],
)
def test_the_import_is_strict(theirs, tmp_path, change, message):
    light = {name: torch.zeros(()).expand(each.shape) for name, each in theirs.items()}
    torch.save({k: v for k, v in (light | change).items() if v is not None}, tmp_path / "w.bin")
    with pytest.raises(InputError, match=message):
        load_checkpoint(tmp_path / "w.bin").arrays()


def test_a_hub_name_gives_our_models_and_theirs(pretrained, file, tmp_path, monkeypatch):
    """Through the Hub's real client, offline, on a cache that is filled here."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    snapshots = {
        name: tmp_path / f"models--lab--{name}/snapshots/{'a' * 40}" for name in ("ours", "theirs")
    }
    shutil.copytree(pretrained / "model", snapshots["ours"])
    (snapshots["theirs"] / "pretrained_model").mkdir(parents=True)
    (snapshots["theirs"] / "pretrained_model" / file.name).symlink_to(file)
    for snapshot in snapshots.values():
        (snapshot.parents[1] / "refs").mkdir()
        (snapshot.parents[1] / "refs/main").write_text(snapshot.name)

    ours = load_spec("hf:lab/ours")
    assert (ours.config, ours.spec()["checkpoint"]) == (
        load_spec(pretrained).config,
        "hf:lab/ours",
    )
    assert len(load_spec("hf:lab/theirs").checkpoint.arrays()) == 193 - 6 * 4  # q, k and v are one
    with pytest.raises(InputError, match="Cannot get hf:lab/nothing from Hugging Face"):
        load_spec("hf:lab/nothing")
