"""The readers' contract, for the formats that no library here exports."""

import gzip
import os
import resource
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import neurofm
from neurofm.data.io.formats.files import ending, parts_of
from neurofm.data.io.formats.native import FORMATS
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from tests.data import writers
from tests.data.test_formats import read
from tests.data.writers import MAKERS, NAMES, ONSET, RATE
from tests.support import noise, patch_bytes, whole

each_maker = pytest.mark.parametrize("maker", MAKERS, ids=lambda maker: maker.name)
SAMPLES = noise(4, 1200).round()


def written(folder, maker):
    folder.mkdir(exist_ok=True)
    maker.write(path := folder / maker.name, samples := noise(maker.n_channels, 1200).round())
    return path, samples


def test_every_format_has_a_writer():
    exported = {".gdf", ".vhdr", ".set", ".fif"}  # test_formats.py has these
    assert {ending(Path(each.name)) for each in MAKERS} >= FORMATS.keys() - exported


@each_maker
def test_it_gives_the_samples_and_the_event_in_any_blocks(tmp_path, maker):
    path, samples = written(tmp_path, maker)
    info = (recording := read(path)).info
    assert (info.channels[:4], info.sfreq) == (maker.channels, maker.rate)
    assert not [note for note in info.notes if "comes from its time column" not in note]
    assert [(at, name) for at, _, name in info.events] == [(ONSET, maker.event)] * bool(maker.event)
    n = len(info.channels)
    assert n >= maker.n_channels - 1  # a net's reference is no electrode's name
    np.testing.assert_allclose(whole(recording)[:n], samples[:n], atol=0.06)
    np.testing.assert_array_equal(recording.read(333, 777), whole(recording)[:, 333:777])
    np.testing.assert_allclose(whole(read(path, unit="mV"))[:n], samples[:n] * 1e3, atol=60)


@each_maker
def test_a_truncated_file_is_refused_or_has_a_note(tmp_path, maker):
    path, _ = written(tmp_path, maker)
    files = [each for each in (path, *parts_of(path)) if each.is_file()]
    if maker.name == "table.txt":
        return  # a last row with fewer cells is a row with missing values
    largest = max(files, key=lambda each: each.stat().st_size * (each.suffix != ".xml"))
    os.truncate(largest, largest.stat().st_size * 2 // 3 | 1)
    try:
        notes = read(path).info.notes
    except InputError:
        return
    assert "cut" in " ".join(notes)


def test_a_folder_of_every_maker_is_stored_with_no_file_left_over(tmp_path):
    for maker in MAKERS:
        written(tmp_path / "lab", maker)
    store = Store(neurofm.prepare(tmp_path / "lab", out=tmp_path / "shards", strict=True))
    assert sorted(item.info().path for item in select([store])) == sorted(m.name for m in MAKERS)
    assert not neurofm.inspect(tmp_path / "shards")["other_files"]


@pytest.mark.parametrize(
    ("name", "package"),
    [("ant.cnt", "antio"), ("egi.mff", "mffpy"), ("curry8.cdt", "curryreader")],
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, package):
    path, _ = written(tmp_path, next(each for each in MAKERS if each.name == name))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=f"{package}.*formats"):
        read(path)


def test_what_mne_would_misread_is_refused(tmp_path):
    writers.curry(tmp_path / "a.cdt", SAMPLES, order="CHAN")
    with pytest.raises(InputError, match="channel by channel"):
        read(tmp_path / "a.cdt")
    writers.nihon(tmp_path / "a.EEG", SAMPLES)
    (tmp_path / "a.LOG").rename(tmp_path / "a.log")
    with pytest.raises(InputError, match=r"rename it to a\.LOG"):
        read(tmp_path / "a.EEG")


@pytest.mark.parametrize("name", ["a.set", "a-epo.fif"])
def test_cut_trials_keep_their_classes_and_their_time_zero(tmp_path, name):
    writers.epochs(tmp_path / name, SAMPLES)
    info = read(tmp_path / name).info
    assert (info.spans[1], info.events[1], info.trial_window) == (
        (200, 400),
        (250, 150, "right"),
        (-0.5, 1.5),
    )
    shards = neurofm.prepare(tmp_path / name, out=tmp_path / "shards")
    task = {"paradigm": "p300", "classes": {"l": "left", "r": "right"}, "window": [-0.2, 1]}
    trials = neurofm.TrialDataset(shards, task=task, recipe="raw")
    np.testing.assert_allclose(trials[3].signal.squeeze(), SAMPLES[:, 630:750], atol=1e-3)
    assert [int(each.target) for each in trials] == [0, 1] * 3


def test_an_xdfs_markers_follow_its_clock_over_a_gap(tmp_path):
    stamps = 500 + np.arange(1200) / 100.2 + 0.5 * (np.arange(1200) >= 600)
    motion = writers.xdf_stream(3, "Accelerometer", np.ones((9, 3)), 500 + np.arange(9), 1)
    codes = writers.xdf_stream(4, "Markers", [[12]], [stamps[20]])
    markers = [(400, "early"), (stamps[1100], "late")]
    writers.xdf(tmp_path / "a.xdf", SAMPLES, stamps, markers, motion + codes)
    info = read(tmp_path / "a.xdf").info
    assert (info.spans, info.events) == (
        ((0, 600), (600, 1200)),
        ((20, 0, "12"), (1100, 0, "late")),
    )
    assert "left out its streams Accelerometer3" in info.notes


def test_one_of_two_eeg_streams_is_chosen_by_its_channels(tmp_path):
    other = writers.xdf_stream(3, "EEG", [[1, 2]] * 9, np.arange(9) / 50, 50, ["O1", "O2"], "mV")
    writers.xdf(tmp_path / "a.xdf", SAMPLES, more=other)
    with pytest.raises(InputError, match="several streams of EEG"):
        read(tmp_path / "a.xdf")
    assert whole(read(tmp_path / "a.xdf", channels=["O1", "O2"]))[:, 0].tolist() == [1000, 2000]


@pytest.mark.parametrize("as_cells", [True, False])
def test_bncis_runs_are_joined_with_a_break(tmp_path, as_cells):
    facts = {"fs": RATE, "classes": np.array(["left hand", "feet"], object)}
    runs = [
        {"X": SAMPLES.T[:500], "trial": [], "y": [], **facts},
        {"X": SAMPLES.T[500:], "trial": [11, 301], "y": [2, 1], **facts},
    ]
    structs = np.array([(*run.values(),) for run in runs], [(key, object) for key in runs[0]])
    scipy.io.savemat(tmp_path / "a.mat", {"data": runs if as_cells else structs})
    recording = read(tmp_path / "a.mat", channels=NAMES)
    assert recording.info.spans == ((0, 500), (500, 1200))
    assert recording.info.events == ((510, 0, "feet"), (800, 0, "left hand"))
    np.testing.assert_array_equal(whole(recording), SAMPLES)
    with pytest.raises(InputError, match="needs its `channels`"):
        read(tmp_path / "a.mat")


def test_a_stream_counts_by_its_type(tmp_path):
    stamps = 500 + np.arange(9) / 10
    gaze = writers.xdf_stream(3, "Gaze", noise(9, 2), stamps)
    held = writers.xdf_stream(4, "Markers", [[0]] * 5 + [[3]] * 4, stamps, 10)
    writers.xdf(path := tmp_path / "a.xdf", SAMPLES, more=gaze + held)
    assert read(path).info.events == ((50, 0, "3"), (200, 0, "7"))
    replace_in(path, b"<type>EEG<", b"<type>ACC<")
    with pytest.raises(InputError, match="no stream of the type EEG"):
        read(path)


def test_a_mat_files_other_variables_are_used_or_named(tmp_path):
    def info(**variables):
        scipy.io.savemat(tmp_path / "a.mat", {"X": SAMPLES.T, "trial": [1, 11], **variables})
        return read(tmp_path / "a.mat", channels=NAMES, sfreq=RATE).info

    names, expected = np.array(["left", "right"], object), ((0, 0, "left"), (10, 0, "right"))
    assert info(y=[0, 1], classes=names).events == info(Y=names).events == expected
    assert "left out its variables mrk" in info(mrk={"pos": [5]}).notes[0]
    with pytest.raises(InputError, match="gives 500 Hz and the manifest 100"):
        info(srate=500)
    with pytest.raises(InputError, match="must hold one matrix"):
        info(X=np.ones((5, 4, 9)), places=np.ones((4, 3)))


def replace_in(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.slow
def test_false_claims_and_sizes_past_the_limits_are_refused_under_a_memory_cap(tmp_path):
    lab, many = tmp_path / "lab", b"2000000000"
    names = {written(lab, maker)[0].name for maker in MAKERS}
    patch_bytes(lab / "neuroscan.cnt", 370, struct.pack("<H", 65535))
    patch_bytes(lab / "neuroscan32.cnt", 864, struct.pack("<i", 2 * 10**9))
    patch_bytes(lab / "neuroscan32.cnt", 886, struct.pack("<i", 2 * 10**9))
    patch_bytes(lab / "egi.raw", 30, struct.pack(">i", 2 * 10**9))
    patch_bytes(lab / "egi.mff/signal1.bin", 8, struct.pack("<ii", 2 * 10**9, 2 * 10**9))
    patch_bytes(lab / "nihon.EEG", 6142 + 28, struct.pack("<I", 4 * 10**9))
    replace_in(lab / "ant.cnt", b"[Channels]\n4", b"[Channels]\n9")
    replace_in(lab / "persyst.lay", b"Count=4", b"Count=" + many)
    replace_in(lab / "curry8.cdt.dpa", b"NumSamples = 1200", b"NumSamples = " + many)
    replace_in(lab / "curry7.dap", b"NumChannels = 4", b"NumChannels = " + many)
    replace_in(lab / "bci2000.dat", b"SourceCh= 4", b"SourceCh= " + many)
    replace_in(lab / "nicolet.head", b"1200", many)
    replace_in(lab / "enobio.nedf", b"1200", many)
    replace_in(lab / "vamp.ahdr", b"Channels=4", b"Channels=" + many)
    replace_in(lab / "lsl.xdf", struct.pack("<BI", 4, 1200), struct.pack("<BI", 4, 2 * 10**9))
    os.truncate(lab / "eximia.nxe", 2**40)  # sparse
    os.truncate(lab / "table.txt", 3 * 2**30)
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 1))
    (lab / "bnci.mat").write_bytes(
        (lab / "bnci.mat").read_bytes()[:128] + (struct.pack("<II", 15, len(packed)) + packed) * 2
    )
    for name in ("table.csv.gz", "lsl.xdfz"):  # each unpacks to over 2 GiB
        (lab / name).write_bytes(gzip.compress(b"C3\n" + b"1\n" * 2**23) * 129)
    whole_files = {"uncounted16.cnt", "uncounted32.cnt", "egi16.raw", "lsl.xdf.gz"}
    whole_files |= {"table.tsv.bz2", "table.txt.xz"}

    result = subprocess.run(
        [sys.executable, "-m", "neurofm", "prepare", lab, "--out", tmp_path / "s"],
        capture_output=True,
        text=True,
        timeout=240,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)),
    )
    assert result.returncode == 0, result.stderr
    reasons = {each["path"]: each["reason"] for each in Store(tmp_path / "s").skipped()}
    assert reasons.keys() == names - whole_files
    assert not [(name, why) for name, why in reasons.items() if "memory" in why.lower()]
