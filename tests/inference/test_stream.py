import gc
import tracemalloc

import numpy as np
import pytest

import neurofm
from neurofm.errors import InputError
from neurofm.estimators.factory import load_estimator
from neurofm.inference.inputs import open_recordings
from neurofm.inference.live import LiveDecoder
from neurofm.inference.loading import saved_classifier
from tests.inference.conftest import KINDS
from tests.player import Player

CHANCES = ["p_left_hand", "p_right_hand"]


def live_decoder(model, raw, step=0.5, calibrate=10):
    live = LiveDecoder(load_estimator(saved_classifier(model, False, causal=True)), step, calibrate)
    (recording,) = open_recordings(raw)
    live.connect(recording.info)
    return live, recording.read(0, recording.info.n_samples)


@pytest.mark.parametrize("kind", KINDS)
def test_any_chunks_give_the_causal_prediction(fitted, kind, raw):
    raw.crop(0, 20.1)
    expected = neurofm.predict(fitted(kind), raw, step=0.5, causal=True, calibrate=10)
    for cuts in (
        range(3, 3200, 3),
        np.sort(np.random.default_rng(0).choice(range(1, 3200), 12, replace=False)),
    ):
        live, samples = live_decoder(fitted(kind), raw)
        found = [
            each.chances for chunk in np.split(samples, cuts, axis=1) for each in live.push(chunk)
        ]
        assert len(found) == (21 if live.estimator.metadata.model.alignment.adapts else 35)
        np.testing.assert_allclose(found, expected[CHANCES][-len(found) :], atol=1e-4)


def test_dead_signal_gives_no_answer_and_a_flat_channel_is_estimated(fitted, raw, caplog):
    live, samples = live_decoder(fitted("ts-lr"), raw.crop(0, 30), step=1)
    samples[:, 1600:3200] = 0
    samples[raw.ch_names.index("C3.."), 4000:] = 7
    seconds = [each.place // 160 for each in live.push(samples) if not each.reason]
    assert seconds == [*range(3, 11), *range(21, 31)]
    assert all(
        words in caplog.text for words in ("for no EEG: flat", "Found bad, and not read: C3.")
    )


def test_a_bad_channel_is_estimated_as_in_predict(fitted, raw):
    raw.crop(0, 5).info["bads"] = ["C3.."]
    expected = neurofm.predict(fitted("ts-lr"), raw, step=1, causal=True)[CHANCES]
    player = Player(fitted("ts-lr"), raw.ch_names, 160, step=1, bads="C3", seconds=5).start()
    player.play(raw.get_data(units="uV"), 50)
    np.testing.assert_allclose(player.take(3)[0], expected, atol=1e-4)


def test_memory_is_flat_over_a_long_run(fitted, raw):
    live, samples = live_decoder(fitted("bank"), raw, step=5)
    tracemalloc.start()
    sizes = []
    for _ in range(15):  # half an hour
        for chunk in np.array_split(samples, 10, axis=1):
            list(live.push(chunk))
        gc.collect(0)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 200_000  # the signal that passed is 70 MB


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 37, 1000])
def test_a_recording_played_over_lsl_gives_the_causal_prediction(fitted, raw, size, caplog):
    raw.crop(0, 30.1)
    expected = neurofm.predict(fitted("simpleconv"), raw, step=0.5, causal=True, calibrate=10)[14:]
    player = Player(
        fitted("simpleconv"), raw.ch_names, 160, "volts", step=0.5, calibrate=10, seconds=30.1
    )
    began = player.start().clock
    player.play(raw.get_data(), size)
    chances, stamps = player.take(len(expected))
    np.testing.assert_allclose(chances, expected[CHANCES], atol=1e-4)
    np.testing.assert_allclose(stamps - began, expected["onset"] + 3, atol=0.002)
    assert (player.task.result(20), player.classes) == (len(expected), ["left_hand", "right_hand"])
    assert size < 1000 or "behind the signal" in caplog.text


@pytest.mark.slow
def test_it_survives_gaps_and_a_source_that_restarts(fitted, raw, caplog):
    part = raw.crop(0, 5)
    expected = neurofm.predict(fitted("ts-lr"), part, step=1, causal=True)[CHANCES]
    samples = part.get_data(units="uV")
    player = Player(fitted("ts-lr"), part.ch_names, 160, step=1, seconds=20.05).start()
    for mishap in ("pause", "nan", "restart", None):
        player.play(samples[::-1] if mishap is None else samples, 50)
        np.testing.assert_allclose(player.take(3)[0], expected, atol=1e-4)
        if mishap == "pause":
            player.clock += 1
        elif mishap == "nan":
            player.play(np.full((64, 5), np.nan), 5)
        elif mishap == "restart":
            player.channels = part.ch_names[::-1]
            player.start()
    assert player.task.result(20) == 12
    assert all(words in caplog.text for words in ("has a gap", "Lost "))


def test_a_missing_source_and_a_short_calibration_are_refused(fitted):
    with pytest.raises(InputError, match=r"No stream named nothing came within 0\.1 s"):
        neurofm.stream(fitted("ts-lr"), source="nothing", timeout=0.1)
    with pytest.raises(InputError, match="must cover two windows"):
        neurofm.stream(fitted("simpleconv"), source="nothing", calibrate=2)


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_stream_in_another_unit_than_it_says_is_warned_of(fitted, raw, caplog, scale):
    live, samples = live_decoder(fitted("ts-lr"), raw.crop(0, 5))
    list(live.push(samples * scale))
    assert caplog.text.count("Check --unit") == (scale != 1)
