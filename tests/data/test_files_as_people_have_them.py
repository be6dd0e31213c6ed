"""Small inputs in the layouts of real files and public bug reports, with their right results."""

import json
from contextlib import nullcontext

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
    "marker-untitled": "untitled column 6 looks like markers",
}
# Layouts that the readers do not take, or take wrongly, so far. One that is mended must leave this.
NOT_READ_YET = """bursts-and-pause channel-named-eeg cnt-bytes-after-signal emotiv-edf-markers
emotiv-interval-markers event-name-among-texts hypnogram-list hypnogram-xml lost-packets
mne-annotations openbci-v3 openbci-v4-pause reference-suffix repeated-rows sleep-pair-spelling
xdf-channel-type-signal xdf-slower-than-nominal"""


def check(case, out):
    expected = json.loads((case / "expected.json").read_text())
    if "refused" in expected:
        with pytest.raises(InputError, match=expected["refused"]):
            neurofm.prepare(case / "input", out=out)
        return
    store = Store(neurofm.prepare(case / "input", out=out))
    if "accounted_for" in expected:
        paths = [item.info().path for item in select([store])] + [
            s["path"] for s in store.skipped()
        ]
        assert sorted(paths) == expected["accounted_for"]
        return
    (item,) = select([store])
    info, first = item.info(), whole(item.recording())[0].astype(float)
    found = {"channels": list(info.channels), "sfreq": info.sfreq, "n_samples": info.n_samples}
    found["events"] = [[event.onset, event.name] for event in info.events]
    assert found == found | {key: expected[key] for key in found if key in expected}
    assert np.sqrt(np.mean(first**2)) == pytest.approx(expected["first_channel_rms_uv"], rel=0.02)
    assert NOTES.get(case.name, "") in " ".join(info.notes)
    assert not store.skipped()


def test_every_case_gives_what_is_expected(real_data, tmp_path, subtests):
    cases = sorted(each.parent for each in (real_data.parent / "files").glob("*/expected.json"))
    assert len(cases) >= 31
    for case in cases:
        with subtests.test(case.name):
            known = case.name in NOT_READ_YET.split()
            with pytest.raises((AssertionError, InputError)) if known else nullcontext():
                check(case, tmp_path / case.name)


def test_strict_refuses_a_short_last_record(real_data, tmp_path):
    with pytest.raises(InputError, match="truncated in its last record"):
        neurofm.prepare(
            real_data.parent / "files/edf-one-record-short/input", out=tmp_path, strict=True
        )
