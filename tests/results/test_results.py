import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from moabb.analysis import meta_analysis
from scipy import stats
from sklearn import metrics
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from neurofm.errors import InputError
from neurofm.results import statistics
from neurofm.results.events import event_counts, event_scores
from neurofm.results.metrics import all_scores, chance, transfer_rate
from neurofm.results.published import published
from neurofm.results.summary import (
    across_datasets,
    comparisons,
    planned_tests,
    rank_agreement,
    ranks,
)
from neurofm.results.tables import read_tables, write_csv, write_tables
from neurofm.results.verdict import suite_verdict, verdict
from tests.support import AWKWARD_NAMES, results_of


def scores_of(by_model, **fields):
    return [
        {"model": m, "subject": f"s{n}", "score": x, **fields}
        for m, xs in by_model.items()
        for n, x in enumerate(xs)
    ]


def test_text_stays_text_in_a_spreadsheet_and_reads_back(tmp_path):
    table = results_of(
        *({"model": name, "subject": name, "score": 1 / 3} for name in AWKWARD_NAMES)
    )
    write_tables({"results": table}, tmp_path)
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        assert not any(cell.startswith(("=", "@")) for row in csv.reader(file) for cell in row)
    pd.testing.assert_frame_equal(read_tables([tmp_path])["results"], table)


def test_newer_or_damaged_results_are_refused(tmp_path):
    results_of({}).assign(format_version=99).to_csv(tmp_path / "results.csv")
    with pytest.raises(InputError, match="format version 99"):
        read_tables([tmp_path])
    (tmp_path / "results.csv").write_text("a,b\n1,2")
    with pytest.raises(InputError, match="is not as neurofm wrote it"):
        read_tables([tmp_path])


def test_folders_join_with_no_row_twice_and_none_lost(tmp_path):
    for name, scores in (("a", {"same": [0.6], "x": [0.7]}), ("b", {"same": [0.6], "x": [0.8]})):
        write_tables({"results": results_of(*scores_of(scores))}, tmp_path / name)
    joined = read_tables([tmp_path / "a", tmp_path / "b"])["results"]
    assert joined[["model", "score"]].to_numpy().tolist() == [
        ["same", 0.6],
        ["x", 0.7],
        ["x (b)", 0.8],
    ]


def test_a_failure_and_folders_of_one_name_stay_apart(tmp_path):
    folders = [tmp_path / name / "out" for name in "xyz"]
    for folder, score in zip(folders, (np.nan, 0.8, 0.9), strict=True):
        write_tables({"results": results_of({"model": "m", "score": score})}, folder)
    assert read_tables(folders)["results"]["model"].tolist() == ["m", "m (out 2)", "m (out 3)"]


def test_sessions_and_seeds_are_averaged_within_a_subject_first():
    rows = [("a", "1", 0, 1.0), ("a", "2", 0, 0.9), ("a", "2", 1, 0.8), ("b", "1", 0, 0.5)]
    (found,) = comparisons(
        results_of(
            *(dict(zip(("subject", "session", "seed", "score"), row, strict=True)) for row in rows)
        )
    )
    assert found.mean("score").tolist() == pytest.approx([0.7])


@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 1000), st.integers(2, 4))
def test_the_metrics_equal_scikit_learns(seed, n_classes):
    rng = np.random.default_rng(seed)
    y = np.append(rng.integers(n_classes, size=20), [0, 1])
    scores = rng.integers(4, size=(22, n_classes)) / 4
    guess = scores.argmax(axis=1)
    expected = {
        "roc_auc": metrics.roc_auc_score(y, scores[:, 1] - scores[:, 0])
        if n_classes == 2
        else np.nan,
        "accuracy": metrics.accuracy_score(y, guess),
        "balanced_accuracy": metrics.balanced_accuracy_score(y, guess),
        "kappa": metrics.cohen_kappa_score(y, guess),
    }
    assert all_scores(y, scores) == pytest.approx(expected, nan_ok=True)
    assert n_classes > 2 or all_scores(y, scores)["roc_auc"] == expected["roc_auc"]  # to the bit


def test_chance_and_the_transfer_rate():
    assert [chance(np.array([0, 0, 0, 1, 2]), name) for name in ("roc_auc", "accuracy")] == [
        0.5,
        0.6,
    ]
    rates = [transfer_rate(*each) for each in ((1, 4, 2), (0.9, 2, 60), (0.25, 4, 1), (0, 2, 1))]
    assert rates == pytest.approx([60, 0.531, 0, 0], abs=1e-3)


def test_the_statistics_equal_moabbs():
    rng, rows = np.random.default_rng(0), []
    # In alphabetical order, since MOABB gives the weights to the wrong data sets in any other.
    for dataset, n in (("d1", 5), ("d2", 12), ("d3", 25)):
        rows += scores_of(
            {
                name: 0.7 + gain + 0.05 * rng.normal(size=n)
                for name, gain in (("a", 0), ("b", 0.03), ("c", 0.05))
            },
            dataset=dataset,
        )
    found = comparisons(table := results_of(*rows))
    theirs = meta_analysis.compute_dataset_statistics(table.rename(columns={"model": "pipeline"}))
    for each in found:
        expected = (
            theirs[theirs["dataset"] == each.dataset]
            .set_index(["pipe1", "pipe2"])
            .loc[list(each.pairs.index)]
        )
        np.testing.assert_allclose(each.pairs[["p", "effect"]], expected[["p", "smd"]])
    ((_, pairs),) = across_datasets(found)
    for column, matrix in zip(
        ("p", "effect"), meta_analysis.find_significant_differences(theirs), strict=True
    ):
        np.testing.assert_allclose(pairs[column], [matrix.loc[pair] for pair in pairs.index])


@pytest.mark.parametrize("n", [2, 9, 15])
def test_the_permutation_test_and_the_interval_equal_scipys(n):
    gains = np.random.default_rng(n).normal(0.3, 1, n)
    exact = stats.permutation_test(
        [gains], np.mean, permutation_type="samples", n_resamples=np.inf, alternative="greater"
    )
    assert statistics.paired_p(gains) == pytest.approx(exact.pvalue)
    assert gains.mean() + statistics.margin(gains) == pytest.approx(
        stats.ttest_1samp(gains, 0).confidence_interval().high
    )


def test_a_mean_that_the_ranks_contradict_is_not_called_significant():
    gains = np.append(-np.linspace(0.01, 0.03, 27), [0.2, 0.21, 0.22])
    assert statistics.paired_p(-gains) == stats.wilcoxon(gains, alternative="less").pvalue
    (found,) = comparisons(results_of(*scores_of({"a": 0.7 + gains, "b": 0.7 + 0 * gains})))
    assert verdict(found)[1].startswith("a is ahead of b by 0.003")
    assert "cannot tell them apart" in verdict(found)[1]


def test_holms_correction():
    np.testing.assert_allclose(
        statistics.holm(np.array([0.04, 0.01, 0.03, 0.9])), [0.09, 0.04, 0.09, 0.9]
    )


def verdict_of(table):
    kinds = {"m:pretrained": "pretrained", "m:scratch": "network"}
    table = table.assign(kind=table["model"].map(kinds).fillna("classical"))
    twins = np.where(table["kind"] == "pretrained", "m:scratch", "")
    return verdict(*comparisons(table.assign(twin=twins)))


def test_a_twin_is_known_in_older_results_and_among_two_folders(tmp_path):
    for folder, score in (("a", 0.8), ("b", 0.9)):
        rows = results_of(*scores_of({"m:pretrained": [score], "m:scratch": [0.6]}))
        (tmp_path / folder).mkdir()
        write_tables({"results": rows.drop(columns="twin")}, tmp_path / folder)
    (found,) = comparisons(read_tables([tmp_path / "a", tmp_path / "b"])["results"])
    assert found.twins == {
        "m:pretrained": "m:scratch",
        "m:scratch": "",
        "m:pretrained (b)": "m:scratch",
    }


def seeded(rng, gain=0.0, n_seeds=3, seed_sd=0.005, noise_sd=0.035):
    """Two networks on 30 subjects, whose seeds shift all their scores and also each one."""
    usual = rng.normal(0.75, 0.12, 30)
    return [
        usual + own + rng.normal(0, seed_sd, (n_seeds, 1)) + rng.normal(0, noise_sd, (n_seeds, 30))
        for own in (gain, 0)
    ]


def table_of(by_model):
    seeds = ((m, seed, xs) for m, each in by_model.items() for seed, xs in enumerate(each))
    return results_of(*(row for m, seed, xs in seeds for row in scores_of({m: xs}, seed=seed)))


@pytest.mark.parametrize(("n", "belief"), [(2, "cannot tell"), (5, "is significant")])
def test_the_verdict_says_who_won_and_whether_the_data_can_tell(n, belief):
    base = np.linspace(0.55, 0.75, n)
    first, second = verdict_of(results_of(*scores_of({"mdm": base, "ts-lr": 1.2 * base})))
    assert first == f"ts-lr has the best mean ROC-AUC, 0.780, on {n} subjects; chance is 0.500."
    assert second.startswith("ts-lr is ahead of mdm by 0.130")
    assert belief in second
    assert f"p = {stats.ttest_rel(1.2 * base, base).pvalue:.2g})" in second


def test_one_seed_of_a_network_shows_nothing():
    one, other = seeded(np.random.default_rng(0), gain=0.2, n_seeds=1)
    lines = verdict_of(table_of({"m:pretrained": one, "m:scratch": other, "ts-lr": other}))
    assert lines[1].startswith("m:pretrained is ahead of m:scratch, the same network from scratch")
    assert lines[2].startswith("m:pretrained is ahead of ts-lr, the best classical model, by")
    assert "had one seed" in lines[3]
    assert not any("is significant" in line or "p =" in line for line in lines)


def test_twenty_more_rows_do_not_bury_the_planned_comparisons():
    one, other = seeded(np.random.default_rng(0), gain=0.04)
    few = {"m:pretrained": one, "m:scratch": other, "ts-lr": other[:1]}
    many = few | {f"weak-{n}": other[:1] - 0.1 for n in range(20)}
    assert verdict_of(table_of(many)) == verdict_of(table_of(few))
    assert "is significant" in verdict_of(table_of(many))[1]


@pytest.mark.parametrize(
    ("gain", "spreads", "low", "high"),
    [
        (0, (0, 0.035), 0, 0.06),
        (0, (0.005, 0.035), 0, 0.06),
        (0, (0.015, 0.05), 0, 0.06),
        (0.03, (0.005, 0.035), 0.8, 1),
        (0.07, (0.015, 0.05), 0.8, 1),
    ],
)
def test_seeds_seldom_raise_a_false_alarm_and_a_true_gain_is_found(gain, spreads, low, high):
    """The largest spreads are those of the real fits in docs/benchmarks.md."""
    rng, called = np.random.default_rng(0), []
    for _ in range(500):
        p, _ = statistics.seeded_test(*seeded(rng, gain, 3, *spreads))
        tests = planned_tests([{"model": "a", "p": p}, {"model": "b", "p": 1 - p}])
        called.append(tests["corrected"].min() < statistics.LEVEL)
    print(np.mean(called))
    assert low <= np.mean(called) <= high


def test_with_no_seeds_the_seeded_test_is_students():
    one, other = seeded(np.random.default_rng(0), gain=0.01, n_seeds=1)
    expected = stats.ttest_rel(one[0], other[0], alternative="greater").pvalue
    assert statistics.seeded_test(one, other)[0] == pytest.approx(expected)


def test_no_winner_is_named_at_chance_and_swapped_labels_are_flagged():
    luck = results_of(*scores_of({"a": [0.56, 0.5, 0.55], "b": [0.5] * 3}, chance_sd=0.08))
    assert verdict_of(luck) == [
        "No model is clearly above chance, so none wins. The highest mean ROC-AUC is 0.537, on 3 "
        "subjects; chance is 0.500."
    ]
    swapped = results_of(*scores_of({"a": [0.9, 0.1, 0.85, 0.4, 0.9]}, chance_sd=0.08))
    assert verdict_of(swapped)[-1].startswith("Far below chance: subject s1 (0.100). Check")


def test_events_are_scored_as_in_szcore():
    true = [(100, 130), (200, 220), (1000, 1700), (3000, 3010)]  # one, three and one events
    found = [(60, 80), (1350, 1360), (2000, 2010), (2050, 2060), (3071, 3080)]
    assert event_counts(true, found) == (5, 3, 2)
    assert event_scores([(5, 3, 2)], 43_200) == {
        "event_sensitivity": 0.6,
        "event_precision": 0.6,
        "event_f1": 0.6,
        "false_alarms_per_day": 4,
    }


def test_a_lower_crps_is_better():
    (found,) = comparisons(
        results_of(*scores_of({"naive": [1, 1.1], "ar": [0.6, 0.8]}, metric="crps"))
    )
    assert verdict(found)[1].startswith("ar is ahead of naive by 0.350")


def test_rank_agreement_between_protocols():
    rows = scores_of({"a": [3], "b": [2], "c": [1]}, protocol="x") + scores_of(
        {"a": [1], "b": [2], "c": [3], "d": [9]}, protocol="y"
    )
    assert rank_agreement(ranks(comparisons(results_of(*rows))))["tau"].tolist() == [-1]


@pytest.mark.parametrize(
    "change",
    [{}, {"protocol": "replay"}, {"dataset": "mine"}, {"simulated": True}, {"target_data": "both"}],
)
def test_published_scores_appear_only_for_the_same_setting(change):
    row = {
        "dataset": "BNCI2014_001",
        "task": "left-right",
        "protocol": "within-session",
        "target_data": "none",
    }
    found = published(*comparisons(results_of(row | change))).query("model == 'ts-lr'")
    assert found["score"].tolist() == ([] if change else [0.8741])


def test_a_class_that_is_a_number_stays_one(tmp_path):
    write_csv(pd.DataFrame({"label": ["-1", "+1", "-0.5", "-1+A1"]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["label", "-1", "+1", "-0.5", "'-1+A1"]


@pytest.mark.parametrize(
    ("kind", "score", "protocols", "finding"),
    [
        ("classical", 0.9, ["a"], "By the sign test, the models differ (p = 0.031)"),
        ("classical", 0.9, ["a", "b"], "over the 6 distinct ones in which"),
        ("classical", 0.5, ["a"], "in no task is a model clearly above chance"),
        ("network", 0.9, ["a"], "had one seed, so no significance is claimed"),
    ],
)
def test_a_suite_claims_no_more_than_its_tasks_do(kind, score, protocols, finding):
    scores, facts = {"x": [score + 0.002] * 5, "y": [score] * 5}, {"kind": kind, "chance_sd": 0.08}
    settings = ({"task": f"t{n}", "protocol": name} for n in range(6) for name in protocols)
    rows = [row for each in settings for row in scores_of(scores, **facts, **each)]
    assert finding in suite_verdict(comparisons(results_of(*rows)))[0]


def test_a_control_that_equals_the_winner_or_that_failed_is_told_of():
    facts = {"chance_sd": 0.5, "could_see": ""}
    results = results_of(*scores_of({"x": [1.0] * 4}, **facts))
    rows = scores_of({"acquisition": [1.0] * 4, "eyes": [0.5] * 4, "other": [0.5] * 4}, **facts)
    failed = scores_of({"muscle": [np.nan] * 4}, error="too slow")
    (found,) = comparisons(results, {"controls": results_of(*rows, *failed)})
    assert verdict(found)[0].startswith("Warning: the acquisition control")
    assert "muscle could not run" in found.caveats()[-1]


def test_the_best_of_several_pretrained_rows_is_said_to_be_flattered():
    scores = {"a:pretrained": [0.8, 0.9], "b:pretrained": [0.7, 0.8], "a:scratch": [0.6, 0.7]}
    rows = [
        row | {"kind": "pretrained" if "pre" in row["model"] else "network"}
        for seed in range(3)
        for row in scores_of(scores, seed=seed)
    ]
    assert "best of 2 pretrained rows" in " ".join(verdict(comparisons(results_of(*rows))[0]))


STRETCHES = st.lists(st.tuples(st.floats(0.2, 200), st.floats(0.2, 700)), max_size=6)


@given(STRETCHES, STRETCHES)
def test_event_scores_equal_timescorings(one, other):
    true, found = (np.cumsum(each).reshape(-1, 2).tolist() for each in (one, other))
    theirs = EventScoring(*(Annotation(each, 1, 6000) for each in (true, found)))
    ours = event_scores([event_counts(map(tuple, true), map(tuple, found))], 6000)
    expected = [theirs.sensitivity, theirs.precision, theirs.f1, theirs.fpRate]
    np.testing.assert_allclose(list(ours.values()), expected)
