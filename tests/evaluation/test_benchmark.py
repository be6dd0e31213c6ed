import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.data.cutting import cut_trials
from neurofm.data.selection import select
from neurofm.data.simulator.imagery import simulate_imagery
from neurofm.data.store.reader import Store
from neurofm.data.tasks import load_task
from neurofm.data.trials import find_trials
from neurofm.decoders.model import load_model
from neurofm.errors import InputError
from neurofm.evaluation.contenders import load_models
from neurofm.evaluation.protocols import PROTOCOLS, make_folds
from neurofm.results.table import read_results
from neurofm.settings import resolve
from neurofm.training.estimators import make_estimator
from tests.support import SMALL

CONTRACT = (
    "dataset task model protocol target_data subject session seed "
    "metric score n_train n_test fit_seconds"
)


@pytest.mark.parametrize(
    ("protocol", "task", "expected"),
    [
        ("cross-subject", "left-right-all", {"ts-lr": 0.706, "csp-lda": 0.625}),
        ("within-session", "left-right", {"ts-lr": 0.728, "csp-lda": 0.682}),
    ],
)
def test_the_baselines_reach_the_reference_scores(physionet, tmp_path, protocol, task, expected):
    results = neurofm.benchmark(
        models="ts-lr,csp-lda", data=physionet, task=task, protocol=protocol, out=tmp_path
    )
    assert results.groupby("model")["score"].mean().to_dict() == pytest.approx(expected, abs=0.02)
    assert len(results) == 10


def test_on_the_simulator_the_network_learns_and_with_shuffled_labels_it_cannot(tmp_path):
    simulate_imagery(tmp_path / "files", seed=7)
    shards = neurofm.prepare(tmp_path / "files", out=tmp_path / "shards")
    seen = ["sim01", "sim02", "sim03"]
    run = neurofm.pretrain(
        model="neurogpt-tiny", data=shards, subjects=seen, steps=50, out=tmp_path / "run"
    )
    model = load_model(run, {"finetuning.steps": 400})
    trials = find_trials(select([Store(shards)]), load_task("left-right"))
    X, y = cut_trials(trials, model.for_trials(trials).config.recipe), trials.table["y"].to_numpy()
    test = trials.table["subject"].isin(["sim05", "sim06"]).to_numpy()

    def auc(labels):
        decoder = make_estimator(model, seed=0).fit(X[~test], labels[~test])
        return roc_auc_score(labels[test], decoder.decision_function(X[test]))

    scores = {"true": auc(y), "shuffled": auc(np.random.default_rng(0).permutation(y))}
    print(scores)
    assert scores["true"] > 0.8
    assert abs(scores["shuffled"] - 0.5) < 0.12  # 160 trials give chance an s.d. of 0.046


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_folds_score_each_trial_once_and_never_train_on_it(simulated, protocol):
    trials = find_trials(select([Store(simulated)]), load_task("left-right"))
    table, folds = trials.table, make_folds(protocol, trials, ["sim02", "sim03"], seed=42)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(24, 72))
    for fold in folds:
        train, test = (
            {*map(tuple, table.loc[rows, ["subject", "session"]].to_numpy())} for rows in fold
        )
        people = [{subject for subject, _ in side} for side in (train, test)]
        assert not set(fold.train) & set(fold.test)
        assert {
            "within-session": train == test and len(test) == 1,
            "cross-session": people[0] == people[1] and not train & test,
            "cross-subject": people[0] == {"sim01", "sim02", "sim03"} - people[1],
        }[protocol]


def test_rows_for_each_strategy_seed_and_scratch(pretrained, simulated, tmp_path, cli):
    printed = cli(
        *(
            "benchmark",
            "--models",
            f"{pretrained},ts-lr",
            "--data",
            simulated,
            "--task",
            "left-right",
        ),
        *(
            "--strategy",
            "linear,encoder-gpt",
            "--scratch",
            "--test-subjects",
            "sim03",
            "--seeds",
            2,
        ),
        *("--finetuning.steps", 2, "--out", tmp_path / "a"),
    )
    results = read_results(tmp_path / "a/results.csv")
    assert list(results)[:13] == CONTRACT.split()
    names = [
        f"neurogpt-tiny:{start}:{how}"
        for how in ("linear", "encoder-gpt")
        for start in ("pretrained", "scratch")
    ]
    assert results["model"].unique().tolist() == [*names, "ts-lr"]
    assert len(results) == 5 * 2 * 2
    assert {*map(tuple, results[["subject", "n_train", "n_test"]].to_numpy())} == {
        ("sim03", 48, 12)
    }
    assert all(word in printed for word in (*names, "chance", "0.500", "simulated"))

    cli("benchmark", "--config", tmp_path / "a/config.yaml", "--out", tmp_path / "b")
    again = read_results(tmp_path / "b/results.csv")
    pd.testing.assert_frame_equal(
        again.drop(columns="fit_seconds"), results.drop(columns="fit_seconds")
    )


def test_jobs_do_not_change_the_scores(simulated, tmp_path):
    one, two = (
        neurofm.benchmark(
            models="csp-lda",
            data=simulated,
            task="left-right",
            protocol=list(PROTOCOLS),
            jobs=n,
            out=tmp_path / str(n),
        )
        for n in (1, 2)
    )
    assert one["score"].tolist() == two["score"].tolist()


def test_a_seen_subject_is_refused_unless_allowed_and_then_marked(
    pretrained, simulated, tmp_path, cli, refused
):
    words = [
        "benchmark",
        "--models",
        pretrained,
        "--scratch",
        "--data",
        simulated,
        "--task=left-right",
        "--out",
        tmp_path / "b",
    ]
    message = refused(*words)
    assert "has seen sim01 of simulated" in message
    assert "--test-subjects sim02,sim03" in message
    assert not (tmp_path / "b").exists()

    assert "has seen this subject" in cli(*words, "--allow-seen")
    marked = read_results(tmp_path / "b/results.csv").query("subject_seen")
    assert {*zip(marked["model"], marked["subject"], strict=True)} == {
        ("neurogpt-tiny:pretrained", "sim01")
    }
    assert "has seen this subject" in (tmp_path / "b/report.html").read_text()


@pytest.mark.parametrize("disguise", ["name", "ids", "other session"])
def test_a_seen_subject_is_known_in_disguise(pretrained, simulated_files, tmp_path, disguise):
    source = shutil.copytree(simulated_files, tmp_path / "renamed")
    manifest = source / "manifest.csv"
    if disguise == "ids":
        manifest.write_text(manifest.read_text().replace(",sim0", ",p").replace("simulator-0", "x"))
    if disguise == "other session":
        for session in (1, 2):
            shutil.copy(
                source / f"sim02_session{session}.edf", source / f"sim01_session{session}.edf"
            )
    shards = neurofm.prepare(source, out=tmp_path / "shards", name="fresh")
    with pytest.raises(InputError, match=r"has seen (sim01|p1) of fresh"):
        neurofm.benchmark(models=[pretrained], data=shards, task="left-right", out=tmp_path / "b")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subjects": "S001"}, "it has only one subject"),
        ({"protocol": "cross-session"}, "S001 has only one session"),
        ({"protocol": "cross-subjects"}, "Did you mean 'cross-subject'"),
        ({"test_subjects": "S01"}, "Did you mean 'S001'"),
        ({"models": ["ts-lr", "ts-lr"]}, "Two models are named ts-lr"),
        ({"overrides": {"finetuning.steps": 1}}, "None of the models has the key 'finetuning'"),
        ({"models": [SMALL], "strategy": "all"}, "'encoder', 'encoder-gpt' or 'linear'"),
        (
            {"task": {"base": "left-right", "classes": {"a": "rest", "b": "feet"}}},
            "no training trial of 'b'",
        ),
    ],
)
def test_what_cannot_run_is_refused_before_any_training(physionet, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        neurofm.benchmark(
            **{"models": "ts-lr", "task": "left-right", **arguments},
            data=physionet,
            out=tmp_path / "b",
        )
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize("protocol", ["within-session", "cross-subject"])
def test_no_fold_trains_on_a_copy_of_what_it_scores(simulated, tmp_path, protocol, caplog):
    stores = [Store(simulated), Store(shutil.copytree(simulated, tmp_path / "copy"))]
    trials = find_trials(select(stores), load_task("left-right"))
    if protocol == "cross-subject":
        trials.table.loc[72:, "subject"] += " again"
    for train, test in make_folds(protocol, trials, ["sim02"], seed=42):
        assert not set(train % 72) & set(test % 72)
    assert "Signals occur twice" in caplog.text


def test_a_networks_config_leaves_the_baselines_recipe_alone():
    network, baseline = load_models([SMALL, "ts-lr"], resolve("model", "neurogpt-tiny"), False)
    assert baseline == load_model("ts-lr")
    assert network.config.network.n_chunks == 8


def test_ssvep_chance_is_the_sessions_and_not_the_folds(real_data, tmp_path):
    shards = neurofm.prepare(real_data / "kalunga2016", out=tmp_path / "s", limit=1)
    task = real_data.parent / "tasks/kalunga-ssvep.yaml"
    results = neurofm.benchmark(
        models="ts-lr", data=shards, task=task, protocol="within-session", out=tmp_path / "b"
    )
    assert results[["metric", "chance"]].to_numpy().tolist() == [["accuracy", 0.25]]
