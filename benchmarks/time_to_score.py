"""How soon anycap-tiny, from scratch, reaches the validation score that simpleconv ends with.

Give it raw shards of eegmmidb. Both train on S006 to S047 and are scored on S048 to S067, in 8 to
30 Hz, with those subjects' unlabelled trials. anycap-tiny runs at ever longer schedules, and
its time is that of the first to reach the score. Times are the fits' own, without the cutting.
"""

import argparse
import tempfile

from harness import report

import neurofm

SUBJECTS = [f"S{n:03}" for n in range(6, 68)]


def fitted(shards, model, seeds, overrides=None):
    with tempfile.TemporaryDirectory() as out:
        results = neurofm.benchmark(
            models=model,
            data=shards,
            task={"base": "left-right", "window": [0, 4], "band": [8, 30]},
            protocol="held-out",
            subjects=SUBJECTS,
            test_subjects=SUBJECTS[42:],
            target_data="unlabelled",
            seeds=seeds,
            no_controls=True,
            overrides=overrides,
            out=out,
        )
    return float(results["score"].mean()), float(results["fit_seconds"].mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()

    fitted(args.shards, "anycap-tiny", 1, {"finetuning.steps": 1})  # so that both are warm
    target, their_seconds = fitted(args.shards, "simpleconv", args.seeds)
    for steps in (50, 100, 200, 400, 800, 1600):
        schedule = {"finetuning.steps": steps, "finetuning.epochs": None}
        score, seconds = fitted(args.shards, "anycap-tiny", args.seeds, schedule)
        if score >= target:
            break
    figures = {"target": target, "simpleconv_seconds": their_seconds}
    figures |= {"score": score, "seconds": seconds, "steps": steps}
    report(their_seconds / seconds if score >= target else None, **figures)


if __name__ == "__main__":
    main()
