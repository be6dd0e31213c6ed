"""The `open` suite for anycap-v1, its twin from scratch, two other networks and classical models.

Give it the folder that holds the suite's raw shards, and a folder for the results. `neurogpt-tiny`
is first pretrained, with no labels, on the people whom anycap-v1 has seen. Run
again, it fits only what is missing.
"""

import argparse
from pathlib import Path

import harness  # noqa: F401
import pandas as pd

import neurofm
from neurofm.config.settings import resolve
from neurofm.results.summary import comparisons, planned_tests, task_summary
from neurofm.results.tables import read_tables
from neurofm.results.verdict import suite_verdict

V1 = resolve("model", Path(__file__).parents[1] / "checkpoints/anycap-v1.yaml")
OURS = "anycap-v1:pretrained"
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
    entries = resolve("suite", "open")["tasks"]
    if name == "classical":
        own = (["ts-lr-cv", RECENTRED, *CLASSICAL.get(each["data"], ())] for each in entries)
        entries = [each | {"models": models} for each, models in zip(entries, own, strict=True)]
    return neurofm.benchmark(
        suite={"tasks": entries},
        models=[pretrained(name) if name.endswith("-tiny") else name],
        scratch=name == "anycap-v1",
        no_controls=name != "classical",
        target_data="unlabelled",
        seeds=1 if name == "classical" else args.seeds,
        data=args.shards,
        jobs=args.jobs,
        out=args.out / name,
    )


def means(results):
    return task_summary(comparisons(results))[0]


def best_classical(results):
    """Each task's best model, under one name. It is chosen on the test scores, in its favour."""
    best = (each.rows[each.rows["model"] == each.scores.index[0]] for each in comparisons(results))
    return pd.concat(best).assign(model="the best classical")


def leads(task):
    """anycap-v1's lead over each other model, with a two-sided p that is corrected over them."""
    others = task.scores.index.drop(OURS)
    both_ways = (pair for other in others for pair in ((OURS, other), (other, OURS)))
    tests = planned_tests([task.test(*pair) for pair in both_ways])
    p = [min(tests["corrected"][OURS, other], tests["corrected"][other, OURS]) for other in others]
    return tests.loc[OURS].loc[others, ["n", "gain", "margin"]].assign(p=p)


def show(table):
    print(table.to_string(float_format="{:.4f}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    networks = ["anycap-v1", "neurogpt-tiny", "simpleconv"]
    parser.add_argument("--networks", nargs="+", default=networks)
    args = parser.parse_args()

    classical = scored("classical")
    show(means(pd.concat([classical, read_tables([args.out / "classical"])["controls"]])))
    tasks = comparisons(pd.concat([*map(scored, args.networks), best_classical(classical)]))
    table, ranks = task_summary(tasks)
    show(table.assign(mean_rank=ranks.mean(axis=1)))
    if "anycap-v1" in args.networks:
        show(pd.concat({each.task: leads(each) for each in tasks}))
    print(*suite_verdict(tasks))
