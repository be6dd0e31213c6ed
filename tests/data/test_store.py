import errno
import os
import pickle
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import webdataset
from hypothesis import given
from hypothesis import strategies as st

import neurofm
from neurofm.data.derive import with_recipe
from neurofm.data.selection import select
from neurofm.data.store import writer
from neurofm.data.store.reader import Store
from neurofm.errors import DamagedError, InputError
from neurofm.preprocessing import steps
from neurofm.signal.recipe import Recipe, load_recipe
from tests.support import noise, patch_bytes, recording, start, store_of, wait_for, whole, write_edf

SAMPLES = noise(5, 50_000)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def segmented(tmp_path_factory):
    """One recording, with EOG and codes, in five segments over three shards."""
    source = recording(SAMPLES, eog=["VEOG"], events=[(7, 0, "a"), (30_000, 5, "b")])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("neurofm.signal.recording.BLOCK_VALUES", 5 * 12_000)
        folder = tmp_path_factory.mktemp("segmented")
        return store_of(folder, replace(source, codes=np.eye(3, 8)), shard_mb=0.3)[0]


@pytest.fixture
def lab(tmp_path):
    """A folder of eight files with a manifest."""
    folder = tmp_path / "lab"
    for n in range(8):
        write_edf(folder / f"{n}.edf", seed=n, seconds=60)
    (folder / "manifest.csv").write_text(
        "path,subject\n" + "".join(f"{n}.edf,{n}\n" for n in range(8))
    )
    return folder


@given(st.lists(st.integers(0, 50_000), min_size=2, max_size=2, unique=True).map(sorted))
def test_any_window_reads_back_exactly(segmented, span):
    np.testing.assert_array_equal(segmented.recording().read(*span), SAMPLES[:, span[0] : span[1]])


def test_eog_and_codes_are_kept_apart(segmented):
    assert len(list(segmented.store.files.path.glob("*.tar"))) == 3
    assert segmented.store.read(segmented.number, 0, 10).shape == (4, 10)
    np.testing.assert_array_equal(segmented.recording().codes, np.eye(3, 8))


def test_stock_webdataset_reads_the_shards(segmented):
    tars = sorted(map(str, segmented.store.files.path.glob("*.tar")))
    samples = list(webdataset.WebDataset(tars, shardshuffle=False).decode())
    assert [sample["json"]["start"] for sample in samples] == list(range(0, 50_000, 12_000))
    np.testing.assert_array_equal(np.vstack([sample["npy"] for sample in samples]), SAMPLES[:4].T)
    np.testing.assert_array_equal(np.vstack([each["eog.npy"] for each in samples]), SAMPLES[4:].T)
    assert samples[2]["json"]["events"] == [[30_000, 5, "b"]]
    assert (samples[0]["json"]["format_version"], samples[0]["json"]["unit"]) == (1, "uV")
    assert not any("." in sample["__key__"] for sample in samples)


def test_a_store_can_be_moved_and_sent_to_a_process(segmented, tmp_path):
    moved = Store(shutil.copytree(segmented.store.files.path, tmp_path / "odd #?% name"))
    np.testing.assert_array_equal(whole(pickle.loads(pickle.dumps(moved)).recording(1)), SAMPLES)


@pytest.mark.parametrize("harm", ["altered", "truncated", "missing"])
def test_a_damaged_shard_is_named(segmented, tmp_path, harm):
    store = Store(shutil.copytree(segmented.store.files.path, tmp_path / "copy"))
    shard = store.files.path / "shard-000001.tar"
    {
        "altered": lambda: patch_bytes(shard, 100_000, b"\x01\x02"),
        "truncated": lambda: os.truncate(shard, 100_000),
        "missing": shard.unlink,
    }[harm]()
    for use in (store.verify, lambda: whole(store.recording(1))):
        with pytest.raises(DamagedError, match=r"shard-000001\.tar is damaged"):
            use()


def test_a_damaged_or_newer_index_is_refused(segmented, tmp_path):
    index = shutil.copytree(segmented.store.files.path, tmp_path / "copy") / "index.sqlite"
    with closing(sqlite3.connect(index)) as connection, connection:
        connection.execute("UPDATE store SET version = 99")
    with pytest.raises(InputError, match="format version 99"):
        Store(index.parent)
    index.write_text("not a database" * 20)
    with pytest.raises(DamagedError, match=r"index\.sqlite is damaged"):
        Store(index.parent)


@pytest.mark.slow
def test_shards_do_not_depend_on_workers_or_on_a_kill(lab, tmp_path):
    for n in range(8, 40):
        shutil.copy(lab / f"{n % 8}.edf", lab / f"{n}.edf")
    (lab / "manifest.csv").write_text(
        "path,subject\n" + "".join(f"{n}.edf,{n}\n" for n in range(41))
    )
    options = {"recipe": "neurogpt", "shard_mb": 2}
    unbroken = neurofm.prepare(lab, out=tmp_path / "one", **options)

    out = tmp_path / "killed"
    process = start(
        "prepare", lab, "--out", out, "--recipe=neurogpt", "--shard-mb=2", "--workers=2"
    )
    wait_for((out / "shard-000002.tar").exists, process)
    process.kill()
    process.communicate(timeout=30)  # this returns only when the workers are gone too
    with pytest.raises(InputError, match="is unfinished"):
        Store(out)
    finished = (out / "shard-000001.tar").stat().st_mtime_ns
    neurofm.prepare(lab, out=out, workers=2, **options)
    assert (out / "shard-000001.tar").stat().st_mtime_ns == finished
    assert contents(out) == contents(unbroken)


def test_a_full_disk_leaves_the_finished_shards_valid(lab, tmp_path, monkeypatch, refused):
    append = writer._OpenShard.append

    def fill_up(shard, content):
        if shard.number == 2:
            raise OSError(errno.ENOSPC, "No space left on device", str(shard.draft))
        append(shard, content)

    unbroken = contents(neurofm.prepare(lab, out=tmp_path / "roomy", shard_mb=0.5))
    with monkeypatch.context() as patch:
        patch.setattr(writer._OpenShard, "append", fill_up)
        assert "No space left" in refused("prepare", lab, "--out", tmp_path / "s", "--shard-mb=0.5")
    kept = {name: data for name, data in contents(tmp_path / "s").items() if ".tar" in name}
    assert kept == {name: unbroken[name] for name in ("shard-000000.tar", "shard-000001.tar")}
    assert contents(neurofm.prepare(lab, out=tmp_path / "s", shard_mb=0.5)) == unbroken


def test_new_files_are_added_and_old_shards_stay(lab, tmp_path):
    before = contents(neurofm.prepare(lab, out=tmp_path / "s", limit=3))
    assert contents(neurofm.prepare(lab, out=tmp_path / "s", limit=3)) == before
    after = contents(neurofm.prepare(lab, out=tmp_path / "s"))
    assert after["shard-000000.tar"] == before["shard-000000.tar"]
    assert [item.subject for item in select([Store(tmp_path / "s")])] == list("01234567")


def test_a_changed_file_or_recipe_needs_overwrite(lab, tmp_path):
    out = neurofm.prepare(lab, out=tmp_path / "s")
    before = contents(out)
    with pytest.raises(InputError, match="another recipe"):
        neurofm.prepare(lab, out=out, recipe="bfm")
    new = write_edf(lab / "2.edf", seed=99)
    with pytest.raises(InputError, match=r"2\.edf.* has changed"):
        neurofm.prepare(lab, out=out)
    (lab / "7.edf").write_text("broken")
    with pytest.raises(InputError, match=r"7\.edf"):
        neurofm.prepare(lab, out=out, overwrite=True, strict=True)
    assert contents(out) == before
    neurofm.prepare(lab, out=out, overwrite=True)
    np.testing.assert_allclose(whole(Store(out).recording(3)), new, atol=0.01)


def test_a_bad_file_is_skipped_with_its_reason_and_tried_again(lab, tmp_path, caplog):
    os.truncate(lab / "1.edf", 100_000)
    (lab / "4.edf").unlink()
    out = neurofm.prepare(lab, out=tmp_path / "s")
    reasons = {each["path"]: each["reason"] for each in neurofm.inspect(out)["skipped"]}
    assert reasons.keys() == {"1.edf", "4.edf"}
    assert "claims 60 s, and it holds 24 s" in reasons["1.edf"]
    assert "Skipped 4.edf: no such file exists." in caplog.text
    write_edf(lab / "4.edf")
    assert len(neurofm.inspect(neurofm.prepare(lab, out=out))["skipped"]) == 1


def test_float16_is_for_z_scored_data(lab, tmp_path):
    with pytest.raises(InputError, match="z-scores"):
        neurofm.prepare(lab, out=tmp_path / "raw", dtype="float16")
    half, full = (
        Store(neurofm.prepare(lab, out=tmp_path / dtype, recipe="neurogpt", dtype=dtype, limit=1))
        for dtype in ("float16", "float32")
    )
    np.testing.assert_allclose(whole(half.recording(1)), whole(full.recording(1)), atol=4e-3)
    sizes = [(store.files.path / "shard-000000.tar").stat().st_size for store in (half, full)]
    assert sizes[0] < 0.51 * sizes[1]


def test_a_recipe_is_applied_once_and_cached(lab, tmp_path):
    recipe, cache = load_recipe("neurogpt"), tmp_path / "cache"
    raw = Store(neurofm.prepare(lab, out=tmp_path / "raw", limit=3))
    ready = Store(neurofm.prepare(lab, out=tmp_path / "ready", limit=3, recipe="neurogpt"))
    (derived,) = with_recipe(select([raw], ["1"]), recipe, cache, workers=1)
    assert derived.store.digest() == ready.digest()
    assert derived.fingerprint == select([raw], ["1"])[0].fingerprint

    made = (derived.store.files.path / "index.sqlite").stat().st_mtime_ns
    assert (
        with_recipe(select([raw]), recipe, cache, 1)[0].store.files.path == derived.store.files.path
    )
    assert (derived.store.files.path / "index.sqlite").stat().st_mtime_ns == made
    assert with_recipe(select([ready]), recipe, cache, 1)[0].store is ready
    with pytest.raises(InputError, match=r"another recipe .*sfreq: 250\.0, not 100"):
        with_recipe(select([ready]), Recipe(sfreq=100), cache, 1)


def test_editing_a_step_applies_the_recipe_again(lab, tmp_path, monkeypatch):
    items = select([Store(neurofm.prepare(lab, out=tmp_path / "raw"))])
    recipe, source = Recipe(steps=["median-reference"]), tmp_path / "steps"
    source.mkdir()
    monkeypatch.setattr(steps.__spec__, "submodule_search_locations", [str(source)])

    def cached(code):
        (source / "median_reference.py").write_text(code)
        return with_recipe(items, recipe, tmp_path / "cache", 1)[0].store.name

    assert cached("# before") == cached("# before") != cached("# after")


def test_an_altered_index_or_a_lost_shard_is_noticed(lab, tmp_path):
    index = neurofm.prepare(lab, out=tmp_path / "s") / "index.sqlite"
    index.write_bytes(index.read_bytes().replace(b'"sfreq":100.0', b'"sfreq":300.0'))
    with pytest.raises(DamagedError, match="entry has changed"):
        neurofm.inspect(index.parent)
    (index.parent / "shard-000000.tar").unlink()
    with pytest.raises(DamagedError, match="it is missing"):
        neurofm.prepare(lab, out=index.parent)


def test_a_changed_manifest_row_is_noticed_and_a_copy_is_reported(lab, tmp_path, caplog):
    shutil.copy(lab / "0.edf", lab / "1.edf")
    neurofm.prepare(lab, out=tmp_path / "s")
    assert "such as 0.edf = 1.edf" in caplog.text
    (lab / "manifest.csv").write_text("path,subject,corpus\n0.edf,0,other\n")
    with pytest.raises(InputError, match="has changed"):
        neurofm.prepare(lab, out=tmp_path / "s")
