"""Pretrained fewshot networks against the classical decoders, on the suite few-trials.

Give it one network for each seed of pretraining. For each kind of response and each size, it pools
the people of all labs, and sets the networks beside the classical model that is best there, and
beside their untrained twin. It then fits the first network to shuffled labels.
"""

import argparse
import json
from pathlib import Path

import harness  # noqa: F401
import numpy as np
import pandas as pd

import neurofm
from neurofm.evaluation.suite import suite_entries
from neurofm.results.metrics import main_score
from neurofm.results.savings import savings_by_task
from neurofm.results.statistics import seeded_test
from neurofm.results.summary import comparisons
from neurofm.results.tables import read_tables

TWIN = "fewshot-small"
KINDS = {"late-imagery": "imagery", "ssvep": "SSVEP"}  # any other task is an evoked response
N_SHUFFLES, MOST_SHUFFLED = 5, 240


def person_scores(tables):
    """A row for each kind of response, size and person, and a column for each model."""
    rows = pd.concat([tables["learning"], tables["results"].assign(size=np.inf)])
    rows = rows[rows["target_data"] == "none"]
    rows = rows.assign(response=rows["task"].map(KINDS).fillna("evoked"))
    return rows.pivot_table("score", ["response", "size", "dataset", "subject"], "model")


def compared(scores, networks):
    """The networks' mean, and its lead with a two-sided test that allows for their seeds."""
    scores = scores.dropna(axis=1)  # a model that failed anywhere is no rival
    rival = scores.drop(columns=[*networks, TWIN]).mean().idxmax()
    row = {"people": len(scores), "ours": scores[networks].mean(axis=None), "rival": rival}
    row["seeds"] = " ".join(f"{each:.3f}" for each in scores[networks].mean())
    for name, other in {"rival": rival, "twin": TWIN}.items():
        p, margin = seeded_test(scores[networks].to_numpy().T, scores[[other]].to_numpy().T)
        row[f"{name}_score"] = scores[other].mean()
        row[f"over_{name}"] = row["ours"] - scores[other].mean()
        row[f"{name}_margin"], row[f"{name}_p"] = margin, 2 * min(p, 1 - p)
    return row


def pooled(tables, networks, levels):
    groups = person_scores(tables).groupby(levels)
    return pd.DataFrame({key: compared(own, networks) for key, own in groups}).T


def over_twin(tables, networks):
    """One test of pretraining's gain: each person's mean over all their tasks and limited sizes."""
    scores = person_scores(tables).drop(np.inf, level="size")[[*networks, TWIN]]
    people = scores.groupby(scores.index.map(_person)).mean()
    p, margin = seeded_test(people[networks].to_numpy().T, people[[TWIN]].to_numpy().T)
    gain = people[networks].mean(axis=None) - people[TWIN].mean()
    return {"people": len(people), "over_twin": gain, "margin": margin, "p": 2 * min(p, 1 - p)}


def _person(key):
    """The three Muse sets may share their people."""
    *_, dataset, subject = key
    return f"{'muse' if dataset.startswith('muse') else dataset} {subject}"


def with_shuffled_labels(model, entry):
    """For each person and shuffle: the lead over chance, and how far from even the odds are."""
    rng, backbone = np.random.default_rng(0), neurofm.load_backbone(model)
    trials = neurofm.TrialDataset(
        entry["data"], entry["task"], model=backbone, subjects=entry.get("subjects")
    )
    info = trials.info
    facts = {"paradigm": info.paradigm, "sfreq": info.sfreq, "channels": info.channels}
    for subject in np.unique(trials.origins.subject):
        rows = np.flatnonzero(trials.origins.subject == subject)[:MOST_SHUFFLED]
        X, y = np.stack([trials[row].signal for row in rows]), trials.targets[rows]
        fitted = np.arange(len(y)) < 2 * len(y) // 3
        if min(len(set(y[fitted])), len(set(y[~fitted]))) < len(info.classes):
            continue
        for _ in range(N_SHUFFLES):
            classifier = neurofm.Classifier(model, **facts, filtered=True, keep_faults=True)
            classifier.fit(X[fitted], np.array(info.classes)[rng.permutation(y[fitted])])
            columns = np.searchsorted(classifier.classes_, info.classes)
            chances, even = classifier.predict_proba(X[~fitted])[:, columns], 1 / len(columns)
            yield {
                "response": KINDS.get(entry["task"]["name"], "evoked"),
                "person": f"{entry['data']} {subject}",
                "over_chance": main_score(y[~fitted], np.log(chances)) - even,
                "from_even": np.abs(chances - even).mean(),
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", help="The folder that holds the suite's shards.")
    parser.add_argument("out", type=Path, help="A folder, in which it resumes.")
    parser.add_argument("models", nargs="+", help="Networks with different names.")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()

    results = neurofm.benchmark(
        suite="few-trials",
        data=args.shards,
        models=[*args.models, TWIN],
        out=args.out,
        jobs=args.jobs,
    )
    networks = results["model"][results["kind"] == "pretrained"].unique().tolist()
    tables = read_tables([args.out])
    print(pooled(tables, networks, ["response", "size"]).to_string(), flush=True)
    print(pooled(tables, networks, ["response", "dataset", "size"]).to_string())
    print(json.dumps(over_twin(tables, networks)))
    for task, found in savings_by_task(comparisons(tables["results"], tables)).items():
        needed = {name: found.in_words(name) for name in [*networks, TWIN]}
        print(json.dumps({"task": task, "rival": found.rival, "size": found.size, **needed}))

    keys = ["data", "task", "subjects", "rivals", "protocol", "trials_per_class"]
    entries = suite_entries("few-trials", [args.shards], keys)
    rows = pd.DataFrame(
        row for each in entries for row in with_shuffled_labels(args.models[0], each)
    )
    people = rows.groupby(["response", "person"]).mean()
    print(people.groupby("response").agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    main()
