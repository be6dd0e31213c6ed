"""`prepare --recipe neurogpt`, against a plain MNE script that does the same steps.

The files are noise in TUH's layout: 20 minutes of 26 channels, at 250 or 256 Hz, with no Oz.
`--source` takes real recordings instead, and keeps their faults, as the script does. Both sides use
the same pool of workers. Only ours also measures quality, and fingerprints, checksums and syncs
what it writes.
"""

import argparse
import multiprocessing
import resource
import shutil
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
from harness import in_turn, report
from scipy.signal import detrend
from scipy.stats import zscore

import neurofm
from neurofm.data.io.sources import find_entries
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.parallel import one_blas_thread, parallel_map
from neurofm.signal.electrodes import canonical, standard_positions
from neurofm.signal.recipe import load_recipe
from tests.support import TUH_REF, whole, write_edf

CHANNELS = load_recipe("neurogpt").channels
TOLERANCE = 0.02  # the RMS of the difference, on signals of unit variance


def mne_script(job):
    path, mains, out = job
    places = {name: np.array(at) for name, at in standard_positions().items()}
    with mne.use_log_level("error"), one_blas_thread():
        raw = mne.io.read_raw_edf(path)
        raw.rename_channels({label: canonical(label) for label in raw.ch_names})
        raw.pick([name for name in raw.ch_names if name in places]).load_data()
        rows = dict(zip(raw.ch_names, raw.get_data(), strict=True))
        for name in set(CHANNELS) - set(rows):
            distance = np.array([np.linalg.norm(places[name] - places[n]) for n in raw.ch_names])
            near = np.flatnonzero(distance <= 0.05)
            rows[name] = np.average(raw.get_data(near), axis=0, weights=1 / distance[near])
        info = mne.create_info(list(CHANNELS), raw.info["sfreq"], "eeg")
        raw = mne.io.RawArray([rows[name] for name in CHANNELS], info).set_eeg_reference()
        raw.notch_filter(mains).filter(0.5, 100 if info["sfreq"] > 200 else None)
        raw.resample(250, npad="auto")
        np.save(out, zscore(detrend(raw.get_data()), axis=1).astype(np.float32))


def write_corpus(folder, n_files):
    """Two real files, and links to them under other patients' names."""
    paths = [folder / f"{n:08d}_s001_t000.edf" for n in range(n_files)]
    for number, path in enumerate(paths):
        if number < 2:
            write_edf(path, TUH_REF, seconds=1200, sfreq=(250, 256)[number], seed=number)
        else:
            path.hardlink_to(paths[number % 2])
    return folder


def seconds_and_peak_mb(source):
    """In a fresh process, with no workers."""
    with tempfile.TemporaryDirectory() as out:
        neurofm.prepare(source, out=Path(out, "warm"), recipe="neurogpt", limit=1)
        began = time.perf_counter()
        neurofm.prepare(source, out=Path(out, "shards"), recipe="neurogpt")
        seconds = time.perf_counter() - began
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def scaling(root, n_files):
    sources = [write_corpus(root / f"times{factor}", factor * n_files) for factor in (1, 10)]
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(seconds_and_peak_mb, sources, chunksize=1)
    return {
        "time_factor_at_ten_times": large[0] / small[0],
        "peak_mb": small[1],
        "peak_mb_at_ten_times": large[1],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path)
    parser.add_argument("--files", type=int, default=16)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        source = args.source or write_corpus(root / "files", args.files)
        jobs = [
            (entry.files[0], entry.origin.mains or [50, 60], root / f"{number}.npy")
            for number, entry in enumerate(find_entries(source))
        ]

        def ours():
            shutil.rmtree(root / "shards", ignore_errors=True)
            how = {"recipe": "neurogpt", "workers": args.workers, "keep_faults": bool(args.source)}
            neurofm.prepare(source, out=root / "shards", **how)

        def theirs():
            list(parallel_map(mne_script, jobs, args.workers, "MNE"))

        in_turn(1, ours=ours, theirs=theirs)  # this starts the workers
        items = select([Store(root / "shards")])
        errors = [
            float(np.sqrt(np.mean((whole(item.recording()) - np.load(job[2])) ** 2)))
            for item, job in zip(items, jobs, strict=True)
        ]
        assert max(errors) < TOLERANCE, errors
        hours = sum(item.info().n_samples for item in items) / 250 / 3600
        seconds = in_turn(3, ours=ours, theirs=theirs)
        report(
            seconds["theirs"] / seconds["ours"],
            hours_per_second=hours / seconds["ours"],
            mne_hours_per_second=hours / seconds["theirs"],
            worst_rms_difference=max(errors),
            workers=args.workers,
            **({} if args.source else scaling(root, args.files // 2)),
        )


if __name__ == "__main__":
    main()
