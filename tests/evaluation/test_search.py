import json
import signal
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import neurofm
from neurofm import InputError
from neurofm.checkpoints.spec import load_spec
from neurofm.config.space import load_space
from neurofm.evaluation import runner
from neurofm.evaluation.variants import model_with
from neurofm.results.search import share_explained
from neurofm.results.tables import read_table
from neurofm.run_file import read_run_config
from tests.support import (
    SMALL_CONV,
    finish,
    noise,
    recording,
    start,
    stopped_at,
    store_of,
    wait_for,
    weights,
)

pytestmark = pytest.mark.usefixtures("no_figures")

TASK = {"name": "planted", "paradigm": "motor-imagery", "window": [0, 2]}
BANDS = [[low, low + 4] for low in range(2, 42, 4)]
PLANTED_BAND = [18, 22]
TWENTY = {"recipe.band": BANDS, "pipeline.lda.shrinkage": [False, True]}
THREE = {"recipe.band": [[6, 10], PLANTED_BAND, [30, 34]]}
OWN = {"name": "own", "pipeline": {"logvar": None, "estimator": {"type": f"{__name__}:Blurred"}}}
N_TRIALS, SAMPLES = 30, 250  # a trial lasts 2 s, and the next starts 0.5 s later


class Blurred(LogisticRegression):
    """Its features get noise, which vanishes where `focus` is 3."""

    def __init__(self, focus=0.0):
        super().__init__()
        self.focus = focus

    def decision_function(self, X):
        blur = np.random.default_rng(0).normal(size=X.shape) * abs(self.focus - 3)
        return super().decision_function(X + blur)


def people(folder, n_subjects, size=0.0, changed=()):
    """Noise. One class has a wave of 20 Hz in its first second. The `changed` get other data."""
    recordings = []
    for number in range(n_subjects):
        seed = number + 1000 * (number in changed)
        samples = noise(3, N_TRIALS * SAMPLES + 100, seed)
        labels = np.random.default_rng(seed).permutation(np.resize(["a", "b"], N_TRIALS))
        onsets = 50 + SAMPLES * np.arange(N_TRIALS)
        for onset in onsets[labels == "b"]:
            samples[0, onset : onset + 100] += size * np.sin(2 * np.pi * np.arange(100) / 5)
        events = [(int(onset), 0, str(name)) for onset, name in zip(onsets, labels, strict=True)]
        facts = {"subject": str(number), "path": f"{number}.edf", "channels": ("C3", "Cz", "C4")}
        recordings.append(recording(samples, events=events, **facts))
    store_of(folder, *recordings)
    return folder


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return people(tmp_path_factory.mktemp("planted"), 5, size=10)


def compare(data, out, **settings):
    usual = {"models": "logvar-lda", "task": TASK, "no_controls": True}
    if "protocol" not in settings:
        usual |= {"protocol": "held-out", "test_subjects": "3,4"}
    return neurofm.benchmark(data=data, out=out, **usual | settings)


def tried(folder):
    return read_table(folder / "search.csv")


def winners(folder):
    return [json.loads(text) for text in tried(folder).query("best")["settings"]]


def report_of(folder):
    return (folder / "report.html").read_text("utf-8")


def assert_same_results(one, other):
    pd.testing.assert_frame_equal(tried(one), tried(other), check_exact=True)
    assert (one / "predictions.csv").read_text() == (other / "predictions.csv").read_text()


@pytest.mark.slow
def test_with_shuffled_labels_twenty_settings_stay_at_chance(tmp_path):
    data = people(tmp_path / "noise", 8)
    results = compare(data, tmp_path / "out", search=TWENTY, protocol="first-trials")
    assert (results["n_settings"] == 20).all()
    assert results["score"].mean() == pytest.approx(0.5, abs=0.11)  # two standard errors
    # Scored on the trials that chose it, the same search would seem to find something.
    assert tried(tmp_path / "out").query("best")["score"].mean() > 0.7


def test_it_finds_a_planted_band_and_scores_it_as_a_plain_run_does(planted, tmp_path, cli):
    found = compare(planted, tmp_path / "a", search=TWENTY, models="logvar-lda,mdm")
    assert [each["recipe.band"] for each in winners(tmp_path / "a")] == [PLANTED_BAND] * 2
    plain = compare(planted, tmp_path / "b", overrides=winners(tmp_path / "a")[0])
    assert found["score"][:2].tolist() == plain["score"].tolist()
    assert plain["score"].mean() > 0.9

    rows = tried(tmp_path / "a").query("model == 'logvar-lda'")
    assert share_explained(rows["recipe.band"], rows["score"]) > 0.9
    assert share_explained(rows["pipeline.lda.shrinkage"], rows["score"]) < 0.05
    text = cli("benchmark", "--config", tmp_path / "a/config.yaml")
    assert "a budget, in settings, of 20 for logvar-lda; 10 for mdm" in text


def test_optuna_finds_the_best_value_of_a_users_own_option(planted, tmp_path):
    space = "{pipeline.estimator.options.focus: {low: 0, high: 10.5}}"
    settings = {"models": [OWN], "overrides": {"recipe.band": PLANTED_BAND}, "val_subjects": "2"}
    compare(planted, tmp_path, search=space, search_budget=20, **settings)
    focus = tried(tmp_path)["pipeline.estimator.options.focus"].astype(float)
    assert len(focus) == 20
    assert [*winners(tmp_path)[0].values()] == [pytest.approx(3, abs=0.5)]
    assert np.median(abs(focus[10:] - 3)) < np.median(abs(focus[:10] - 3))  # it has learned


def test_it_searches_within_the_tasks_window(planted, tmp_path):
    space = {"task.window": [[1, 2], [0, 1]], "task.band": [PLANTED_BAND]}
    assert compare(planted, tmp_path, search=space)["score"].mean() > 0.9
    assert winners(tmp_path)[0]["task.window"] == [0, 1]


@pytest.mark.parametrize(
    "settings",
    [{}, {"val_subjects": "2"}, {"target_data": "both", "calibration": 10}],
    ids=["inner folds", "validation", "calibration"],
)
def test_nothing_of_a_scored_subject_reaches_the_search(planted, tmp_path, settings):
    other = people(tmp_path / "other", 5, size=10, changed={3, 4})
    settings = settings | {"search": THREE, "overrides": {"alignment.method": "euclidean"}}
    for name, data in (("a", planted), ("b", other)):
        compare(data, tmp_path / name, **settings)
    assert len({(tmp_path / name / "predictions.csv").read_text() for name in "ab"}) == 2
    assert tried(tmp_path / "a")["score"].tolist() == tried(tmp_path / "b")["score"].tolist()


@pytest.mark.parametrize("protocol", ["within-session:2", "stretches", "cross-subject:2"])
def test_no_inner_fold_has_a_trial_that_its_fold_scores(planted, tmp_path, protocol):
    with mock.patch.object(runner, "fit_and_predict", wraps=runner.fit_and_predict) as spy:
        space = {"recipe.band": [PLANTED_BAND]}
        compare(planted, tmp_path, search=space, protocol=protocol, test_subjects="3,4")
    folds = [call.args[0].fold for call in spy.call_args_list]
    n_outer = len(tried(tmp_path))
    inner, outer = folds[:-n_outer], folds[-n_outer:]
    assert len(inner) == 3 * n_outer
    assert not any({*fold.train} & {*fold.test} for fold in inner)
    assert {(*np.union1d(f.train, f.test),) for f in inner} == {(*f.train,) for f in outer}


@pytest.mark.slow
def test_killed_and_started_again_or_shared_out_it_ends_the_same(planted, tmp_path, cli):
    space = "{recipe.band: [[6, 10], [18, 22]], pipeline.logistic.C: {low: 0.1, high: 9}}"
    words = ["benchmark", "--models=ts-lr", f"--data={planted}", "--task.paradigm=motor-imagery"]
    words += ["--task.window=[0,2]", "--protocol=held-out", "--test-subjects=4", "--no-controls"]
    words += ["--search", space, "--search-budget=16"]
    cli(*words, "--out", whole := tmp_path / "whole")

    process = start(*words, "--out", killed := tmp_path / "killed")
    wait_for(lambda: len(list(killed.glob("fits/*.npz"))) > 30, process)  # in its second round
    process.kill()
    finish(process, -signal.SIGKILL)
    assert not (killed / "results.csv").exists()
    assert "30 of 30 fits are done already" in cli(*words, "--jobs=2", "--out", killed)
    assert_same_results(whole, killed)

    counts = []
    for index in (2, 0, 1):
        assert not (tmp_path / "array/results.csv").exists()
        cli(*words, "--job-count=3", f"--job-index={index}", "--out", tmp_path / "array")
        counts.append(len(list(tmp_path.glob("array/fits/*.npz"))))
    assert counts[:2] == [10, 20]
    assert_same_results(whole, tmp_path / "array")


def test_jobs_with_no_common_disk_take_whole_searches_and_are_merged(planted, tmp_path):
    settings = {"search": THREE, "protocol": "cross-subject:2"}
    for index in (0, 1):
        assert compare(
            planted, tmp_path / str(index), job_index=index, job_count=2, **settings
        ).empty
    with mock.patch.object(runner, "fit_and_predict") as fitting:
        compare(planted, tmp_path / "0", merge=tmp_path / "1", **settings)
    assert not fitting.called
    assert winners(tmp_path / "0") == [{"recipe.band": PLANTED_BAND}] * 2


def test_a_key_goes_to_the_models_that_can_vary_it(simulated, pretrained, tmp_path):
    space = {"finetuning.lr": [1e-4, 1e-3], "recipe.band": [[8, 13], [8, 20], [8, 30]]}
    settings = {"task": "left-right", "test_subjects": "sim03", "val_subjects": "sim02"}
    results = compare(
        simulated, tmp_path, models=[pretrained, "csp-lda"], scratch=True, search=space, **settings
    )
    budgets = results.groupby("kind")["n_settings"].max().to_dict()
    assert budgets == {"pretrained": 2, "network": 2, "classical": 3}  # a twin keeps the recipe


def test_a_choice_that_fails_is_passed_over(planted, tmp_path):
    compare(
        planted,
        tmp_path,
        search={"recipe.band": [PLANTED_BAND, [30, 34]], "recipe.sfreq": [50, 100]},
    )
    failed = tried(tmp_path).query("error != ''")
    assert failed[["recipe.band", "recipe.sfreq"]].to_numpy().tolist() == [["[30, 34]", "50"]]
    assert failed["score"].isna().all()


def test_a_choice_may_mend_a_model_and_need_not_suit_every_one(planted, tmp_path):
    models = [
        {"base": "logvar-lda", "name": "too-high", "recipe": {"band": [60, 70]}},
        {"base": "logvar-lda", "name": "slow", "recipe": {"sfreq": 50}},
    ]
    space = {"recipe.band": np.array([PLANTED_BAND, [30, 34]])}
    results = compare(planted, tmp_path, models=models, search=space)
    assert results["score"].min() > 0.9
    assert results.groupby("model")["n_settings"].max().to_dict() == {"too-high": 2, "slow": 1}


def test_a_key_that_changes_nothing_is_named_and_not_counted(planted, tmp_path, caplog):
    space = {"alignment.method": [None, "euclidean"], "recipe.channels": [["C3"], ["Cz", "C4"]]}
    results = compare(planted, tmp_path, search=space, trials_per_class=[1], models="mdm")
    assert "alignment.method changed none of mdm's predictions" in caplog.text
    assert "recipe.channels changed none" not in caplog.text
    assert set(results["n_settings"]) == {2}
    assert set(tried(tmp_path)["idle"]) == {"alignment.method"}
    assert "mdm chose among 2 settings of recipe.channels." in report_of(tmp_path)
    assert set(results["n_channels"]) == {len(winners(tmp_path)[0]["recipe.channels"])}
    assert read_table(tmp_path / "learning.csv")["score"].notna().all()  # too small to search


def test_a_search_of_idle_keys_alone_is_no_tuning(planted, tmp_path):
    space = {"alignment.method": [None, "euclidean"]}
    assert set(compare(planted, tmp_path, search=space, models="mdm")["n_settings"]) == {1}
    assert "chose among" not in report_of(tmp_path)


def test_it_searches_a_decoder_of_codes(bursts, tmp_path):
    space = {"recipe.band": [[60, 80], [1, 25]]}
    settings = {"models": "cvep-lda", "task": "cvep-bits", "protocol": "first-trials"}
    compare(bursts, tmp_path, search=space, subjects="sim01", **settings)
    assert {tuple(each["recipe.band"]) for each in winners(tmp_path)} == {(1, 25)}


def test_nothing_else_overrules_a_searched_length():
    own = load_spec("anycap-tiny", {"finetuning.search": {"lr": [0.1], "steps": [5]}})
    schedule = model_with(own, {"finetuning.epochs": 900}).config.finetuning
    assert (schedule.epochs, schedule.steps, schedule.search) == (900, 10**6, {"lr": (0.1,)})
    assert model_with(own, {"finetuning.steps": 9}).config.finetuning.epochs is None


@pytest.mark.parametrize(
    ("search", "cause"),
    [
        ("recipe.band", "must give keys their values"),
        ("{recipe.bnad: [1]}", "Did you mean 'recipe.band'"),
        ("{recipe.sfreq: 50}", "needs a list"),
        ("{recipe.sfreq: {low: 50, high: 90}}", "needs --search-budget"),
        ("{recipe.sfreq: {min: 50, max: 90}}", "unknown key 'min'"),
        ("{recipe.sfreq: [80, fast]}", "With recipe.sfreq=fast"),
        ("{finetuning.lr: [1]}", "no model can vary"),
        ("{pretraining.lr: [1]}", "without benchmark's --pretrain"),
        ("{task.reject: [50, 100]}", "only task.window"),
        ("{task.window: [[0, 1], [0, 3]]}", "does not lie within the task's"),
    ],
)
def test_a_wrong_search_is_refused_before_any_fit(planted, tmp_path, search, cause):
    with pytest.raises(InputError, match=cause):
        compare(planted, tmp_path / "out", search=search)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "line",
    [
        "search: {recipe.steps: [['evil:Step']]}",
        "search: '{recipe.steps: [evil:Step]}'",
        "search: {recipe: [evil.yaml]}",
        "suite: {tasks: [{data: x, task: y, rivals: [model.yaml]}]}",
    ],
)
def test_a_runs_config_cannot_name_code_through_its_search(tmp_path, monkeypatch, refused, line):
    monkeypatch.chdir(tmp_path)
    files = {"evil.yaml": "steps: ['evil:Step']", "model.yaml": "recipe: evil.yaml"}
    for name, text in (files | {"config.yaml": line, "results.csv": ""}).items():
        (tmp_path / name).write_text(text)
    assert "names the code evil:Step" in refused("benchmark", "--config=config.yaml", "--out=x")


def test_a_budget_samples_a_grid_and_whole_ends_give_whole_numbers():
    lists = {"a": list(range(9)), "b": {"c": list(range(9))}}
    few, more = (next(load_space(lists, budget).rounds({}, 0)) for budget in (5, 8))
    assert more[:5] == few
    assert len({(each["a"], each["b.c"]) for each in more}) == 8
    ends = {"low": 0, "high": 1}
    drawn = next(load_space({"n": ends, "share": ends}, 6).rounds({"share": 0.5}, 0))
    assert {each["n"] for each in drawn} == {0, 1}
    assert all(0 < each["share"] < 1 for each in drawn)


def test_finetune_saves_the_best_setting_and_keeps_validation_subjects_out(planted, tmp_path, cli):
    settings = {"model": "logvar-lda", "data": planted, "task": TASK}
    searching = {"search": THREE, "val_subjects": "4", "job_count": 2, "out": tmp_path / "a"}
    assert not neurofm.finetune(**settings, **searching, job_index=1).exists()
    model = neurofm.finetune(**settings, **searching, job_index=0)
    assert neurofm.inspect(model)["model"]["recipe"]["band"] == PLANTED_BAND
    assert (tmp_path / "a/search.png").stat().st_size
    plain = {"overrides": {"recipe.band": PLANTED_BAND}, "subjects": "0,1,2,3"}
    neurofm.finetune(**settings, **plain, out=tmp_path / "b")
    np.testing.assert_equal(weights(tmp_path / "a"), weights(tmp_path / "b"))
    with pytest.raises(InputError, match="already holds"):
        neurofm.finetune(**settings, **searching)
    cli("finetune", "--config", tmp_path / "a/config.yaml", "--out", tmp_path / "c")
    np.testing.assert_equal(weights(tmp_path / "a"), weights(tmp_path / "c"))


def test_a_networks_run_resumes_with_what_its_search_chose(planted, tmp_path):
    space = {"network.width": [4, 6], "task.window": [[0, 1]]}
    settings = {"model": SMALL_CONV, "data": planted, "task": TASK, "val_subjects": "4"}
    settings |= {"search": space, "checkpoint_every": 2}
    neurofm.finetune(**settings, out=tmp_path / "whole")
    stored = read_run_config(tmp_path / "whole/config.yaml")
    assert (
        int(stored["model"]["network"]["width"]) == winners(tmp_path / "whole")[0]["network.width"]
    )
    for name, again in (("same", settings), ("bare", {})):
        with stopped_at(2):
            neurofm.finetune(**settings, out=tmp_path / name)
        other = settings | {"search": {"finetuning.lr": [0.1]}}
        with pytest.raises(InputError, match="no such search"):
            neurofm.finetune(**other, out=tmp_path / name, resume=True)
        neurofm.finetune(**again, out=tmp_path / name, resume=True)
        np.testing.assert_equal(weights(tmp_path / "whole"), weights(tmp_path / name))
        pd.testing.assert_frame_equal(tried(tmp_path / "whole"), tried(tmp_path / name))
