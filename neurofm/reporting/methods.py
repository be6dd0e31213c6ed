"""A paper's paragraph of methods, written from what the results record of their run."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from neurofm.errors import joined
from neurofm.results.search import asked_rows, tuned_values
from neurofm.results.summary import CONTROL_SIGNALS, SEEN_FOOTNOTE, Comparison
from neurofm.results.tables import Tables

Facts = dict[str, Any]

_SPLITS = {
    "within-session": "by cross-validation within each session, keeping together trials that "
    "overlap or lie in one block",
    "within-session-shuffled": "by shuffled cross-validation within each session",
    "random-splits": "on random splits of each session, keeping together trials that overlap or "
    "lie in one block",
    "random-splits-shuffled": "on random splits of each session",
    "stretches": "on each stretch of a session in turn, after training on the rest of it",
    "cross-session": "on each session in turn, after training on that subject's others",
    "first-sessions": "on each subject's later sessions, after training on their first",
    "first-trials": "on each subject's later trials, after training on their first",
    "chronological": "on the second half of each session, block by block, after training on all "
    "earlier trials",
    "replay": "block by block with causal filters, after training on all earlier trials",
    "replay-swap": "block by block with causal filters, after training on all earlier trials with "
    "each model's own filters",
    "cross-subject": "by cross-validation over subjects",
    "held-out": "on held-out subjects",
    "predefined": "on the data set's test split",
    "cross-dataset": "on each data set in turn, after training on the others",
}
_TARGET_DATA = {
    "none": "No scored trial was used to fit or adapt a model.",
    "unlabelled": "Models could adapt to a scored session's trials, without their labels.",
}
_ALIGNMENTS = {
    "euclidean": "Euclidean alignment",
    "riemann": "Riemannian alignment",
    "zscore": "z-scores",
    "covariances": "recentred covariances",
    "batch_norm": "batch-norm statistics",
    "noise": "an estimate of the noise",
}


def methods(found: Sequence[Comparison], tables: Tables) -> list[str]:
    """A paragraph for each comparison, and a last one on the statistics that they share."""
    scored = [each for each in found if len(each.scores)]
    facts = [_facts(each, tables) for each in scored]
    paragraphs = [
        " ".join(_sentences(each, own, tables)) for each, own in zip(scored, facts, strict=True)
    ]
    versions = sorted({each["study"]["version"] for own in facts for each in own.values()})
    return [*paragraphs, " ".join(_statistics(scored, versions))] if scored else []


def _facts(comparison: Comparison, tables: Tables) -> dict[str, Facts]:
    """By model. Forecasts have none, and nor have the results of earlier releases."""
    if "facts" not in tables.get("methods", ()):
        return {}
    rows = comparison.own_rows(tables["methods"])
    rows = rows[rows["model"].isin(comparison.scores.index)]
    return dict(zip(rows["model"], map(json.loads, rows["facts"]), strict=True))


def _sentences(each: Comparison, facts: dict[str, Facts], tables: Tables) -> Iterator[str]:
    source = f"the data set {each.dataset}"
    n_scored = _counted(each.scores.shape[1], "subject")
    studies: dict[str, list[str]] = {}  # joined results may come from several
    for name, own in facts.items():
        studies.setdefault(json.dumps(own["study"]), []).append(name)
    for text, names in studies.items():
        study = json.loads(text)
        whose = f" of {_listed(names)}" if len(names) < len(each.scores) else ""
        yield f"For the task {each.task}{whose}, {source} gave {_trials(study)}."
        folds = _counted(study["n_folds"], "fold")
        yield f"Models were scored {_SPLITS[study['split']]}: {n_scored}, in {folds}."
        yield from _what_was_used(each, study)
    if not studies:
        yield f"On {source}, the task {each.task} was scored under {each.protocol}, on {n_scored}."
    alike: dict[str, list[str]] = {}
    for name, own in facts.items():
        alike.setdefault(_input(own), []).append(name)
    for text, names in alike.items():
        yield f"{_listed(names)} took {text}."
    for name, own in facts.items():
        yield from _model(name, own, each)
    yield from _searches(each, tables, facts)
    if each.controls and (names := [n for n in each.controls.scores.index if n in CONTROL_SIGNALS]):
        signals = _listed([CONTROL_SIGNALS[name] for name in names])
        yield f"Controls were fitted on the same folds, to {signals}."
    yield from (caveat for caveat in each.caveats() if caveat != SEEN_FOOTNOTE)
    if len(seen := each.rows["model"][each.rows["subject_seen"].isin([True])].unique()):
        yield f"The weights of {_listed(list(seen))} had seen some of the scored subjects."


def _trials(facts: Facts) -> str:
    start, stop = facts["window"]
    kind = f"windows of {stop - start:g} s"
    if not facts["tiled"]:
        kind = f"trials, from {start:g} to {stop:g} s after each event"
    labels = "with the target" if facts["regression"] else "in the classes"
    people = _counted(facts["n_people"], "subject")
    return f"{facts['n_trials']:,} {kind}, from {people}, {labels} {_listed(facts['classes'])}"


def _what_was_used(each: Comparison, facts: Facts) -> Iterator[str]:
    if facts["n_validating"]:
        yield f"Validation had {_counted(facts['n_validating'], 'subject')}, kept out of training."
    if facts["calibrates"]:
        first = f"first {facts['calibration']} trials" if facts["calibration"] else "first trials"
        when = "networks trained on them afterwards" if facts["tunes"] else "they joined training"
        yield f"Each scored subject's {first} were labelled and not scored, and {when}."
    yield _TARGET_DATA["unlabelled" if each.target_data in ("unlabelled", "both") else "none"]
    if not facts["heeds_faults"]:
        yield "The recordings were taken as they are, with no search for faults."
    else:
        yield (
            "Bad channels were found automatically, and were estimated from the others or left "
            "out. Trials with gross artefacts were left out of training, but were scored."
        )
    if facts["reject"]:
        limit = (
            "each session's own limit" if facts["reject"] == "auto" else f"{facts['reject']:g} µV"
        )
        yield f"No model trained on a trial that passed {limit} from peak to peak."


def _input(facts: Facts) -> str:
    """What a model took. A search may have varied any part of that."""
    parts = [_counted(facts["n_channels"], "channel") if "n_channels" in facts else "its channels"]
    if "sfreq" in facts:
        parts.append(f"at {facts['sfreq']:g} Hz")
    if bands := [_band(*each) for each in facts.get("bands", ()) if any(each)]:
        parts.append(f"filtered {_listed(bands)}")
    if facts.get("window") not in (None, facts["study"]["window"]):
        parts.append("from {:g} to {:g} s".format(*facts["window"]))
    if facts.get("alignment") and facts["aligned_by"] != "nothing":
        kinds = [_ALIGNMENTS[v if k == "method" else k] for k, v in facts["alignment"].items()]
        parts.append(f"with {_listed(kinds)} from each {facts['aligned_by']}")
    return ", ".join(parts)


def _band(low: float | None, high: float | None) -> str:
    if low and high:
        return f"from {low:g} to {high:g} Hz"
    return f"above {low:g} Hz" if low else f"below {high:g} Hz"


def _model(name: str, facts: Facts, each: Comparison) -> Iterator[str]:
    if "pipeline" in facts:
        yield f"The pipeline of {name} was {', then '.join(facts['pipeline'])}."
    if "network" not in facts:
        return
    start = "pretrained weights" if each.kinds[name] == "pretrained" else "random weights"
    if facts["pretrained_in_fold"]:
        start = "weights that were pretrained in each fold, without its scored subjects"
    strategy = f", under the strategy {facts['strategy']}" if "strategy" in facts else ""
    yield f"{name} began from {start}{strategy}."
    lengths = [_counted(facts[key], key[:-1]) for key in ("epochs", "steps") if facts.get(key)]
    parts = [f"for at most {' or '.join(lengths)}"] if lengths else []
    if "lr" in facts:
        parts.append(f"with its learning rate set to {facts['lr']:g}")
    if "batch_size" in facts:
        parts.append(f"in batches of up to {facts['batch_size']}")
    if facts.get("patience"):
        parts.append("stopping early on held-out data")
    if parts:
        n_seeds = _counted(len(each.by_seed(name)), "seed")
        yield f"AdamW trained it {', '.join(parts)}, over {n_seeds}."


def _searches(each: Comparison, tables: Tables, facts: dict[str, Facts]) -> Iterator[str]:
    asked = asked_rows(each.own_rows(tables["search"])) if "search" in tables else pd.DataFrame()
    for name, budget in each.budgets.items():
        own = asked[asked["model"] == name] if len(asked) else asked
        if len(own) and not (tuned := tuned_values(own)).empty:
            keys = _listed(list(tuned.columns))
            in_each_fold = tuned.assign(fold=own["fold"]).drop_duplicates()["fold"].value_counts()
            count = round(in_each_fold.mean())
            in_all = f", or {budget} with its own lists" if budget > count else ""
            validates = name in facts and facts[name]["study"]["n_validating"]
            data = "the validation subjects" if validates else "inner folds of the training trials"
            yield f"On {data}, {name} chose among {count} settings of {keys}{in_all}."
        elif budget > 1:
            yield f"{name} chose among its own {budget} settings, on trials that were not scored."


def _statistics(found: Sequence[Comparison], versions: Sequence[str]) -> Iterator[str]:
    metrics = list(dict.fromkeys(each.metric for each in found))
    if means := [each for each in metrics if each != "Pearson r"]:
        yield f"A subject's score is the {' or '.join(means)}, averaged over sessions and seeds."
    if "Pearson r" in metrics:
        yield "A regression's score is Pearson's r over all the scored recordings."
    if any(each.planned["p"].notna().any() for each in found):
        pairs = dict.fromkeys(
            f"{each.proposed} with each other model" if each.proposed else "the leading models"
            for each in found
        )
        yield (
            f"The planned tests compared {', or else '.join(pairs)}. Each was Student's two-sided "
            "test, paired over subjects, with any seeds as a second random effect. Holm's method "
            "corrected for the tests within each task."
        )
    if once := [name for each in found for name in each.untested]:
        yield f"With one seed, {_listed(list(dict.fromkeys(once)))} had no test."
    yield f"All of this was done with neurofm {joined(versions)}".rstrip() + "."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
