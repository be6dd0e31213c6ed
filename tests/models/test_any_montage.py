"""anycap and patch-mae, their masked objectives, and the transforms that change the cap."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal as scipy_signal
from torch.utils.flop_counter import FlopCounterMode

import neurofm
from neurofm.data.transforms import BatchFacts, load_transform
from neurofm.errors import InputError
from neurofm.objectives.masked import (
    MaskedPower,
    MaskedWaveform,
    block_mask,
    interpolated,
    log_band_powers,
)
from neurofm.preprocessing.alignment import Alignment
from neurofm.signal.electrodes import named_montage
from tests.support import SMALL_ANYCAP, SMALL_MAE, TEN_TWENTY

BOTH = pytest.mark.parametrize("model", [SMALL_ANYCAP, SMALL_MAE], ids=["anycap", "patch-mae"])
PLACES = torch.tensor(named_montage(TEN_TWENTY, None).array())
EUCLIDEAN, ANY = {"method": "euclidean"}, BatchFacts(True, [("left", "right")])


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def batch_of(n_times=400, positions=PLACES, size=3):
    return neurofm.EEGBatch.of(torch.randn(size, len(positions), n_times), positions, 100)


@BOTH
@pytest.mark.parametrize("n_times", [10, 81, 401, 3000])
@pytest.mark.parametrize("n_chans", [1, 19])
def test_any_length_and_cap_in_any_order_and_unit(model, n_chans, n_times):
    network, batch = neurofm.create_model(model, n_outputs=2).eval(), batch_of(n_times)
    logits = network(batch := batch.pick(torch.arange(n_chans)))
    assert logits.std(0).min() > 0
    torch.testing.assert_close(network(batch.pick(torch.randperm(n_chans))), logits)
    torch.testing.assert_close(network(batch.with_signal(50 * batch.signal)), logits)
    moved = network(replace(batch, positions=-batch.positions))
    assert n_chans == 1 or not torch.allclose(moved, logits)


@BOTH
def test_a_padded_batch_gives_each_sample_its_own_tokens(model):
    backbone, batch = neurofm.create_model(model).eval(), batch_of()
    mask = torch.arange(19) < torch.tensor([[19], [4], [19]])
    tokens = backbone(replace(batch, channel_mask=mask, lengths=torch.tensor([400, 200, 400])))
    alone = backbone(neurofm.EEGBatch.of(batch.signal[1:2, :4, :200], PLACES[:4], 100))[0]
    torch.testing.assert_close(tokens[1, : len(alone)], alone)
    torch.testing.assert_close(tokens[::2], backbone(batch[::2]))
    assert not tokens[1, len(alone) :].any()


def test_anycaps_cost_is_linear_in_the_channels():
    backbone, counts = neurofm.create_model("anycap-tiny"), []
    for n_chans in (16, 128, 240):
        with FlopCounterMode(display=False) as counter:
            backbone(batch_of(positions=0.05 * torch.randn(n_chans, 3)))
        counts.append(counter.get_total_flops())
    assert counts[2] - counts[1] == counts[1] - counts[0] > 0


def test_anycaps_powers_are_those_of_a_plain_spectrogram():
    features = neurofm.create_model("anycap-tiny").features
    sources = torch.randn(1, 24, 400)
    sources /= sources.square().mean().sqrt()
    padded, taper = np.pad(sources[0], ((0, 0), (12, 13))), scipy_signal.windows.cosine(50)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 50, axis=1)[:, ::25]
    spectra = np.abs(np.fft.rfft(windows * taper / np.linalg.norm(taper))[..., 1:23]) ** 2
    powers = spectra @ features.bands.view(24, 22, 4).softmax(1).detach().numpy()
    smooth = np.stack([powers[:, max(0, n - 1) : n + 2].mean(1) for n in range(16)])
    logs = np.log(smooth + 0.05)
    expected = 2 * (logs - logs.mean(1, keepdims=True)).reshape(16, -1)
    np.testing.assert_allclose(features(sources)[0, :, :96].detach(), expected, atol=1e-4)


def test_patch_mae_base_has_the_published_size():
    with torch.device("meta"):
        backbone = neurofm.create_model("patch-mae-base")
    assert round(sum(each.numel() for each in backbone.parameters()) / 1e6, 1) == 12.7


@BOTH
def test_a_hidden_patch_is_not_read(model):
    backbone, batch = neurofm.create_model(model).module.eval(), batch_of()
    size = backbone.patch_samples
    hidden, _ = mask = block_mask(batch.positions, 400 // size, 0.55, 0.09, 2)
    # A change of sign keeps each channel's size, which patch-mae scales the window by.
    signs = 1 - 2 * hidden.repeat_interleave(size, 2)
    centred = batch.signal.unflatten(2, (-1, size))
    batch = batch.with_signal((centred - centred.mean(3, keepdim=True)).flatten(2))
    tokens = backbone(batch, mask)
    torch.testing.assert_close(backbone(batch.with_signal(signs * batch.signal), mask), tokens)
    assert not torch.allclose(backbone(batch.with_signal(-signs * batch.signal), mask), tokens)
    if model is SMALL_MAE:
        assert tokens.shape[1] == (~hidden[0]).sum() == round(0.45 * hidden[0].numel())


def test_masks_are_blocks_of_one_size():
    positions = PLACES.expand(200, -1, -1)
    near = (torch.cdist(PLACES, PLACES) + torch.eye(19)).argmin(1)

    def agreement(metres, span):
        hidden, n_hidden = block_mask(positions, 10, 0.55, metres, span)
        assert set(hidden.sum((1, 2)).tolist()) == {n_hidden} == {105}
        pairs = (hidden, hidden[:, near]), (hidden[..., 1:], hidden[..., :-1])
        return [float((one == other).float().mean()) for one, other in pairs]

    assert agreement(0, 1) == pytest.approx([0.5, 0.5], abs=0.02)
    assert min(agreement(0.09, 3)) > 0.7
    assert agreement(0, 10)[1] > 0.99  # whole electrodes


def test_interpolation_uses_only_the_visible_neighbours():
    values = PLACES[None, :, None, :1].repeat(1, 1, 2, 1)  # a field that rises from left to right
    hidden = torch.zeros(1, 19, 2, dtype=torch.bool)
    hidden[:, [8, 9], 0] = hidden[:, :, 1] = True
    found = interpolated(values.where(~hidden[..., None], 99), PLACES[None], hidden)[0, ..., 0]
    seen = PLACES[~hidden[0, :, 0]].numpy()
    weights = np.linalg.norm(seen - PLACES[8].numpy(), axis=1) ** -4
    assert found[8, 0] == pytest.approx(np.average(seen[:, 0], weights=weights), abs=1e-5)
    np.testing.assert_allclose(found[:, 1], PLACES[~hidden[0, :, 0], 0].mean(), atol=1e-6)


def test_a_sines_power_lands_in_its_band():
    sine = torch.sin(2 * torch.pi * 10 * torch.arange(100) / 100)
    np.testing.assert_allclose(log_band_powers(sine, 100).exp(), [0, 0, 0.5, 0, 0, 0], atol=0.002)


@pytest.mark.parametrize(
    ("model", "objective"), [(SMALL_ANYCAP, MaskedPower), (SMALL_MAE, MaskedWaveform)]
)
def test_an_objective_gains_skill_only_where_there_is_something_to_learn(model, objective):
    def shared():  # every electrode has the same rhythm, which comes and goes
        rhythm = torch.randn(16, 1, 2).repeat_interleave(100, 2) * torch.arange(200).sin()
        batch = batch_of(200, PLACES[:8], 16)
        return batch.with_signal(rhythm + 0.1 * batch.signal)

    module = objective(neurofm.create_model(model).module, patches=2, metres=0)
    optimizer = torch.optim.Adam(module.parameters(), 0.01)
    for _ in range(300):
        optimizer.zero_grad()
        module(shared())["loss"].backward()
        optimizer.step()
    assert module(shared())["skill_mean"] > 0.2
    assert module(batch_of(200, PLACES[:8], 16))["skill_mean"] < 0.02


def test_the_mix_weights_its_two_targets_and_refuses_nonsense():
    backbone, batch = neurofm.create_model(SMALL_MAE).module, batch_of()
    module = MaskedWaveform(backbone, power=1)

    def loss(waveform, power):
        torch.manual_seed(1)
        module.weights = {"waveform": waveform, "power": power}
        return module(batch)["loss"]

    torch.testing.assert_close(loss(1, 0.5), loss(1, 0) + 0.5 * loss(0, 1))
    for options in ({"share": 1}, {"waveform": 0}, {"radius": 3}):
        with pytest.raises(InputError):
            neurofm.PretrainModule(
                "masked-waveform", neurofm.create_model(SMALL_MAE), options=options
            )


@pytest.mark.parametrize("average", [0, 1])
def test_a_sub_cap_is_aligned_as_if_only_it_had_been_recorded(physionet, average):
    def session(**options):
        recipe = {"band": [8, 30], "filter": "iir", "sfreq": 100}
        data = neurofm.TrialDataset(physionet, "left-right", recipe=recipe, **options)
        return neurofm.collate(data)

    recorded, aligned = (session(subjects="S001", alignment=each) for each in (None, EUCLIDEAN))
    transform = {"type": "sub-cap", "share": 1, "fewest": 9, "most": 9, "average": average}
    found = load_transform(transform)(aligned, ANY)
    X = recorded.signal[:, torch.cdist(found.positions[0], recorded.positions[0]).argmin(1)].numpy()
    X = X - average * X.mean(1, keepdims=True)
    np.testing.assert_allclose(found.signal, Alignment(**EUCLIDEAN).estimate(X)(X), atol=2e-3)

    alone = load_transform({"type": "self-align", "share": 1})(found, ANY).signal[0]
    np.testing.assert_allclose(alone, Alignment(**EUCLIDEAN).estimate(X[:1])(X[0]), atol=2e-2)


def test_windows_are_aligned_by_recording(simulated):
    options = {"recipe": {"band": [1, 40], "sfreq": 100}, "subjects": "sim01"}
    plain = neurofm.collate(neurofm.WindowDataset(simulated, 2, **options))
    batch = neurofm.collate(neurofm.WindowDataset(simulated, 2, alignment=EUCLIDEAN, **options))
    torch.testing.assert_close(batch.mixing @ batch.signal, plain.signal, atol=1e-2, rtol=1e-3)
    covariance = (batch.signal @ batch.signal.mT).mean(0) / 200
    assert (covariance - torch.eye(len(covariance))).abs().mean() < 0.03


def test_a_crop_is_a_stretch_and_spares_short_trials():
    crop, batch = load_transform({"type": "crop", "share": 1}), batch_of()
    counted = batch.with_signal(torch.arange(400.0).expand(3, 19, -1))
    crops = [crop(counted, ANY) for _ in range(30)]
    assert all((each.signal.diff() == 1).all() and not each.is_padded for each in crops)
    assert 200 <= min(each.signal.shape[2] for each in crops) < 250
    assert max(each.signal[0, 0, 0] for each in crops) > 100
    assert crop(short := batch_of(81), ANY) is short
