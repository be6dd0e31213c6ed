"""Faults of graded size in real recordings of 4, 19 and 64 channels, beside pyprep and autoreject.

A lasting fault counts as found if its channel is named. autoreject names one that is bad in most of
its epochs. A brief fault lies in one channel of one 2 s epoch, which pyprep does not judge. It is
found if that is marked in any way. False alarms are among the channels, or the channels' epochs, in
which nothing was planted, so they include whatever was wrong with the recording already. pyprep's
RANSAC needs 16 channels. The ratio is its time over ours, on 64 channels. It takes 10 minutes.
"""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from autoreject import AutoReject
from harness import DATA, in_turn, report
from pyprep import NoisyChannels

from neurofm.inference.inputs import open_recordings
from neurofm.preprocessing.quality.survey import measure
from neurofm.signal.quality import State
from tests import faults
from tests.support import recording, whole

FILES = (
    *(
        f"muse-p300/subject1/session1/data_2017-02-04-15_{at}.csv"
        for at in ("45_13", "47_49", "51_07")
    ),
    *(f"eegmat/Subject0{n}_1.edf" for n in (0, 1, 2)),
    *(f"eegmmidb/S00{n}/S00{n}R04.edf" for n in (1, 2, 3)),
)
SECONDS, EPOCH_SECONDS, FEWEST_FOR_RANSAC = 116, 2, 16
# A size is in microvolts for mains and pops, and otherwise in the channel's own usual sizes.
LASTING = [
    *((faults.hiss, times) for times in (1, 3, 10, 30)),
    *((faults.loose, times) for times in (1, 3, 10)),
    *((faults.fade, times) for times in (0, 0.01)),
    *((faults.mains, size) for size in (50, 300, 2000)),
    *((faults.pops, size) for size in (500, 4000, 20_000)),
    *((faults.clip, times) for times in (1, 0.3)),
    (faults.bridge, 1),
]
BRIEF = [
    *(("pop", size) for size in (200, 500, 4000, 20_000)),
    *(("burst", times) for times in (3, 10, 30)),
]


def as_raw(signal, info):
    raw = mne.io.RawArray(1e-6 * signal, mne.create_info(list(info.channels), info.sfreq, "eeg"))
    return raw.set_montage("standard_1005")


def ours(signal, info):
    """Which channels are named, and which (channel, epoch) are marked."""
    found = measure(recording(signal.astype(np.float32), info.sfreq, channels=info.channels))
    marked = found.states > State.GAP
    epochs = marked.reshape(len(marked), -1, EPOCH_SECONDS).any(axis=2)
    return np.isin(info.channels, list(found.verdict.faults)), epochs


def pyprep(signal, info):
    finder = NoisyChannels(
        as_raw(signal, info), random_state=0, ransac=len(signal) >= FEWEST_FOR_RANSAC
    )
    with suppress(OSError):  # too few good channels are left for RANSAC. Its other findings stand
        finder.find_all_bads()
    return np.isin(info.channels, finder.get_bads()), None


def autoreject(signal, info):
    raw = as_raw(signal, info).filter(1, 40)
    epochs = mne.make_fixed_length_epochs(raw, EPOCH_SECONDS, preload=True)
    finder = AutoReject([1], random_state=0, verbose=False).fit(epochs)
    marked = finder.get_reject_log(epochs).labels.T > 0
    return marked.mean(axis=1) > 0.5, marked


def with_lasting(clean, info, rng):
    """Copies with a few faults each, so that most channels stay good."""
    order, n_at_once = rng.permutation(len(LASTING)), 1 + len(clean) // 16
    for first in range(0, len(order), n_at_once):
        signal, planted = clean.copy(), {}
        rows = 1 + 2 * rng.permutation(len(clean) // 2)  # a bridge also takes the row before
        for row, number in zip(rows, order[first : first + n_at_once], strict=False):
            plant, size = LASTING[number]
            plant(signal, row, info.sfreq, rng, size)
            planted |= dict.fromkeys(
                range(row - (plant is faults.bridge), row + 1), f"{plant.__name__} {size:g}"
            )
        yield signal, planted


def with_brief(clean, info, rng):
    """Copies with one fault of each kind, each in an epoch of its own."""
    length = round(EPOCH_SECONDS * info.sfreq)
    for _ in range(3):
        signal, planted = clean.copy(), {}
        epochs = 1 + 2 * rng.permutation(SECONDS // EPOCH_SECONDS // 2 - 1)
        for epoch, (kind, size) in zip(epochs, BRIEF, strict=False):
            row, at = rng.integers(len(clean)), round((epoch + rng.uniform(0.1, 0.4)) * length)
            if kind == "pop":
                faults.pop(signal, row, info.sfreq, at, size)
            else:
                noise = rng.normal(0, size * faults.spread(clean[row]), length // 2)
                signal[row, at : at + len(noise)] += noise
            planted[row, epoch] = f"{kind} {size}"
        yield signal, planted


def outcomes(marked, planted):
    """A row for each planted fault, and one for the share of the rest that is marked."""
    rest = np.ones(marked.shape, bool)
    for place, name in planted.items():
        rest[place] = False
        yield name, float(marked[place])
    yield "false alarms", marked[rest].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=[DATA / each for each in FILES])
    parser.add_argument("--only-ours", action="store_true")
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore")

    rows, methods = [], [ours] if args.only_ours else [ours, pyprep, autoreject]
    for number, file in enumerate(args.files):
        (source,) = open_recordings(file, keep_faults=True)
        info, rng = source.info, np.random.default_rng(number)
        clean = whole(source)[: len(info.channels), : round(SECONDS * info.sfreq)].astype(float)
        for part, copies in enumerate([with_lasting, with_brief]):
            for signal, planted in copies(clean, info, rng):
                for method in (each for each in methods if not (part and each is pyprep)):
                    setting = ("lasting", "brief")[part], len(clean), method.__name__
                    found = outcomes(method(signal, info)[part], planted)
                    rows += [(*setting, *each) for each in found]
    table = pd.DataFrame(rows, columns=["kind", "channels", "method", "fault", "marked"])
    recall = table[table["fault"] != "false alarms"].assign(fault="recall")
    for _, own in pd.concat([table, recall]).groupby("kind", sort=False):
        shares = own.pivot_table("marked", "fault", ["channels", "method"], sort=True)
        print(shares.round(3).to_string(), end="\n\n")

    seconds = in_turn(3, ours=lambda: ours(clean, info), pyprep=lambda: pyprep(clean, info))
    report(
        seconds["pyprep"] / seconds["ours"], ms=1e3 * seconds["ours"], pyprep_s=seconds["pyprep"]
    )


if __name__ == "__main__":
    main()
