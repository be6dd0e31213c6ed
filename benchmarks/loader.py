"""Pretraining windows from the store, against loading each 15-minute recording and cropping it.

The recordings are noise. Both sides read from the page cache, on one thread, and give the same
batches through training's own collation. Only ours checks checksums.
"""

import argparse
import multiprocessing
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from harness import in_turn, report

from neurofm.data.io.entry import Entry
from neurofm.data.recording import Origin, Recording, RecordingInfo
from neurofm.data.selection import select
from neurofm.data.store.build import Packing, build_store
from neurofm.data.store.reader import Store
from neurofm.data.windows import Windows
from neurofm.signal.recipe import Recipe, load_recipe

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


class WholeRecordings:
    """The same windows, each cropped from its recording's own (channel, time) .npy file."""

    def __init__(self, windows, folder):
        self.windows, self.folder = windows, folder

    def __getitem__(self, step):
        import torch

        places = [self.windows.locate(k) for k in range(step * BATCH, (step + 1) * BATCH)]
        crops = [
            np.load(self.folder / f"{n}.npy")[:, low:high].copy() for _, n, low, high in places
        ]
        return torch.from_numpy(np.stack(crops))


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
        dataset = WindowDataset.from_recordings([items], items[0].store.recipe, (WINDOW, WINDOW))
        ours = Batches(EEGDataModule(dataset).samples, BATCH, range(BATCH))
        whole = WholeRecordings(windows, root)
        steps = range(args.windows // BATCH)

        def draw(batches):
            for step in steps:
                batches[step]

        for step in steps:
            np.testing.assert_array_equal(ours[step].signal, whole[step])
        seconds = in_turn(5, ours=partial(draw, ours), whole=partial(draw, whole))

        stores = root / "small", make_store(root / "large", 10 * args.recordings)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            small, large = pool.map(private_mb, stores, chunksize=1)
    report(
        seconds["whole"] / seconds["ours"],
        windows_per_second=args.windows / seconds["ours"],
        whole_windows_per_second=args.windows / seconds["whole"],
        private_mb=small,
        private_mb_at_ten_times=large,
    )


if __name__ == "__main__":
    main()
