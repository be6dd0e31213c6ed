"""The protocol `stretches`, its learning curve, and the trials that each model needs."""

import math

import numpy as np
import pandas as pd
import pytest

import neurofm
from neurofm.config.settings import resolve
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.timeline import extents_of
from neurofm.evaluation.plan import Design, plan_experiments
from neurofm.results.savings import savings
from neurofm.results.summary import comparisons
from neurofm.results.tables import joined_tables, read_table
from neurofm.signal.tasks import load_task
from neurofm.signal.trial_info import overlapping

pytestmark = pytest.mark.usefixtures("no_figures")


def test_a_calibration_is_the_nearest_stretch_with_enough_of_the_rarer_class(speller):
    design = Design(["stretches"], trials_per_class=[5, 10, 40], test_subjects=["sim01"])
    whole, *points = plan_experiments(select([Store(speller)]), load_task("p300"), design)
    assert [each.curve[1] for each in points] == [5, 10]  # nobody has 40 to spare
    table = whole.trials.table
    scored = np.concatenate([fold.test for fold in whole.folds])
    assert sorted(scored) == table.index[table["subject"] == "sim01"].tolist()
    for point in points:
        for number, (fold, everything) in enumerate(zip(point.folds, whole.folds, strict=True)):
            assert fold.test.tolist() == everything.test.tolist()
            assert table["y"].iloc[fold.train].sum() == point.curve[1]
            extents = extents_of(table)
            assert not overlapping(extents[fold.train], extents[fold.test]).any()
            if point.curve[1] == 5:
                assert set(np.diff(fold.train)) == {1}
                gap = fold.test[0] - fold.train[-1] if number % 3 else fold.train[0] - fold.test[-1]
                assert gap == 4  # the three flashes between them overlap a scored one


def test_the_trials_needed_are_read_off_the_curves():
    curves = {
        "classical": [0.6, 0.7, 0.8],
        "quick": [0.85, 0.9, 0.9],
        "between": [0.7, 0.75, 0.85],
        "lucky": [0.81, 0.7, 0.79],
    }
    rows = [
        {"model": name, "size": size, "score": score, "subject": subject}
        | {"kind": "classical" if name == "classical" else "pretrained"}
        for name, scores in curves.items()
        for size, score in zip([5, 10, 20], scores, strict=True)
        for subject in "abc"
    ]
    # Someone with few trials must not move the first point, nor someone with many add a last.
    rows += [rows[3] | {"subject": "d", "score": 0.1}, rows[0] | {"size": 40, "score": 0.99}]
    same = dict.fromkeys(["dataset", "task", "protocol", "target_data", "session", "limit"], "x")
    same |= {"seed": 0, "metric": "roc_auc", "chance": 0.5, "chance_sd": 0.01}
    learning = pd.DataFrame(rows).assign(**same)
    tables = joined_tables([{"results": learning[learning["size"] == 20], "learning": learning}])
    found = savings(comparisons(tables["results"], tables)[0].curves["x"])
    assert (found.rival, found.size) == ("classical", 20)
    expected = {"quick": 5, "between": math.sqrt(200), "classical": 20, "lucky": math.inf}
    assert found.needed.to_dict() == pytest.approx(expected)
    assert [found.in_words(name) for name in expected] == ["5 or fewer", "14", "20", "over 20"]


def test_a_suite_adds_its_rivals_and_opens_with_the_trials_needed(speller, tmp_path, cli):
    entry = {"data": str(speller), "protocol": "stretches", "trials_per_class": [5, 15]}
    entry |= {"rivals": ["toeplitz-lda"], "target_data": ["none", "unlabelled"]}
    tasks = [entry | {"task": {"base": "p300", "name": name}} for name in ("one", "two")]
    results = neurofm.benchmark(
        suite={"tasks": tasks},
        models="fewshot-v1",
        subjects="sim01",
        out=tmp_path,
        no_controls=True,
    )
    scores = results.pivot_table("score", "model", "target_data")
    assert scores.index.tolist() == ["fewshot-v1:pretrained", "toeplitz-lda"]
    assert (scores["none"] != scores["unlabelled"]).all()  # both use unlabelled trials
    assert set(read_table(tmp_path / "learning.csv")["size"]) == {5, 15}
    page = (tmp_path / "report.html").read_text()
    assert "Trials needed" in page
    assert "To reach the best classical model" in page


def test_the_suite_scores_nobody_who_is_for_validation_or_pretraining(pytestconfig):
    def people(suite):
        entries = resolve("suite", suite)["tasks"]
        return {
            (each["data"], name) for each in entries for name in each.get("subjects") or ["all"]
        }

    scored = people("few-trials")
    assert not scored & people(pytestconfig.rootpath / "benchmarks/few-trials-validation.yaml")
    seen = neurofm.inspect("fewshot-v1")["seen"]["subjects"]
    assert not scored & {(corpus, name) for corpus, names in seen.items() for name in names}
