"""`predict` and `stream` give each window's quality, and no answer where there can be none."""

import mne
import numpy as np
import pytest
from mne_lsl import lsl

import neurofm
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from neurofm.inference.live import LiveDecoder
from neurofm.inference.loading import saved_classifier
from tests.player import Player
from tests.support import EIGHT, whole

CHANCES = ["p_left_hand", "p_right_hand"]
HEADBAND = ["TP7", "AF7", "AF8", "TP8"]


def fit(physionet, out, **overrides):
    common = {"data": physionet, "task": "left-right", "subjects": "S001"}
    return neurofm.finetune(model="ts-lr", overrides=overrides, **common, out=out)


@pytest.fixture(scope="module")
def model(physionet, tmp_path_factory):
    changes = {"recipe.channels": EIGHT, "recipe.filter": "causal", "alignment.method": "euclidean"}
    return fit(physionet, tmp_path_factory.mktemp("model"), **changes)


def as_raw(source):
    layout = mne.create_info(list(source.info.channels), source.info.sfreq, "eeg")
    return mne.io.RawArray(1e-6 * whole(source), layout)


def live(model, source, calibrate=10):
    estimator = load_estimator(saved_classifier(model, False, causal=True))
    decoder = LiveDecoder(estimator, 1, calibrate)
    decoder.connect(source.info)
    chunks = np.array_split(whole(source), 47, axis=1)
    return [each for chunk in chunks for each in decoder.push(chunk)]


@pytest.mark.parametrize(("kind", "why"), [("white", "white noise"), ("same", "bridged")])
def test_what_is_not_eeg_gets_no_answer(model, imagery, tmp_path, caplog, kind, why):
    source = imagery.with_fault(kind)
    for each in (model, "anycap-v1"):
        table = neurofm.predict(
            each, as_raw(source), step=10, out=tmp_path / "p.csv", overwrite=True
        )
        assert table[["prediction", *CHANCES]].isna().all(axis=None)
        assert (set(table["reason"]), set(table["quality"])) == ({f"no EEG: {why}"}, {0})
    assert f"13 of 13 windows have no answer, as for no EEG: {why}" in caplog.text
    decisions = live(model, source)
    assert {(each.chances, each.reason) for each in decisions} == {(None, f"no EEG: {why}")}
    kept = neurofm.predict(model, as_raw(source), step=10, keep_faults=True)
    assert kept["prediction"].notna().all()


def test_only_the_windows_with_a_pop_in_a_channel_that_is_read_get_none(model, imagery):
    raw = as_raw(imagery.with_fault("pops"))
    table = neurofm.predict("anycap-v1", raw, step=1).set_index("onset")
    withheld = table[table["reason"] != ""]
    assert withheld.index.tolist() == [at + n for at in (22, 47, 80) for n in range(-4, 1)]
    assert set(withheld["reason"]) == {"pops: Pz"}
    assert withheld["quality"].max() < 1 == table["quality"][0]
    signal = imagery.signal()
    signal[imagery.row("Iz"), 3000] = 20_000
    assert neurofm.predict(model, as_raw(imagery.of(signal)), step=1)["prediction"].notna().all()


def test_a_headband_cannot_tell_left_from_right(model, imagery, physionet, tmp_path):
    rows = [imagery.row(name) for name in HEADBAND]
    band = imagery.of(imagery.signal()[rows], channels=HEADBAND)
    for each in (model, "anycap-v1"):
        table = neurofm.predict(each, as_raw(band), step=10)
        assert table["prediction"].isna().all()
        assert table["reason"][0].startswith("no good electrode near the motor cortex; it has TP7")
    with pytest.raises(InputError, match="no good electrode near the motor cortex"):
        live(model, band)
    own = fit(physionet, tmp_path, **{"recipe.channels": HEADBAND})
    assert neurofm.predict(own, as_raw(band), step=10)["prediction"].notna().all()
    assert neurofm.predict("anycap-v1", as_raw(band), task="arithmetic")["prediction"].notna().all()


@pytest.mark.parametrize("name", ["own", "anycap-v1"])
def test_a_loose_electrode_is_left_out_live_as_in_predict(model, imagery, name):
    model = model if name == "own" else name
    source = imagery.of(whole(imagery.with_fault("loose"))[:, : 160 * 25])
    marked = as_raw(imagery.of(imagery.signal()[:, : 160 * 25]))
    marked.info["bads"] = ["C3"]
    how = {"step": 1, "calibrate": 10, "causal": True}
    expected = neurofm.predict(model, marked, **how)[CHANCES]
    table = neurofm.predict(model, as_raw(source), **how)
    np.testing.assert_allclose(table[CHANCES], expected, atol=1e-4)
    decisions = live(model, source)
    np.testing.assert_allclose([each.chances for each in decisions], expected[-15:], atol=1e-4)
    assert decisions[-1].quality == table["quality"].iloc[-1] == 63 / 64


def test_an_electrode_that_comes_loose_live_is_left_out_until_it_is_mended(model, imagery, caplog):
    signal = imagery.signal()
    signal[:, 160 * 30 : 160 * 45] = whole(imagery.with_fault("loose"))[:, 160 * 30 : 160 * 45]
    decisions = live(model, imagery.of(signal[:, : 160 * 120]))
    assert len(decisions) == 110  # one a second, with no pause to calibrate again
    withheld = [each.reason for each in decisions if each.chances is None]
    assert set(withheld) <= {"noisy: C3", "pops: C3"}
    assert 1 <= len(withheld) <= 6
    assert [decisions[n].quality for n in (5, 40, -1)] == [1, 63 / 64, 1]
    assert caplog.text.count("Found bad, and not read") == 2


@pytest.mark.slow
def test_the_stream_publishes_each_windows_quality(model, imagery):
    signal = whole(imagery.with_fault("pops"))[:, 160 * 17 : 160 * 23 + 1]
    player = Player(model, imagery.info.channels, 160, step=1, calibrate=0, seconds=7)
    (found,) = lsl.resolve_streams(3, name=f"{player.name}-out-quality")
    inlet = lsl.StreamInlet(found)
    inlet.open_stream(10)
    player.start().play(signal, 50)
    samples = [inlet.pull_sample(20)[0] for _ in range(4)]
    player.play(signal, 50)
    assert samples[0] == ["1.000", ""]
    assert samples[-1][1] == "pops: Pz"
    assert player.task.result(20) == 2


def test_a_small_montage_that_has_lost_a_channel_gets_no_answer(imagery, physionet, tmp_path):
    model = fit(physionet, tmp_path, **{"recipe.channels": ["C3", "Cz", "C4"]})
    source = imagery.of(whole(imagery.with_fault("loose"))[:, : 160 * 12])
    why = "too many of the model's channels are bad: C3"
    assert set(neurofm.predict(model, as_raw(source), step=1)["reason"]) == {why}
    assert {each.reason for each in live(model, source)} == {why}
