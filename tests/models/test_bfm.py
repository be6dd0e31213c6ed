"""BFM against chronos-forecasting."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from chronos import ChronosConfig, ChronosPipeline
from safetensors.numpy import load_file
from transformers import T5Config, T5ForConditionalGeneration

import neurofm
from neurofm.checkpoints import hub as the_hub
from neurofm.checkpoints.spec import load_spec
from neurofm.data.batch import EEGBatch
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.models.networks.bfm import BFM, Tokenizer
from neurofm.objectives.forecast import Forecast
from neurofm.studies.forecasting.forecasters import load_network
from neurofm.studies.forecasting.sampler import Sampler
from tests.support import SMALL_BFM, weights

CHRONOS = {
    "tokenizer_class": "MeanScaleUniformBins",
    "tokenizer_kwargs": {"low_limit": -15.0, "high_limit": 15.0},
    "n_tokens": 4096,
    "n_special_tokens": 2,
    "pad_token_id": 0,
    "eos_token_id": 1,
    "use_eos_token": True,
    "model_type": "seq2seq",
    "context_length": 512,
    "prediction_length": 64,
    "num_samples": 20,
    "temperature": 1.0,
    "top_k": 50,
    "top_p": 1.0,
}


@pytest.fixture(scope="module")
def eeg(physionet):
    """Four channels, of which one is short."""
    series = torch.tensor(select([Store(physionet)])[0].recording().read(0, 576)[:4].copy())
    series[1, :400] = torch.nan
    return series


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    """A checkpoint in Chronos-T5's format, written by transformers, with random weights."""
    torch.manual_seed(0)
    sizes = {
        "d_model": 16,
        "d_ff": 32,
        "d_kv": 16,
        "num_heads": 2,
        "num_layers": 2,
        "num_decoder_layers": 2,
    }
    model = T5ForConditionalGeneration(
        T5Config(vocab_size=4096, decoder_start_token_id=0, chronos_config=CHRONOS, **sizes)
    )
    with torch.no_grad():
        for (
            name,
            weight,
        ) in model.named_parameters():  # so that no norm is 1 and no path repeats a token
            weight += (0.2 if "norm" in name else 0.5) * torch.randn_like(weight)
    model.save_pretrained(folder := tmp_path_factory.mktemp("chronos"))
    return folder


@pytest.mark.parametrize(
    ("size", "millions"),
    [("tiny", 8.394496), ("mini", 20), ("small", 46), ("base", 201), ("large", 709)],
)
def test_the_presets_have_chronos_sizes(size, millions):
    with torch.device("meta"):
        count = sum(
            each.numel() for each in BFM(load_spec(f"bfm-{size}").config.network).parameters()
        )
    assert round(count / 1e6, 6 if size == "tiny" else 0) == millions


def test_token_ids_equal_chronos_and_survive_a_round_trip(eeg):
    ours = Tokenizer(load_spec("bfm-tiny").config.network)
    reference = ChronosConfig(**CHRONOS).create_tokenizer()
    odd = torch.tensor([[np.nan], [0], [7], [1e30], [3e38], [1]]).repeat(1, 576).float()
    odd[-1, [3, 4, 520, 521, 522]] = torch.tensor([1e6, -1e6, 1e30, -1e30, -torch.inf])
    context, future = torch.cat([eeg, odd]).split([512, 64], dim=1)
    ids, _, scale = reference.context_input_transform(context)
    assert torch.equal(ours.encode(context, ours.scale(context)), ids)
    assert torch.equal(
        ours.encode(future, scale[:, None]), reference.label_input_transform(future, scale)[0]
    )
    every, scale = torch.arange(3, 4096)[None], torch.tensor([[37.5]])
    assert torch.equal(ours.encode(ours.decode(every, scale), scale)[:, :-1], every)


def test_we_load_theirs_with_the_same_logits_loss_and_greedy_paths(theirs, eeg):
    ours = load_network(load_spec(theirs, {"network.top_k": 1})).eval()
    pipeline = ChronosPipeline.from_pretrained(theirs)
    ids, mask, scale = pipeline.tokenizer.context_input_transform(eeg[:, :512])
    labels, _ = pipeline.tokenizer.label_input_transform(eeg[:, 512:], scale)
    expected = pipeline.model.model(ids, mask, labels=labels)
    torch.testing.assert_close(ours.logits(ids, labels), expected.logits, atol=1e-4, rtol=0)
    windows = torch.stack([*eeg[[0, 2, 3]], eeg[1].roll(-400).nan_to_num()])[:, None]
    batch = replace(EEGBatch.of(windows), lengths=torch.tensor([576, 576, 576, 176]))
    torch.testing.assert_close(Forecast(ours)(batch), expected.loss)
    greedy = pipeline.predict(eeg[:, :512], 64, num_samples=1, top_k=1)
    assert len(greedy.unique()) > 20
    assert torch.equal(Sampler(ours).sample(eeg[:, :512], 64), greedy.expand(-1, 20, -1))


def test_paths_are_drawn_from_the_models_distribution_however_they_are_batched(theirs, eeg):
    ours = load_network(
        load_spec(theirs, {"network": {"n_paths": 2000, "temperature": 0.3}})
    ).eval()
    context = eeg[:2, 480:512]
    paths = Sampler(ours).sample(context, 2, seed=1)
    assert torch.equal(paths, Sampler(ours, most_bytes=1).sample(context, 2, seed=1))
    assert not torch.equal(paths, Sampler(ours).sample(context, 2, seed=2))
    scale = ours.tokenizer.scale(context)
    with torch.no_grad():
        chances = (
            ours.logits(ours.tokenizer.encode(context, scale), torch.zeros(2, 1).long())[0, 0] / 0.3
        ).softmax(0)
    counts = (
        torch.bincount(ours.tokenizer.encode(paths[:1, :, 0], scale[:1])[0, :-1], minlength=4096)
        / 2000
    )
    assert (counts.cumsum(0) - chances.cumsum(0)).abs().max() < 0.04  # Kolmogorov's bound, at 0.3%


def test_past_the_horizon_each_path_goes_on_from_its_own_past(theirs, eeg, monkeypatch):
    sampler = Sampler(
        load_network(load_spec(theirs, {"network": {"horizon": 4, "context": 20, "n_paths": 3}}))
    )
    given = []
    paths_of = sampler._paths
    monkeypatch.setattr(
        sampler, "_paths", lambda past, *rest: (given.append(past), paths_of(past, *rest))[1]
    )
    paths = sampler.sample(eeg[:2, :512], 10)
    assert paths.shape == (2, 3, 10)
    assert torch.equal(
        given[-1],
        torch.cat([eeg[:2, None, 500:512].expand(-1, 3, -1), paths[..., :8]], 2).flatten(0, 1),
    )
    assert len(paths[0, :, 0].unique()) == 3


def test_a_run_starts_from_chronos_and_chronos_loads_its_export(
    theirs, simulated, eeg, tmp_path, cli, refused
):
    words = [
        "--data",
        simulated,
        "--subjects=sim01,sim02",
        "--init",
        theirs,
        "--out",
        tmp_path / "run",
    ]
    assert "trained with network.width: 16, not 256" in refused(
        "pretrain", "--config=bfm-tiny", *words
    )
    sizes = {
        "network.width": 16,
        "network.ff_width": 32,
        "network.heads": 2,
        "network.head_width": 16,
        "network.layers": 2,
        "network.decoder_layers": 2,
        "pretraining.val_windows": 4,
    }
    cli(
        "pretrain",
        "--config=bfm-tiny",
        *words,
        "--steps=2",
        *(f"--{k}={v}" for k, v in sizes.items()),
    )
    moved = np.abs(
        weights(tmp_path / "run")["backbone.t5.shared.weight"]
        - load_file(theirs / "model.safetensors")["shared.weight"]
    )
    assert 0 < moved.max() < 0.02
    cli("export", tmp_path / "run", "--out", tmp_path / "export")
    greedy = ChronosPipeline.from_pretrained(tmp_path / "export").predict(
        eeg[:, :512], 64, 1, top_k=1
    )
    ours = load_network(load_spec(tmp_path / "run", {"network.top_k": 1}))
    assert torch.equal(Sampler(ours).sample(eeg[:, :512], 64)[:, :1], greedy)
    assert load_spec(tmp_path / "export").seen == load_spec(tmp_path / "run").seen
    assert "is no earlier export" in refused(
        "export", tmp_path / "run", "--out", tmp_path / "run", "--overwrite"
    )


@pytest.mark.slow
def test_a_run_starts_from_a_language_model_with_a_smaller_vocabulary(hub, simulated, tmp_path):
    name = hub("google-t5/t5-small")
    changes = {
        "network": {"context": 16, "horizon": 4},
        "pretraining": {"batch_size": 2, "val_windows": 2},
    }
    neurofm.pretrain(
        model="bfm-small", init=name, data=simulated, steps=1, out=tmp_path, overrides=changes
    )
    ours, language = weights(tmp_path), load_file(the_hub.fetch(name) / "model.safetensors")
    for key in ("shared.weight", "decoder.block.5.layer.2.DenseReluDense.wo.weight"):
        np.testing.assert_allclose(ours[f"backbone.t5.{key}"], language[key][:4096], atol=2e-3)


def test_another_kind_of_t5_is_refused(tmp_path):
    T5Config(feed_forward_proj="gated-gelu").save_pretrained(tmp_path)
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(InputError, match="has feed_forward_proj gated-gelu, and BFM needs relu"):
        load_spec(tmp_path)


@pytest.mark.usefixtures("no_figures")
def test_its_encoder_feeds_the_heads(simulated, two_labs, tmp_path):
    run = neurofm.pretrain(
        model=SMALL_BFM, data=simulated, subjects="sim01,sim02", out=tmp_path / "run"
    )
    results = neurofm.benchmark(
        models=[run],
        data=two_labs[0],
        task={"base": "left-right", "window": [1, 1.5]},
        protocol="predefined",
        strategy="frozen-lr,frozen-ts,encoder",
        out=tmp_path / "b",
    )
    assert results["score"].count() == 6
    assert neurofm.embed(run, two_labs[0], subjects="sim03", window=1, step=30).shape == (
        6,
        5 + 8 * 16,
    )
