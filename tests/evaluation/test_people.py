"""Nobody who is scored, or kept for testing, shapes a model unnoticed."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import neurofm
from neurofm.errors import InputError
from neurofm.models.metadata import SeenData
from neurofm.results.summary import comparisons
from neurofm.results.verdict import verdict
from tests.support import SMALL, SMALL_CONV, noise, recording, store_of, weights, write_edf

pytestmark = pytest.mark.usefixtures("no_figures")

TASK = {"paradigm": "motor-imagery", "classes": {"a": "a", "b": "b"}, "window": [0, 1]}
EVENTS = [(100 + 200 * n, 0, "ab"[n % 2]) for n in range(10)]
SWAPPED = [(at, 0, "ba"["ab".index(name)]) for at, _, name in EVENTS]


def session(subject, seed, **fields):
    fields = {"events": EVENTS, "session": str(seed), "mains": 50} | fields
    return recording(noise(19, 2200, seed), subject=subject, path=f"{subject}-{seed}", **fields)


def trained_on(folder):
    """The files in each fold's training trials."""
    paths = pd.read_csv(folder / "trials.csv")["path"]
    folds = [
        [run.split("..") for run in each.split()]
        for each in pd.read_csv(folder / "folds.csv")["train"]
    ]
    return [
        {path for low, high in fold for path in paths[int(low) : int(high) + 1]} for fold in folds
    ]


def test_a_person_under_two_ids_is_one_person(tmp_path):
    twice = [session("a", 1), session("a", 2), session("b", 2), session("b", 3)]
    store_of(shards := tmp_path / "s", *twice, session("c", 4))
    common = {"data": shards, "task": TASK, "test_subjects": "a"}
    neurofm.benchmark(models="mdm", **common, out=tmp_path / "b")
    assert trained_on(tmp_path / "b") == [{"c-4"}]
    store_of(tmp_path / "other", twice[3])
    model = neurofm.pretrain(model=SMALL, data=tmp_path / "other", steps=1, out=tmp_path / "pre")
    with pytest.raises(InputError, match="has seen a"):
        neurofm.benchmark(models=model, **common, out=tmp_path / "c")


def test_lee2019s_paradigms_are_the_same_people(tmp_path):
    for name, seeds in (("MI", (1, 2)), ("SSVEP", (3, 4))):
        own = {"corpus": f"Lee2019_{name}", "dataset": f"Lee2019_{name}"}
        store_of(tmp_path / name, *(session(str(n), seed, **own) for n, seed in enumerate(seeds)))
    model = neurofm.pretrain(model=SMALL, data=tmp_path / "SSVEP", steps=1, out=tmp_path / "pre")
    with pytest.raises(InputError, match="has seen 0, 1"):
        neurofm.benchmark(models=model, data=tmp_path / "MI", task=TASK, out=tmp_path / "b")


@pytest.mark.parametrize(
    "ids", [("01", "1"), ("1", "1.0"), ("sub-01", "01"), ("Al", "al"), ("al_run1", "al_run2")]
)
def test_ids_that_look_alike_are_one_person_unless_a_manifest_says_otherwise(tmp_path, ids):
    common = {"models": "mdm", "task": TASK, "no_controls": True}
    people = [session(name, n) for n, name in enumerate([*ids, "10"])]
    store_of(tmp_path / "s", *people)
    results = neurofm.benchmark(**common, data=tmp_path / "s", out=tmp_path / "b")
    assert all(fold == {"10-2"} or "10-2" not in fold for fold in trained_on(tmp_path / "b"))
    assert "on 2 subjects" in " ".join(verdict(*comparisons(results)))

    told_apart = [session(name, n, meta={"person": "xy"[n]}) for n, name in enumerate(ids)]
    store_of(tmp_path / "t", *told_apart, people[2])
    neurofm.benchmark(**common, data=tmp_path / "t", out=tmp_path / "c")
    assert [len(fold) for fold in trained_on(tmp_path / "c")] == [2, 2, 2]


def test_a_model_knows_a_person_under_a_changed_id(tmp_path):
    seen = SeenData().including(store_of(tmp_path / "a", session("01", 1)))
    later = [session("1", 2), session("2", 3), session("001", 4, corpus="other")]
    assert [item.subject for item in seen.among(store_of(tmp_path / "b", *later))] == ["1"]


def flat_folder(root, *names):
    events = [(at / 100, name) for at, _, name in EVENTS]
    for seed, name in enumerate(names):
        write_edf(root / f"files/{name}.edf", ("C3", "C4"), 22, seed=seed, events=events)
    return neurofm.prepare(root / "files", out=root / "shards")


def test_a_persons_runs_in_a_flat_folder_are_one_person(tmp_path):
    shards = flat_folder(tmp_path, "alice_run1", "alice_run2", "bob_run1")
    neurofm.benchmark(models="mdm", data=shards, task=TASK, out=tmp_path / "b")
    assert trained_on(tmp_path / "b")[:2] == [{"bob_run1.edf"}] * 2


def test_files_whose_names_leave_open_who_is_who_are_refused(tmp_path):
    shards = flat_folder(tmp_path / "a", "alice_rest", "alice_task", "bob_rest")
    with pytest.raises(InputError, match=r"alice_rest, alice_task may be one person.*manifest"):
        neurofm.benchmark(models="mdm", data=shards, task=TASK, out=tmp_path / "b")
    shards = flat_folder(tmp_path / "c", "patient_1", "patient_2", "patient_3")
    assert len(neurofm.benchmark(models="mdm", data=shards, task=TASK, out=tmp_path / "b")) == 3


@pytest.mark.parametrize(
    ("names", "is_clear"),
    [
        ("aliceRest aliceTask bobRest", False),
        ("alice_pre alice_post", False),
        ("A01T A01E A02T", False),
        ("eeg_alice eeg_bob", True),
        ("control01 control02 patient01 patient02", True),
    ],
)
def test_which_files_names_say_who_is_who(names, is_clear):
    from neurofm.data.people import check_guessed_ids
    from neurofm.signal.recording import GUESSED

    infos = [session(name, 0, meta={GUESSED: "path"}).info for name in names.split()]
    with nullcontext() if is_clear else pytest.raises(InputError, match="may be one person"):
        check_guessed_ids(infos)


def test_a_person_in_both_splits_is_not_trained_on(tmp_path):
    both = [session("a", 1, split="train"), session("a", 2, split="test")]
    common = {"models": "mdm", "task": TASK, "protocol": "predefined", "out": tmp_path / "b"}
    store_of(tmp_path / "alone", *both)
    with pytest.raises(InputError, match="use first-sessions"):
        neurofm.benchmark(**common, data=tmp_path / "alone")
    store_of(tmp_path / "s", *both, session("b", 3, split="train"))
    neurofm.benchmark(**common, data=tmp_path / "s")
    assert trained_on(tmp_path / "b") == [{"b-3"}]


@pytest.mark.slow
@pytest.mark.parametrize(("val", "test"), [("val", "testing"), ("Validation", "test_set")])
def test_validation_and_test_splits_are_not_trained_on(tmp_path, caplog, val, test):
    for name, events in (("plain", EVENTS), ("swapped", SWAPPED)):
        held = [
            session("v", 3, split=val, events=events),
            session("t", 4, split=test, events=events),
        ]
        store_of(
            tmp_path / name, session("a", 1, split="train"), session("b", 2, split="fold2"), *held
        )
        for model in ("mdm", "conv"):
            spec = (
                {**SMALL_CONV, "alignment": {"method": None, "zscore": False}}
                if model == "conv"
                else model
            )
            neurofm.finetune(
                model=spec, data=tmp_path / name, task=TASK, out=tmp_path / f"{name}-{model}"
            )
    for model in ("mdm", "conv"):
        np.testing.assert_equal(*(weights(tmp_path / f"{n}-{model}") for n in ("plain", "swapped")))
    assert "val_loss" in pd.read_csv(tmp_path / "plain-conv/metrics.csv")
    assert "Training on the split fold2" in caplog.text
    common = {"data": tmp_path / "plain", "out": tmp_path / "b"}
    neurofm.benchmark(models="mdm", task=TASK, protocol="predefined", **common)
    assert trained_on(tmp_path / "b") == [{"a-1", "b-2"}]
    caplog.set_level("INFO")
    neurofm.pretrain(model=SMALL, data=tmp_path / "plain", steps=1, out=tmp_path / "pre")
    assert "Holding out v of lab to validate on" in caplog.text


def test_the_probe_reads_no_label_of_the_test_split(tmp_path):
    scores = []
    for name, events in (("plain", EVENTS), ("swapped", SWAPPED)):
        people = [session(str(n), n, split="train") for n in range(3)]
        store_of(shards := tmp_path / name, *people, session("t", 9, split="eval", events=events))
        out = tmp_path / f"{name}-run"
        neurofm.pretrain(
            model=SMALL, data=shards, probe_data=shards, probe_task=TASK, steps=1, out=out
        )
        scores.append(pd.read_csv(out / "metrics.csv")["probe_score"].iloc[-1])
    assert scores[0] == scores[1]


def test_no_sweep_chooses_on_the_data_of_a_papers_table():
    for file in (Path(__file__).parents[2] / "configs/sweeps").glob("*.yaml"):
        assert "bnci" not in " ".join(yaml.safe_load(file.read_text())["command"]).lower()


def test_xdawn_is_not_fitted_on_the_trials_that_stop_training(tmp_path):
    model = {"base": "spdnet", "finetuning": {"steps": 1, "patience": 1}}
    for name, events in (("plain", EVENTS), ("swapped", SWAPPED)):
        store_of(tmp_path / name, session("a", 1), session("v", 2, events=events))
        task = TASK | {"paradigm": "p300"}
        neurofm.finetune(
            model=model,
            data=tmp_path / name,
            task=task,
            val_subjects="v",
            out=tmp_path / f"{name}-run",
        )
    np.testing.assert_array_equal(
        *(weights(tmp_path / f"{n}-run")["before.xdawn.filters"] for n in ("plain", "swapped"))
    )


def test_whom_outside_weights_have_seen_is_unknown(simulated, tmp_path):
    from braindecode.models import EEGNet
    from safetensors.torch import save_file

    (folder := tmp_path / "theirs").mkdir()
    save_file(
        EEGNet(n_chans=28, n_outputs=2, n_times=513).state_dict(), folder / "model.safetensors"
    )
    model = {"base": "eegnet", "network": {"weights": str(folder)}, "finetuning": {"steps": 1}}
    common = {"data": simulated, "task": "left-right"}
    tuned = neurofm.finetune(model=model, **common, subjects="sim01", out=tmp_path / "tuned")
    assert neurofm.inspect(tuned)["seen"]["unnamed"]
    neurofm.benchmark(
        models=[model], scratch=True, test_subjects="sim03", **common, out=tmp_path / "b"
    )
    seen = pd.read_csv(tmp_path / "b/results.csv", dtype=str, keep_default_na=False)
    assert seen.groupby("model")["subject_seen"].first().tolist() == ["", "False"]
    neurofm.report(tmp_path / "b", out=tmp_path / "again.md")
    assert "Nobody knows whom" in (tmp_path / "again.md").read_text()
