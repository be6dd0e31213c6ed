import pickle
from collections import Counter

import numpy as np
import pytest
import torch

from neurofm.data import order
from neurofm.data.window_dataset import WindowDataset
from neurofm.data.windows import SHARDS_AT_A_TIME, Windows
from neurofm.errors import InputError
from neurofm.training.data import Batches, EEGDataModule
from tests.support import recording, store_of


def ramp(number, n_samples, **fields):
    """Channel 0 says which recording this is, and channel 1 which sample."""
    samples = np.stack([np.full(n_samples, number), np.arange(n_samples)]).astype(np.float32)
    return recording(samples, path=f"{number}.edf", subject=str(number), **fields)


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    recordings = [ramp(n, 1000 + 50 * n) for n in range(1, 25)]
    return store_of(tmp_path_factory.mktemp("ramps"), *recordings, shard_mb=0.001)


def starts(windows, numbers):
    return [tuple(windows[k][0][:, 0].astype(int).tolist()) for k in numbers]


def test_a_sample_is_a_function_of_its_number(items):
    forward = starts(Windows(items, 100, 100, seed=1), range(1000))
    sent = pickle.loads(pickle.dumps(Windows(items, 100, 100, seed=1)))
    assert starts(sent, reversed(range(1000))) == forward[::-1]
    assert starts(Windows(items, 100, 100, seed=2), range(1000)) != forward


def test_the_stream_is_splitmix64(monkeypatch):
    monkeypatch.setattr(order, "key", lambda: 1234567)
    assert order.draws(2).tolist() == [6457827717110365317, 3203168211198807973]


@pytest.mark.parametrize("n_ranks", [2, 3, 6])
def test_the_global_batch_is_the_same_on_any_number_of_ranks(items, n_ranks):
    samples = EEGDataModule(WindowDataset(items, 1)).samples
    ranks = np.split(np.arange(6), n_ranks)
    shares = [Batches(samples, 6, share.tolist())[11].signal for share in ranks]
    assert torch.equal(torch.cat(shares), Batches(samples, 6, range(6))[11].signal)


def test_an_epoch_covers_each_recording_by_its_length_a_few_shards_at_a_time(items):
    windows = Windows(items, 100, 100, seed=0)
    first, second = (
        starts(windows, range(n * windows.per_epoch, (n + 1) * windows.per_epoch)) for n in (0, 1)
    )
    numbers = [number for number, _ in first]
    assert Counter(numbers) == {n: (1000 + 50 * n) // 100 for n in range(1, 25)}
    assert len(set(first) & set(second)) < 20
    lives = [(numbers.index(n), len(numbers) - numbers[::-1].index(n)) for n in range(1, 25)]
    in_use = [sum(a <= k < b for a, b in lives) for k in range(len(numbers))]
    assert max(in_use) == SHARDS_AT_A_TIME  # each recording has a shard of its own


def test_windows_cross_segments_but_not_gaps_and_short_ones_are_padded(tmp_path, monkeypatch):
    monkeypatch.setattr("neurofm.signal.recording.BLOCK_VALUES", 2 * 130)
    spans = [(0, 20), (30, 100), (100, 400)]
    windows = Windows(store_of(tmp_path, ramp(1, 400, spans=spans)), 100, 50, seed=0)
    found = set()
    for k in range(3000):
        window, length = windows[k]
        start = int(window[1, 0])
        np.testing.assert_array_equal(window[1, :length], np.arange(start, start + length))
        assert not window[:, length:].any()
        found.add((start, length))
    assert (
        {(30, 70), (100, 100), (300, 100)}
        <= found
        <= {(30, 70), *((n, 100) for n in range(100, 301))}
    )


def test_recordings_too_short_are_named(tmp_path, caplog):
    items = store_of(tmp_path, ramp(1, 80), ramp(2, 500))
    assert {number for number, _ in starts(Windows(items, 200, 100, 0), range(20))} == {2}
    assert "1.edf has 0.8 s of continuous signal, and the model needs 1 s" in caplog.text
    with pytest.raises(InputError, match="Every recording is too short"):
        Windows(items, 2000, 1000, 0)
