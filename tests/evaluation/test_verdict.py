"""Controls, baselines at full strength, new kinds of task, suites and `explain`. All simulated."""

import mne
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.stats import pearsonr
from sklearn import metrics

import neurofm
from neurofm.config.settings import presets, resolve
from neurofm.errors import InputError
from neurofm.inference.occlusion import _sampled
from neurofm.results.summary import comparisons
from neurofm.results.tables import read_tables
from neurofm.results.verdict import verdict
from neurofm.signal.tasks import load_task
from tests.support import SMALL_CONV, TEN_TWENTY, recording, store_of, trials_of

TASK = {"name": "t", "paradigm": "motor-imagery", "classes": {"a": "a", "b": "b"}, "window": [0, 2]}
SEIZURES = {"name": "s", "paradigm": "intervals", "classes": {"ictal": "seiz"}, "default": "calm"}
AGE = {
    "name": "age",
    "paradigm": "recording",
    "target": "age",
    "regression": True,
    "window": [0, 2],
}
RATE = 128


def white(seconds, seed):
    return np.random.default_rng(seed).normal(0, 10, (19, seconds * RATE)).astype("f4")


def wave(hertz, n_samples, size):
    return size * np.sin(2 * np.pi * hertz * np.arange(n_samples) / RATE)


def person(samples, number, **fields):
    return recording(samples, RATE, subject=str(number), path=f"{number}.edf", mains=50, **fields)


def planted(folder, channel, hertz, size, corpus="lab", seed=0):
    """Four subjects, whose class b has a wave on one channel, from 1 to 1.5 s."""
    people = []
    for number in range(4):
        samples = white(125, [seed, number])
        events = [(RATE * (2 + 3 * k), 0, "ab"[k % 2]) for k in range(40)]
        for onset, _, _ in events[1::2]:
            samples[TEN_TWENTY.index(channel), onset + RATE :][: RATE // 2] += wave(hertz, 64, size)
        people.append(person(samples, number, events=events, corpus=corpus, dataset=corpus))
    store_of(folder, *people)
    return folder


def lines_of(folder):
    tables = read_tables([folder])
    return verdict(comparisons(tables["results"], tables)[0])


def control_scores(folder):
    return read_tables([folder])["controls"].groupby("model")["score"].mean()


@pytest.fixture(scope="module")
def rhythm(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("rhythm"), "C3", 24, 20)


@pytest.fixture(scope="module")
def ages(tmp_path_factory):
    """The older, the weaker the alpha rhythm. The sex decides only a recording's length."""
    people = []
    for number, age in enumerate(range(20, 80, 5)):
        samples = white(20 + 10 * (number % 2), number)
        samples[17] += wave(10, samples.shape[1], 40 * np.exp(-age / 40))
        people.append(person(samples, number, meta={"age": f"{age},0", "sex": "FM"[number % 2]}))
    store_of(folder := tmp_path_factory.mktemp("ages"), *people)
    return folder


@pytest.fixture(scope="module")
def seizures(tmp_path_factory):
    """Three subjects have a seizure from 105 to 142 s, and the fourth has none."""
    people = []
    for number in range(4):
        samples, events = white(300, number), [(105 * RATE, 37 * RATE, "seiz")] * (number < 3)
        samples[8, 105 * RATE : 142 * RATE] += wave(5, 37 * RATE, 80 * (number < 3))
        people.append(person(samples, number, events=events))
    store_of(folder := tmp_path_factory.mktemp("seizures"), *people)
    return folder


@pytest.mark.parametrize(("band", "reach"), [([0.5, 30], "could see"), ([8, 30], "could not see")])
def test_a_planted_blink_is_found_by_the_eyes(tmp_path, cli, band, reach):
    shards, out = planted(tmp_path / "shards", "Fp1", 1, 100), tmp_path / "out"
    (tmp_path / "t.yaml").write_text(yaml.safe_dump(TASK | {"band": band}))
    shown = cli(
        "benchmark", "--models=ts-lr", "--data", shards, "--task", tmp_path / "t.yaml", "--out", out
    )
    assert control_scores(out)["eyes"] > 0.99
    assert lines_of(out)[0].startswith("Warning: the eyes control")
    assert f"ts-lr {reach}" in lines_of(out)[0]
    for text in (shown, (out / "report.html").read_text("utf-8")):
        assert "control: eyes" in text
        assert "Warning: the eyes control" in text
    results, controls = (pd.read_csv(out / f"{name}.csv") for name in ("results", "controls"))
    assert list(controls) == list(results)
    assert set(controls["folds"]) == set(results["folds"])
    assert set(results["model"]) == {"ts-lr"}


@pytest.mark.usefixtures("no_figures")
def test_planted_muscle_is_found_and_a_brain_rhythm_raises_no_warning(rhythm, tmp_path):
    for name, shards in (("jaw", planted(tmp_path / "s", "T7", 45, 30)), ("brain", rhythm)):
        neurofm.benchmark(models="ts-lr", data=shards, task=TASK, out=tmp_path / name)
    assert lines_of(tmp_path / "jaw")[0].startswith("Warning: the muscle control")
    assert lines_of(tmp_path / "brain")[0].startswith("ts-lr has the best")
    assert control_scores(tmp_path / "brain").between(0.35, 0.65).all()
    neurofm.benchmark(models="ts-lr", data=rhythm, task=TASK, out=tmp_path / "no", no_controls=True)
    assert not (tmp_path / "no/controls.csv").exists()


@pytest.mark.usefixtures("no_figures")
def test_a_label_that_the_length_gives_away(ages, tmp_path):
    task = {"paradigm": "recording", "target": "sex", "window": [0, 2]}
    neurofm.benchmark(
        models="ts-lr", data=ages, task=task, protocol="cross-subject:3", out=tmp_path
    )
    assert control_scores(tmp_path)["acquisition"] == 1
    assert lines_of(tmp_path)[0].startswith("Warning: the acquisition control")
    assert "ts-lr could not see" in lines_of(tmp_path)[0]
    with pytest.raises(InputError, match=r"No recording has a value for 'sx'.*sex"):
        trials_of(ages, task | {"target": "sx"})
    with pytest.raises(InputError, match="not a number"):
        trials_of(ages, task | {"regression": True})


@pytest.mark.usefixtures("no_figures")
def test_a_regression_by_pipelines_and_networks(ages, tmp_path):
    network = SMALL_CONV | {
        "finetuning": {"steps": 150, "lr": 0.01, "subject_weight": 0, "mixup": False}
    }
    network["alignment"] = {"method": None, "zscore": False, "batch_norm": False}
    network["recipe"] = {"channels": ["O1"]}
    models = ["ts-ridge", "logvar-lda", "csp-lda", network]
    results = neurofm.benchmark(
        models=models, data=ages, task=AGE, protocol="cross-subject:3", out=tmp_path
    )
    assert set(results["metric"]) == {"pearson_r"}
    assert "csp needs classes" in results.query("model == 'csp-lda'")["error"].iloc[0]
    for name, rows in read_tables([tmp_path])["recordings"].groupby("model"):
        own, truth = results[results["model"] == name], rows["label"].astype(float)
        guess = rows["prediction"].astype(float)
        assert own["score"].mean() == pytest.approx(pearsonr(truth, guess).statistic)
        assert own["score"].mean() > 0.8
        assert own["recording_mae"].iloc[0] == pytest.approx(
            metrics.mean_absolute_error(truth, guess)
        )

    for number, model in enumerate(["ts-ridge", network]):
        saved = neurofm.finetune(model=model, data=ages, task=AGE, out=tmp_path / str(number))
        found = neurofm.predict(saved, first_raw(ages))["prediction"]
        assert 10 < found.mean() < 35  # of someone who is 20


def first_raw(shards):
    first = trials_of(shards, AGE).items[0].recording()
    info = mne.create_info(list(TEN_TWENTY), RATE, "eeg")
    return mne.io.RawArray(1e-6 * first.read(0, first.info.n_samples), info, verbose="error")


def test_intervals_are_tiled_or_labelled_by_overlap(seizures, tmp_path):
    table = trials_of(seizures, SEIZURES).table
    assert len(table) == 4 * 30
    assert (table.query("y == 1 and subject == '0'")["onset"] / RATE).tolist() == [
        100,
        110,
        120,
        130,
        140,
    ]

    events = [
        (RATE * at, RATE * n, name) for at, n, name in [(3, 25, "a"), (28, 9, "b"), (40, 10, "b")]
    ]
    store_of(tmp_path, person(white(60, 0), 0, events=events))
    table = trials_of(tmp_path, {"paradigm": "intervals", "window": [0, 10]}).table
    assert list(zip(table["onset"] / RATE, table["y"], strict=True)) == [(3, 0), (13, 0), (40, 1)]
    assert table["unit"].tolist() == [0, 0, 1]


@pytest.mark.usefixtures("no_figures")
def test_seizures_get_pooled_and_event_scores(seizures, tmp_path):
    results = neurofm.benchmark(models="logvar-lda", data=seizures, task=SEIZURES, out=tmp_path)
    assert results["score"].isna().tolist() == [False, False, False, True]
    rows, first = read_tables([tmp_path])["predictions"], results.iloc[0]
    truth = rows["label"] == "ictal"
    assert first["window_auc_pr"] == pytest.approx(
        metrics.average_precision_score(truth, rows["p_ictal"])
    )
    f1 = metrics.f1_score(rows["label"], rows["prediction"], average="weighted")
    assert first["window_weighted_f1"] == pytest.approx(f1)
    assert (first["event_sensitivity"], first["false_alarms_per_day"]) == (1, 0)
    assert "on 3 subjects" in " ".join(lines_of(tmp_path))


@pytest.mark.usefixtures("no_figures")
def test_a_model_with_others_labels_meets_a_classical_one_with_the_same(rhythm, tmp_path):
    elsewhere = planted(tmp_path / "other", "C3", 24, 20, corpus="other", seed=1)
    model = SMALL_CONV | {"finetuning": {"steps": 40, "lr": 0.02}}
    neurofm.finetune(model=model, data=elsewhere, task=TASK, out=tmp_path / "run")
    options = {"strategy": "zero-shot", "protocol": "first-trials", "out": tmp_path / "out"}
    neurofm.benchmark(models=[tmp_path / "run", "ts-lr"], data=rhythm, task=TASK, **options)
    same = read_tables([tmp_path / "out"])["controls"].query("model.str.startswith('ts-lr-cv on')")
    assert set(same["n_train"]) == {160}
    assert same["score"].mean() > 0.9
    assert any(
        "other people's labels" in x and "ts-lr-cv on" in x for x in lines_of(tmp_path / "out")
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_scratch_chooses_its_rate_and_steps_on_validation_subjects(pretrained, simulated, tmp_path):
    options = {"protocol": "held-out", "test_subjects": "sim03", "tune_scratch": True}
    results = neurofm.benchmark(
        models=[pretrained], data=simulated, task="left-right", out=tmp_path, **options
    )
    search = read_tables([tmp_path])["search"]
    assert search["model"].str.endswith(":scratch").tolist() == [True] * 9
    assert search["score"][search["best"]].item() == search["score"].max()
    assert (
        results["chosen"].str.fullmatch(r"lr=\S+ steps=[248]").tolist() == [False] * 2 + [True] * 2
    )


@pytest.mark.usefixtures("no_figures")
def test_a_learning_curve_has_intervals_tests_and_a_line_in_the_verdict(rhythm, tmp_path):
    options = {"trials_per_class": [3, 20], "no_controls": True, "out": tmp_path}
    neurofm.benchmark(models=["ts-lr", "mdm"], data=rhythm, task=TASK, **options)
    assert lines_of(tmp_path)[-1].startswith("With 3 trials per class, ")
    text = neurofm.report([tmp_path], out=tmp_path / "tables.md").read_text("utf-8")
    assert " ± " in text.partition("Scores by trials per class")[2]
    assert "| 20: " in text.partition("Planned tests by trials per class")[2]


def test_a_suite_gives_one_table_and_reruns_from_its_config(rhythm, ages, seizures, tmp_path, cli):
    entries = [
        {"data": str(rhythm), "task": TASK, "protocol": "held-out", "test-subjects": [2, 3]},
        {"data": str(ages), "task": AGE, "protocol": "cross-subject:3"},
        {"data": str(seizures), "task": SEIZURES, "no_controls": True},
    ]
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump({"tasks": entries}))
    out = tmp_path / "out"
    shown = cli(
        "benchmark", "--suite", tmp_path / "suite.yaml", "--models=ts-lr,logvar-lda", "--out", out
    )
    summary = pd.read_csv(out / "summary.csv", index_col="model")
    assert list(summary) == ["lab / t", "lab / age", "lab / s", "mean_rank"]
    assert summary["mean_rank"].tolist() == pytest.approx(
        summary.iloc[:, :3].rank(ascending=False).mean(axis=1).tolist()
    )
    texts = [
        neurofm.report([out], out=tmp_path / f"r.{e}").read_text("utf-8") for e in ("md", "tex")
    ]
    for text in (shown, (out / "report.html").read_text("utf-8"), *texts):
        assert "Over 3 tasks, the best mean rank" in text
    assert "fits are done already" in cli("benchmark", "--config", out / "config.yaml")
    with pytest.raises(InputError, match=r"entry 1 has no key 'protocl'.*protocol"):
        neurofm.benchmark(suite={"tasks": [entries[0] | {"protocl": 1}]}, models="mdm", out=out)


@pytest.mark.parametrize("name", presets("suite"))
@pytest.mark.usefixtures("no_figures")
def test_a_suites_tasks_load_and_its_absent_data_is_named(name, tmp_path, caplog):
    entries = resolve("suite", name)["tasks"]
    tasks = [(entry["data"], load_task(entry["task"]).name) for entry in entries]
    assert len(set(tasks)) == len(tasks)
    with pytest.raises(InputError, match="None of the shards"):
        neurofm.benchmark(suite=name, models="mdm", data=tmp_path, out=tmp_path / "out")
    assert "no folder eegmmidb" in caplog.text


@pytest.mark.parametrize("kind", ["ts-lr", "network"])
def test_explain_finds_a_planted_channel_band_and_time(rhythm, tmp_path, cli, kind):
    network = SMALL_CONV | {"network": {"width": 12}, "finetuning": {"steps": 150, "lr": 0.01}}
    model = network if kind == "network" else kind
    saved = neurofm.finetune(
        model=model, data=rhythm, task=TASK, subjects="0,1,2", out=tmp_path / "m"
    )
    costs = neurofm.explain(saved, data=rhythm, subjects="3", out=tmp_path / "costs.png")
    worst = costs.loc[costs.groupby("kind")["cost"].idxmax()].set_index("kind")
    assert worst["name"][["channel", "band"]].tolist() == ["C3", "20 to 30 Hz"]
    assert 0.95 < worst["start"]["time"] < worst["stop"]["time"] < 1.55
    assert (tmp_path / "costs.png").stat().st_size > 10_000
    if kind == "ts-lr":
        assert "C3" in cli("explain", saved, "--data", rhythm, "--out", tmp_path / "costs.html")


@pytest.mark.usefixtures("no_figures")
def test_chance_over_intervals_names_one_class_for_everyone(tmp_path):
    people = []
    for n in range(12):
        samples, labels = white(22, n), [n % 3] * 9 + [(n + 1) % 3]
        for k, y in enumerate(labels):
            samples[y, 2 * RATE * k : 2 * RATE * (k + 1)] *= 2
        events = [(2 * RATE * k, 2 * RATE, "abc"[y]) for k, y in enumerate(labels)]
        people.append(person(samples, n, events=events, split="train" if n < 6 else "eval"))
    store_of(tmp_path / "s", *people)
    task = {"paradigm": "intervals", "window": [0, 2]}
    options = {"protocol": "predefined", "train_subjects": [5], "trials_per_class": [1]}
    found = neurofm.benchmark(
        models="logvar-lda,mdm", data=tmp_path / "s", task=task, out=tmp_path / "o", **options
    )
    assert found["chance"].tolist() == pytest.approx([1 / 3] * 12)
    text = " ".join(lines_of(tmp_path / "o"))
    assert "has the best mean" in text
    assert "swapped" not in text
    assert "With 1 intervals per class" in text
    assert "With 5 subjects" in text


@pytest.mark.usefixtures("no_figures")
def test_the_eyes_read_no_brain_channel_beside_the_eog(tmp_path):
    events, people = [(RATE * (2 + 3 * k), 0, "ab"[k % 2]) for k in range(30)], []
    for n in range(3):
        samples = white(95, n)[:4]
        for onset, _, _ in events[1::2]:
            samples[:3, onset : onset + RATE // 2] += 40 * np.hanning(RATE // 2)
        people.append(person(samples, n, events=events, channels=("Cz", "Pz", "Oz"), eog=("EOG",)))
    store_of(tmp_path / "s", *people)
    task = {"paradigm": "p300", "window": [0, 0.8]}
    found = neurofm.benchmark(
        models="xdawn-lda", data=tmp_path / "s", task=task, out=tmp_path / "o"
    )
    assert found["score"].mean() > 0.95
    assert control_scores(tmp_path / "o")["eyes"] < 0.7


def test_a_label_that_starts_with_bad_is_a_class(tmp_path):
    outcomes = enumerate(["good", "fair", "bad"])
    store_of(tmp_path, *(person(white(10, n), n, meta={"outcome": o}) for n, o in outcomes))
    task = {"paradigm": "recording", "target": "outcome"}
    assert neurofm.TrialDataset(tmp_path, task).classes == ("bad", "fair", "good")


def test_explain_keeps_every_window_of_a_rare_class():
    table = pd.DataFrame(
        {"dataset": "", "session": "", "subject": np.arange(50_000) // 100, "y": 0}
    )
    table.loc[[5, 7000, 49_000], "y"] = 1
    chosen = table.iloc[_sampled(table, np.random.default_rng(0))]
    assert chosen["y"].value_counts().tolist() == [1000, 3]
    assert chosen.query("y == 0")["subject"].value_counts().min() == 40


@pytest.mark.usefixtures("no_figures")
def test_a_learning_curve_refuses_pretraining_on_all_of_the_labels(rhythm, tmp_path):
    model = SMALL_CONV | {"pretraining": {"objective": "supervised"}}
    with pytest.raises(InputError, match="which a learning curve is to limit"):
        neurofm.benchmark(
            models=[model], data=rhythm, task=TASK, pretrain=True, train_subjects=1, out=tmp_path
        )
