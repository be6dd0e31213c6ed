"""How often the verdict names a winner, or suspects swapped labels, when there is nothing to find.

A study is five simulated subjects of white noise, with cues in a random order. It goes through
`benchmark`, within and across subjects. The verdict is read for three models together, and for each
as if it had run alone. Run again with the same `--out`, it goes on where it stopped.
"""

import argparse
import json
import logging
import tempfile
from pathlib import Path
from unittest import mock

import harness  # noqa: F401
import numpy as np
import pandas as pd

import neurofm
from neurofm.results.summary import comparisons
from neurofm.results.verdict import verdict
from tests.support import EIGHT, recording, store_of

MODELS = ["ts-lr", "csp-lda", "mdm"]
TASK = {"paradigm": "motor-imagery", "classes": {"a": "a", "b": "b"}, "window": [0, 2]}
N_SUBJECTS, N_TRIALS, SFREQ, SAMPLES_APART = 5, 40, 100, 300


def subject(study, number):
    rng = np.random.default_rng([study, number])
    labels = rng.permutation(["a", "b"] * (N_TRIALS // 2)).tolist()
    events = [(SFREQ + SAMPLES_APART * n, 0, label) for n, label in enumerate(labels)]
    noise = rng.normal(0, 10, (len(EIGHT), SAMPLES_APART * (N_TRIALS + 1))).astype(np.float32)
    facts = {"subject": str(number), "path": str(number), "simulated": True}
    return recording(noise, SFREQ, channels=EIGHT, events=events, **facts)


def alarms(study):
    """A row for each protocol and set of models, with what the verdict said."""
    with tempfile.TemporaryDirectory() as folder, mock.patch("neurofm.reporting.page.write_page"):
        store_of(Path(folder, "shards"), *(subject(study, n) for n in range(N_SUBJECTS)))
        results = neurofm.benchmark(
            models=MODELS,
            data=Path(folder, "shards"),
            task=TASK,
            protocol="within-session,cross-subject",
            no_controls=True,
            out=Path(folder, "out"),
        )
    for models in [MODELS, *([name] for name in MODELS)]:
        for each in comparisons(results[results["model"].isin(models)]):
            said = " ".join(verdict(each))
            found = {"winner": "has the best mean" in said, "swapped": "swapped" in said}
            yield {"protocol": each.protocol, "models": ", ".join(models), **found}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("runs/false-alarms"))
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for study in range(args.studies):
        if not (file := args.out / f"{study}.json").exists():
            file.write_text(json.dumps(list(alarms(study))))
        rows += json.loads(file.read_text())
    shares = pd.DataFrame(rows).groupby(["protocol", "models"], sort=False).mean()
    print(shares.sort_index().to_string())
    print(json.dumps({"studies": args.studies, "most": shares.max().round(3).to_dict()}))


if __name__ == "__main__":
    main()
