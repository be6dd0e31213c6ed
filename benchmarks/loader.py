"""Shuffled pretraining windows from the store, against memory maps and against stock `webdataset`.

The recordings are 15 minutes of noise. All read from the page cache, on one thread, and give
batches of tensors. Only ours checks checksums. The ratio is to a map that is opened for each
window, as a large corpus needs. `kept_map` never closes one, so it has no page to fault in.
"""

import argparse
import multiprocessing
import tempfile
from functools import cache, partial
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
from harness import in_turn, report

from neurofm.data.io.entry import Entry
from neurofm.data.selection import select
from neurofm.data.store.build import Packing, build_store
from neurofm.data.store.reader import Store
from neurofm.data.windows import Windows
from neurofm.signal.recipe import Recipe, load_recipe
from neurofm.signal.recording import Origin, Recording, RecordingInfo

CHANNELS = load_recipe("neurogpt").channels
N_SAMPLES, WINDOW, BATCH = 15 * 60 * 250, 14_450, 4


def noise(number):
    return np.random.default_rng(number).random((len(CHANNELS), N_SAMPLES), np.float32)


def open_noise(origin):
    samples, spans = noise(int(origin.subject)), [(0, N_SAMPLES)]
    info = RecordingInfo(
        **dict(origin), sfreq=250, n_samples=N_SAMPLES, channels=CHANNELS, spans=spans
    )
    return [Recording(info, lambda start, stop: samples[:, start:stop])]


def make_store(folder, n_recordings):
    origins = [Origin(path=n, corpus="x", dataset="x", subject=n) for n in range(n_recordings)]
    build_store([Entry(origin, open_noise) for origin in origins], folder, Packing(Recipe()))
    return folder


def open_windows(folder):
    return Windows(select([Store(folder)]), WINDOW, WINDOW, seed=0)


class MemoryMaps:
    """The same windows, each cropped from its recording's own (channel, time) .npy file."""

    def __init__(self, windows, folder, *, keep):
        self.places = cache(windows.locate)
        self.open = lambda number: np.load(folder / f"{number}.npy", mmap_mode="r")
        self.open = cache(self.open) if keep else self.open

    def __getitem__(self, step):
        import torch

        places = map(self.places, range(step * BATCH, (step + 1) * BATCH))
        return torch.from_numpy(np.stack([self.open(n)[:, a:b] for _, n, a, b in places]))


def stock_webdataset(folder):
    """Our tars in order. Each recording gives an epoch's worth of crops to a shuffle buffer."""
    import torch
    import webdataset

    def crops(samples):
        for (signal,) in samples:
            for start in random.integers(len(signal) - WINDOW, size=len(signal) // WINDOW):
                yield signal[start : start + WINDOW].copy()  # a view would hold the recording

    random, tars = np.random.default_rng(0), sorted(map(str, folder.glob("*.tar")))
    signals = webdataset.WebDataset(tars, shardshuffle=8).repeat().decode().to_tuple("npy")
    windows = iter(signals.compose(crops).shuffle(100))
    return lambda _: torch.from_numpy(np.stack(list(islice(windows, BATCH)))).mT


def private_mb(folder):
    """A fresh process's unshared memory, after it has drawn two epochs and 500 windows more."""
    windows = open_windows(folder)
    for k in range(2 * windows.per_epoch + 500):
        windows[k]
    return psutil.Process().memory_full_info().uss / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=16)
    parser.add_argument("--windows", type=int, default=200)
    args = parser.parse_args()

    from neurofm.data.window_dataset import WindowDataset
    from neurofm.training.data import Batches, EEGDataModule

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        windows = open_windows(make_store(root / "small", args.recordings))
        for number in range(args.recordings):
            np.save(root / f"{number + 1}.npy", noise(number))
        items = select([Store(root / "small")])
        dataset = WindowDataset(items, WINDOW / items[0].info().sfreq)
        ours = Batches(EEGDataModule(dataset).samples, BATCH, range(BATCH))
        loaders = {
            "ours": ours.__getitem__,
            "map": MemoryMaps(windows, root, keep=False).__getitem__,
            "kept_map": MemoryMaps(windows, root, keep=True).__getitem__,
            "webdataset": stock_webdataset(root / "small"),
        }
        steps = range(args.windows // BATCH)

        def draw(load):
            for step in steps:
                load(step)

        for step in steps:
            np.testing.assert_array_equal(ours[step].signal, loaders["map"](step))
        seconds = in_turn(7, **{name: partial(draw, each) for name, each in loaders.items()})

        stores = root / "small", make_store(root / "large", 10 * args.recordings)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = pool.map(private_mb, stores, chunksize=1)
    report(
        seconds["map"] / seconds["ours"],
        ratio_to_kept_map=seconds["kept_map"] / seconds["ours"],
        ratio_to_webdataset=seconds["webdataset"] / seconds["ours"],
        windows_per_second=args.windows / seconds["ours"],
        private_mb=small,
        private_mb_at_ten_times=large,
    )


if __name__ == "__main__":
    main()
