"""A search of 20 settings where there is nothing to find, and where one setting is planted as best.

Give it raw shards of eegmmidb. Each subject's labels are shuffled, three times. In the last study,
one class also gets a wave of 20 Hz at C3. Models train on a subject's first 30 trials.
"""

import argparse
import json
import tempfile
from pathlib import Path

import harness  # noqa: F401
import numpy as np

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.results.statistics import margin
from neurofm.results.tables import read_table
from tests.support import EIGHT, recording, store_of

SUBJECTS = [f"S{n:03}" for n in range(6, 46)]
N_SHUFFLES = 3
HANDS = ("left_hand", "right_hand")
SPACE = {
    "recipe.band": [[low, low + 4] for low in range(2, 42, 4)],
    "pipeline.logistic.C": [0.1, 10],
}
PLANTED_HZ, PLANTED_BAND, MICROVOLTS, SECONDS = 20, "[18, 22]", 5, 3


def shuffled(item, rng, microvolts):
    info = item.info()
    signal = item.recording().read(0, info.n_samples)[[info.channels.index(c) for c in EIGHT]]
    onsets, names = zip(*((at, name) for at, _, name in info.events if name in HANDS), strict=True)
    events = [(at, 0, str(name)) for at, name in zip(onsets, rng.permutation(names), strict=True)]
    wave = np.sin(2 * np.pi * PLANTED_HZ * np.arange(SECONDS * info.sfreq) / info.sfreq)
    for at in (at for at, _, name in events if name == HANDS[1]):
        trial = signal[EIGHT.index("C3"), at : at + len(wave)]
        trial += microvolts * wave[: len(trial)]
    facts = {"channels": EIGHT, "events": events, "path": info.path, "subject": info.subject}
    return recording(signal, info.sfreq, **facts)


def study(items, microvolts, seed=0):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        shards, out = Path(folder, "shards"), Path(folder, "out")
        store_of(shards, *(shuffled(item, rng, microvolts) for item in items))
        scores = neurofm.benchmark(
            models="ts-lr",
            data=shards,
            task={"base": "left-right", "window": [0, SECONDS]},
            protocol="first-trials:30",
            search=SPACE,
            no_controls=True,
            out=out,
        )["score"].to_numpy()
        best = read_table(out / "search.csv").query("best")
    figures = {
        "scored": scores.mean(),
        "margin": margin(scores),
        "best_on_inner_folds": best["score"].mean(),
        "chose_planted_band": (best["recipe.band"] == PLANTED_BAND).mean(),
    }
    return {name: round(float(each), 3) for name, each in figures.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards")
    items = select([Store(parser.parse_args().shards)], SUBJECTS)
    shuffles = [study(items, 0, seed) for seed in range(N_SHUFFLES)]
    print(json.dumps({"shuffled": shuffles, "planted": study(items, MICROVOLTS)}))
