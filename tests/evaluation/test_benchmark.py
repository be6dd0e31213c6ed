import shutil

import numpy as np
import pandas as pd
import pytest

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import resolve
from neurofm.errors import InputError
from neurofm.evaluation.candidates import candidates, load_models
from neurofm.reporting.sections import sections
from neurofm.results.metrics import roc_auc
from neurofm.results.tables import read_table, read_tables
from tests.support import SMALL, SMALL_CONV, Fitting, noise, recording, store_of, trials_of

pytestmark = pytest.mark.usefixtures("no_figures")

CONTRACT = (
    "dataset task model protocol target_data subject session seed "
    "metric score n_train n_test fit_seconds"
)


@pytest.mark.slow
def test_on_the_simulator_the_network_learns_and_with_shuffled_labels_it_cannot(tmp_path):
    neurofm.simulate(out=tmp_path / "files", seed=7)
    shards = neurofm.prepare(tmp_path / "files", out=tmp_path / "shards")
    seen = ["sim01", "sim02", "sim03"]
    run = neurofm.pretrain(
        model="neurogpt-tiny", data=shards, subjects=seen, steps=50, out=tmp_path / "run"
    )
    fitting = Fitting(run, trials_of(shards, "left-right"), {"finetuning.steps": 400})
    y, test = fitting.y, fitting.trials.table["subject"].isin(["sim05", "sim06"]).to_numpy()

    def auc(labels):
        return roc_auc(labels[test], fitting.fit(~test, y=labels).decide(fitting.X[test]).scores)

    scores = {"true": auc(y), "shuffled": auc(np.random.default_rng(0).permutation(y))}
    print(scores)
    assert scores["true"] > 0.8
    assert abs(scores["shuffled"] - 0.5) < 0.12  # 160 trials give chance an s.d. of 0.046


@pytest.mark.slow
def test_rows_for_each_strategy_seed_and_scratch(pretrained, simulated, tmp_path, cli):
    printed = cli(
        "benchmark",
        "--models",
        f"{pretrained},ts-lr",
        "--data",
        simulated,
        "--task",
        "left-right",
        "--strategy",
        "linear,encoder-gpt",
        "--scratch",
        "--test-subjects",
        "sim03",
        "--seeds",
        2,
        "--finetuning.steps",
        2,
        "--out",
        tmp_path / "a",
    )
    results = read_table(tmp_path / "a/results.csv")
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
    again = read_table(tmp_path / "b/results.csv")
    pd.testing.assert_frame_equal(
        *(each.drop(columns=["fit_seconds", "predict_seconds"]) for each in (again, results))
    )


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
    marked = read_table(tmp_path / "b/results.csv").query("subject_seen")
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
    with pytest.raises(InputError, match=r"has seen (sim01|p1|sim01, sim02) of fresh"):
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
        ({"models": [SMALL], "strategy": "all"}, "Choose from: encoder, encoder-gpt"),
        ({"protocol": "first-sessions"}, "S001 has only one session"),
        (
            {"protocol": "within-session:30"},
            "need 30 trials of each class, and subject S001 has 22",
        ),
        ({"protocol": "cross-subject:6"}, "5 scored subjects do not make 6 folds"),
        ({"protocol": "cross-session:2"}, "takes no number"),
        ({"protocol": "predefined"}, "split is eval or test"),
        ({"protocol": "cross-dataset"}, "it is the only data set"),
        ({"target_data": "labeled"}, "Did you mean 'labelled'"),
        ({"target_data": "both", "calibration": 45}, "too few to calibrate with 45"),
        ({"calibration": 5}, "need --target-data labelled"),
        ({"train_subjects": 5}, "a fold trains on 4 subjects"),
        ({"models": "cca"}, "cca is for ssvep tasks"),
        ({"energy": "France"}, "three-letter code"),
        ({"job_index": 1}, "must be below --job-count"),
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


def test_a_networks_config_leaves_the_baselines_recipe_alone():
    network, baseline = load_models([SMALL, "ts-lr"], resolve("model", "neurogpt-tiny"), False)
    assert baseline == load_spec("ts-lr")
    assert network.config.network.n_chunks == 8


def test_a_key_goes_only_to_the_models_that_have_its_step():
    changes = {"pipeline.csp.n_filters": 4, "network.width": 8}
    csp, other, conv, gpt = load_models(
        ["csp-lda", "ts-lr", "simpleconv", "neurogpt"], changes, False
    )
    assert (csp.config.pipeline["csp"]["n_filters"], conv.config.network.width) == (4, 8)
    assert [other, gpt] == [load_spec("ts-lr"), load_spec("neurogpt")]


@pytest.mark.slow
def test_a_users_own_pipeline_and_module_join_from_yaml_files(simulated, tmp_path, cli, refused):
    (tmp_path / "forest.yaml").write_text(
        "pipeline:\n  estimator: {type: tests.own_model:forest, options: {n_trees: 20}}"
    )
    (tmp_path / "net.yaml").write_text(
        "network: {type: tests.own_model:Logits}\nbands: task\nfinetuning: {steps: 100, lr: 0.02}"
    )
    (tmp_path / "mine.yaml").write_text(
        "models: [forest.yaml, net.yaml]\ntask: left-right\nseeds: 2"
    )
    words = ["--data", simulated, "--out", tmp_path / "out"]
    cli("benchmark", "--config", tmp_path / "mine.yaml", "--test-subjects", "sim01", *words)
    scores = read_table(tmp_path / "out/results.csv").groupby("model")["score"].mean()
    assert (scores[["forest", "net"]] > 0.7).all()
    chances = (
        read_table(tmp_path / "out/predictions.csv").groupby(["model", "seed"])["p_left_hand"].sum()
    )
    assert chances.nunique() == 4
    assert "not saved" in refused(
        "finetune", "--model", tmp_path / "forest.yaml", "--task", "left-right", *words
    )


@pytest.mark.slow
def test_pretraining_in_a_fold_sees_only_the_subjects_whom_it_does_not_score(simulated, tmp_path):
    results = neurofm.benchmark(
        models=[SMALL],
        data=simulated,
        task="left-right",
        pretrain=True,
        scratch=True,
        protocol="cross-subject,cross-session",
        test_subjects="sim01,sim02",
        out=tmp_path,
    )
    assert results.groupby("kind")["model"].first().tolist() == [
        "neurogpt-tiny:scratch",
        "neurogpt-tiny:pretrained",
    ]
    seen = [
        neurofm.inspect(run)["seen"]["subjects"]["simulator-0"]
        for run in tmp_path.glob("fits/pretrain-*/")
    ]
    assert sorted(seen) == [["sim01", "sim03"], ["sim02", "sim03"]]
    chances = read_table(tmp_path / "predictions.csv").groupby("model")["p_left_hand"].sum()
    assert chances.nunique() == 2


def test_calibration_together_and_afterwards(simulated, tmp_path):
    results = neurofm.benchmark(
        models=[SMALL_CONV, "mdm"],
        data=simulated,
        task="left-right",
        target_data="labelled",
        transfer="together,finetune",
        protocol="cross-subject:2",
        test_subjects="sim01,sim02",
        out=tmp_path,
    )
    assert {*results["session"], *results["n_train"], *results["target_data"]} == {
        "2",
        60,
        "labelled",
    }
    chances = (
        read_table(tmp_path / "predictions.csv").groupby(["model", "protocol"])["p_left_hand"].sum()
    )
    assert chances["mdm"].nunique() == 1
    assert chances["simpleconv"].nunique() == 2


def test_cross_dataset_and_learning_curves(two_labs, tmp_path):
    results = neurofm.benchmark(
        models="ts-lr",
        data=two_labs,
        task="left-right",
        protocol="cross-dataset",
        trials_per_class="3,12",
        train_subjects=[1, 2],
        out=tmp_path,
    )
    assert results.groupby("dataset")[["n_train", "n_channels"]].first().to_numpy().tolist() == [
        [48, 8],
        [72, 8],
    ]
    assert results["score"].mean() > 0.7
    sizes = (
        read_table(tmp_path / "learning.csv")
        .groupby(["limit", "size"])["n_train"]
        .unique()
        .map(list)
    )
    assert sizes.tolist() == [[24], [48], [6], [24]]
    titles = [item.title for part in sections(read_tables([tmp_path])) for item in part.items]
    assert sum(title.startswith("Learning curve") for title in titles) == 4


def test_one_label_a_subject_is_scored_by_window_and_by_recording(real_data, tmp_path):
    """eegmat stands in for TUAB: each of its recordings becomes a patient."""
    lines = ["path,subject,label,split"] + [
        f"{real_data}/eegmat/Subject0{n}_{k}.edf,p{n}{k},"
        f"{('normal', 'abnormal')[k - 1]},{'eval' if n > 1 else 'train'}"
        for n in range(4)
        for k in (1, 2)
    ]
    (tmp_path / "manifest.csv").write_text("\n".join(lines))
    shards = neurofm.prepare(tmp_path / "manifest.csv", out=tmp_path.with_name("clinic"))
    results = neurofm.benchmark(
        models="ts-svm", data=shards, task="tuab", protocol="predefined", out=tmp_path / "b"
    )
    assert (results["subject"].tolist(), {*results["metric"]}) == (
        ["p21", "p22", "p31", "p32"],
        {"accuracy"},
    )
    recordings, windows = (
        read_table(tmp_path / f"b/{name}.csv") for name in ("recordings", "predictions")
    )
    np.testing.assert_allclose(
        recordings["p_abnormal"], windows.groupby("path")["p_abnormal"].mean()
    )
    expected = roc_auc(
        (recordings["label"] == "abnormal").to_numpy(int),
        recordings[["p_normal", "p_abnormal"]].to_numpy(),
    )
    assert {*results["recording_roc_auc"]} == {expected}
    assert not {"kappa", "balanced_accuracy", "itr"} & {*results}  # a subject has one class


def test_chance_counts_subjects_as_the_score_does(tmp_path):
    people = [("normal", 2), ("normal", 2), ("normal", 2), ("abnormal", 12)] * 2
    store_of(
        tmp_path / "shards",
        *(
            recording(noise(3, 1000 * n, k), path=str(k), subject=str(k), label=label)
            for k, (label, n) in enumerate(people)
        ),
    )
    results = neurofm.benchmark(models="mdm", data=tmp_path / "shards", task="tuab", out=tmp_path)
    assert {*results["chance"]} == {0.75}


def test_naming_the_commoner_class_transfers_no_information(real_trials, tmp_path):
    shards, task = real_trials("muse-p300")
    dummy = {"pipeline": {"estimator": {"type": "sklearn.dummy:DummyClassifier"}}}
    results = neurofm.benchmark(
        models=[dummy], data=shards, task=task, protocol="first-trials", subjects="2", out=tmp_path
    )
    assert (results["accuracy"] > 0.8).all()
    assert {*results["itr"]} == {0}


@pytest.mark.slow
def test_the_swap_shows_what_causal_filters_do_to_a_model_trained_without(real_trials, tmp_path):
    shards, task = real_trials("thielen2021")
    common = {"data": shards, "task": task, "subjects": "01"}
    protocols = "replay:1,replay-swap:1"
    results = neurofm.benchmark(models="cvep-lda", protocol=protocols, out=tmp_path, **common)
    replayed, swapped = results["score"]
    assert replayed > 0.9 > 0.2 > swapped
    run = neurofm.finetune(model="cvep-lda", out=tmp_path / "run", **common)
    with pytest.raises(InputError, match=r"Run finetune again with --recipe\.filter causal"):
        neurofm.predict(run, shards, causal=True)


def test_two_data_sets_of_one_name_are_not_merged(tmp_path):
    for seed in (0, 1):
        store_of(tmp_path / str(seed), recording(noise(3, 1000, seed)))
    with pytest.raises(InputError, match=r"both hold subject 01, .* its own --name"):
        neurofm.benchmark(
            models="mdm", data=[tmp_path / "0", tmp_path / "1"], task="left-right", out=tmp_path
        )


def test_published_weights_count_as_pretraining():
    network = {"type": "braindecode", "name": "Labram", "weights": "hf:some/where"}
    listed = load_models([{"name": "m", "network": network}], {}, False)
    rows = candidates(listed, ["linear", "encoder"], scratch=True)
    assert {name: each.model.config.network.weights for name, each in rows.items()} == {
        "m:pretrained:linear": "hf:some/where",
        "m:scratch:linear": None,
        "m:pretrained:encoder": "hf:some/where",
        "m:scratch:encoder": None,
    }


@pytest.mark.parametrize("models", ["[m.yaml]", "mdm,m.yaml", "[{base: m.yaml}]"])
def test_a_runs_config_cannot_reach_code_through_another_file(
    models, tmp_path, monkeypatch, refused
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results.csv").touch()
    (tmp_path / "m.yaml").write_text("pipeline: {estimator: {type: 'theirs:Model'}}")
    (tmp_path / "config.yaml").write_text(f"models: {models}")
    assert "names the code theirs:Model" in refused("benchmark", "--config", "config.yaml")


def test_a_point_of_a_curve_that_fails_is_reported(simulated, tmp_path, caplog):
    neurofm.benchmark(
        models="csp-svm", data=simulated, task="left-right", trials_per_class=[1], out=tmp_path
    )
    assert "csp-svm failed at 1 trials per class" in caplog.text


def test_a_supervised_network_is_never_scored_only_as_frozen_random_weights(pretrained):
    rows = candidates(load_models([pretrained, "simpleconv"], {}, False), ["linear"], False)
    assert list(rows) == ["neurogpt-tiny:pretrained:linear", "simpleconv"]


def test_a_fold_is_pretrained_on_the_labels_of_those_whom_it_does_not_score(simulated, tmp_path):
    model = SMALL_CONV | {"pretraining": {"objective": "supervised", "steps": 2}}
    options = {"protocol": "cross-subject", "pretrain": True, "strategy": ["zero-shot", "probe"]}
    results = neurofm.benchmark(
        models=[model], data=simulated, task="left-right", out=tmp_path, **options
    )
    assert results["score"].notna().all()
    assert results["model"].nunique() == 2
    seen = [neurofm.inspect(run)["seen"]["subjects"] for run in tmp_path.glob("fits/pretrain-*/")]
    assert [str(each).count("sim0") for each in seen] == [2, 2, 2]
