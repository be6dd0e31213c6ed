"""Small inputs in the layouts of real files and public bug reports, with their right results."""

import json

import numpy as np
import pytest

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from tests.support import whole

NOTES = {
    "analogue-trigger": "Trigger is an analogue input",
    "brainflow-counter": "column code looks like markers",
    "brainvision-renamed": "names files that are gone",
    "cursor-typed-as-eeg": "left out TargetPosX",
    "edf-one-record-short": "cut short",
    "lost-packets": "samples were lost",
    "marker-untitled": "untitled column 6 looks like markers",
}
SPANS = {
    "bursts-and-pause": ((0, 480), (480, 800)),
    "lost-packets": ((0, 400), (400, 800)),
    "openbci-v3": ((0, 800),),
    "openbci-v4-pause": ((0, 400), (400, 800)),
}


def check(case, out):
    """Each key of the case's expected.json is used up, so none goes unchecked."""
    expected = json.loads((case / "expected.json").read_text())
    del expected["note"]
    recipe = case / expected.pop("recipe") if "recipe" in expected else "raw"
    if "refused" in expected or "message_lacks" in expected:
        with pytest.raises(InputError, match=expected.pop("refused", "xdf_stream")) as refusal:
            neurofm.prepare(case / "input", out=out)
        assert expected.get("message_lacks", "\0") not in str(refusal.value)
        return
    store = Store(neurofm.prepare(case / "input", out=out, recipe=recipe))
    if "accounted_for" in expected:
        stored = [item.info().path for item in select([store])]
        assert sorted(stored + [s["path"] for s in store.skipped()]) == expected["accounted_for"]
        return
    (item,) = select([store])
    info, first = item.info(), whole(item.recording())[0].astype(float)
    if size := expected.pop("first_channel_rms_uv", None):
        assert np.sqrt(np.mean(first**2)) == pytest.approx(size, rel=0.02)
    if word := expected.pop("events_or_warning", None):
        assert info.events or word in " ".join(info.notes)
    if bound := expected.pop("within_session_ts_lr_below", None):
        scoring = {"models": "ts-lr", "task": "left-right", "protocol": "within-session"}
        assert neurofm.benchmark(**scoring, data=out, out=f"{out}-b")["score"].mean() < bound
    found = info.model_dump(mode="json") | {"events": [[at, e] for at, _, e in info.events]}
    assert {key: found[key] for key in expected} == expected
    assert NOTES.get(case.name, "") in " ".join(info.notes)
    assert info.spans == SPANS.get(case.name, info.spans)
    assert not store.skipped()


def test_every_case_gives_what_is_expected(real_data, tmp_path, subtests):
    folders = (real_data.parent / name for name in ("files", "checks"))
    cases = [each.parent for folder in folders for each in sorted(folder.glob("*/expected.json"))]
    assert len(cases) >= 53
    for case in cases:
        with subtests.test(case.name):
            check(case, tmp_path / case.name)


def test_strict_refuses_a_short_last_record(real_data, tmp_path):
    with pytest.raises(InputError, match="truncated in its last record"):
        neurofm.prepare(
            real_data.parent / "files/edf-one-record-short/input", out=tmp_path, strict=True
        )
