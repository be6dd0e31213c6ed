"""Time what follows the fits, for a task of TUAB's size. The recordings and scores are simulated.

There is no peer. The ratio is the 30 s that are allowed, over the time taken.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import report

from neurofm.data.io.entry import Entry
from neurofm.data.selection import select
from neurofm.data.store.build import Packing, build_store
from neurofm.data.store.reader import Store
from neurofm.evaluation.cache import FitResult, with_keys
from neurofm.evaluation.candidates import candidates, load_models
from neurofm.evaluation.folder import ResultsFolder
from neurofm.evaluation.plan import Design, plan_fits
from neurofm.evaluation.scoring import benchmark_tables
from neurofm.reporting.tables import as_text
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Origin, Recording, RecordingInfo
from neurofm.signal.tasks import load_task

N_WINDOWS, RATE = 134, 20


def open_noise(origin):
    samples = np.random.default_rng(int(origin.subject)).random((2, N_WINDOWS * RATE), np.float32)
    facts = {"n_samples": samples.shape[1], "spans": [(0, samples.shape[1])]}
    info = RecordingInfo(**dict(origin), sfreq=RATE, channels=("C3", "C4"), **facts)
    return [Recording(info, lambda start, stop: 50 * samples[:, start:stop])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=3000)
    names = [str(number) for number in range(parser.parse_args().recordings)]
    with tempfile.TemporaryDirectory() as scratch:
        root, labels = Path(scratch), ("normal", "abnormal")
        origins = (
            Origin(path=n, corpus="x", dataset="x", subject=n, label=labels[int(n) % 2])
            for n in names
        )
        build_store([Entry(each, open_noise) for each in origins], root / "s", Packing(Recipe()))
        task = load_task({"base": "tuab", "window": [0, 1], "band": [1, 8]})
        models = candidates(load_models(["ts-lr"], {}, False), None, False)
        fits = plan_fits(select([Store(root / "s")]), task, models, Design(["cross-subject:5"]))
        fits, random, found = with_keys(fits, None), np.random.default_rng(0), {}
        for fit in fits:
            y = fit.experiment.trials.targets[fit.fold.test]
            scores = np.eye(2)[y] + random.normal(size=(len(y), 2))
            found[fit.key] = FitResult(scores, np.ones(len(y)), {"fit_seconds": 1.0}, {}, [])

        began = time.perf_counter()
        tables = benchmark_tables(fits, found, {})
        scored = time.perf_counter() - began
        ResultsFolder(root / "out", overwrite=False).write(tables, {})
        as_text(tables)
        seconds = time.perf_counter() - began
    report(
        30 / seconds, windows=len(tables["predictions"]), seconds=seconds, scoring_seconds=scored
    )


if __name__ == "__main__":
    main()
