"""The `open` suite for anycap-v1, its twin from scratch, three other networks and classical models.

Give it the folder that holds the suite's raw shards, and a folder for the results. `patch-mae-tiny`
and `neurogpt-tiny` are first pretrained, with no labels, on the people whom anycap-v1 has seen. Run
again, it reads what is done.
"""

import argparse
from pathlib import Path

import harness  # noqa: F401
import pandas as pd

import neurofm
from neurofm.config.settings import resolve
from neurofm.results.summary import comparisons, task_summary
from neurofm.results.tables import read_tables

V1 = resolve("model", Path(__file__).parents[1] / "checkpoints/anycap-v1.yaml")
RECENTRED = {"base": "ts-lr-cv", "name": "ts-lr-cv-recentred", "alignment": {"method": "riemann"}}
CLASSICAL = {
    "muse-p300": ["xdawncov-mdm", "xdawn-lda"],
    "muse-ssvep": ["cca", "ssvep-ts-lr"],
}


def pretrained(name):
    corpora = [args.shards / Path(each).name for each in V1["data"]]
    # Neuro-GPT's 22 electrodes cannot be estimated from a headband's four.
    corpora = corpora[:2] if name == "neurogpt-tiny" else corpora
    listed = (row for each in corpora for row in neurofm.inspect(each)["recordings"])
    subjects = sorted({row["subject"] for row in listed} & {*V1["subjects"]})
    out = args.out / "pretrained" / name
    return neurofm.pretrain(model=name, data=corpora, subjects=subjects, out=out, resume=True)


def scored(name):
    if not ((out := args.out / name) / "results.csv").exists():
        entries = resolve("suite", "open")["tasks"]
        if name == "classical":
            own = (["ts-lr-cv", RECENTRED, *CLASSICAL.get(each["data"], ())] for each in entries)
            entries = [each | {"models": models} for each, models in zip(entries, own, strict=True)]
        neurofm.benchmark(
            suite={"tasks": entries},
            models=[pretrained(name) if name.endswith("-tiny") else name],
            scratch=name == "anycap-v1",
            no_controls=name != "classical",
            target_data="unlabelled",
            seeds=1 if name == "classical" else args.seeds,
            data=args.shards,
            out=out,
        )
    return read_tables([out])["results"]


def means(results):
    return task_summary(comparisons(results))[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    networks = ["anycap-v1", "patch-mae-tiny", "neurogpt-tiny", "simpleconv"]
    parser.add_argument("--networks", nargs="+", default=networks)
    args = parser.parse_args()

    classical = means(scored("classical"))
    print(classical.round(3).to_string(), end="\n\n", flush=True)
    table = means(pd.concat(map(scored, args.networks)))
    table.loc["the best classical"] = classical.max()  # chosen on the test scores, in its favour
    print(table.assign(mean_rank=table.rank(ascending=False).mean(axis=1)).round(3).to_string())
