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
from neurofm.data.io.sources import find_entries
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


def test_two_amplifiers_with_the_same_labels_are_two_rows_of_a_manifest(tmp_path):
    other = writers.xdf_stream(3, "EEG", -SAMPLES.T, 500 + np.arange(1200) / RATE, RATE, NAMES)
    (lab := tmp_path / "lab").mkdir()
    writers.xdf(lab / "a.xdf", SAMPLES, more=other)
    (lab / "manifest.csv").write_text("path,subject,xdf_stream\na.xdf,one,EEG2\na.xdf,two,1\n")
    one, two = select([Store(neurofm.prepare(lab, out=tmp_path / "shards", strict=True))])
    assert (one.info().path, one.info().events) == ("a.xdf#EEG2", two.info().events)
    np.testing.assert_array_equal(
        [whole(each.recording()) for each in (one, two)], [SAMPLES, -SAMPLES]
    )


def test_a_manifest_settles_a_streams_rate_only_if_its_clock_agrees(tmp_path):
    writers.xdf(tmp_path / "a.xdf", SAMPLES, 500 + np.arange(1200) / 90)
    with pytest.raises(InputError, match=r"came at 90 Hz.*`sfreq`"):
        read(tmp_path / "a.xdf")
    assert read(tmp_path / "a.xdf", sfreq=90).info.events == ((180, 0, "7"),)
    writers.xdf(tmp_path / "a.xdf", SAMPLES)
    with pytest.raises(InputError, match="gives 100 Hz and the manifest 98"):
        read(tmp_path / "a.xdf", sfreq=98)


@pytest.mark.parametrize("ending", [".mat", ".npz"])
@pytest.mark.parametrize("layout", ["continuous", "trials first", "trials last"])
def test_a_manifest_says_which_array_is_which(tmp_path, ending, layout):
    trials = SAMPLES.reshape(4, 6, 200).swapaxes(0, 1)
    eeg = {"continuous": SAMPLES, "trials first": trials, "trials last": trials.transpose(1, 2, 0)}
    arrays = {"eeg": eeg[layout], "kinds": [1, 2] * 3, "hz": RATE, "at": np.arange(1, 1200, 200)}
    arrays["places"] = np.ones((4, 3))
    if ending == ".mat":
        scipy.io.savemat(tmp_path / "a.mat", {"study": arrays})
    else:
        np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match="`arrays` in a manifest"):
        read(tmp_path / f"a{ending}", channels=NAMES, sfreq=RATE)
    names = "X={0}eeg y={0}kinds fs = {0}hz trial={0}at".format("study." * (ending == ".mat"))
    (tmp_path / "manifest.csv").write_text(
        f"path,subject,channels,arrays\na{ending},1,C3 Cz C4 Pz,{names}"
    )
    (entry,) = find_entries(tmp_path)
    (recording,) = entry.open(entry.origin)
    np.testing.assert_array_equal(whole(recording), SAMPLES)
    assert [(at, name) for at, _, name in recording.info.events[:2]] == [(0, "1"), (200, "2")]
    assert (recording.info.sfreq, recording.info.cut) == (RATE, layout != "continuous")


@pytest.mark.parametrize("names", [("a", "b", "rt"), (1.0, 2.0, 9.0)])
def test_an_eeglab_trial_is_named_by_the_event_that_it_is_locked_to(tmp_path, names):
    writers.epochs(path := tmp_path / "a.set", SAMPLES)
    content = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    a, b, response = names
    held = [([b, a], [-300, 0]), ([b, response], [0, 400]), ([a], [0])] * 2
    rows = [tuple(np.array(each, object) for each in trial) for trial in held]
    content["epoch"] = np.array(rows, [("eventtype", object), ("eventlatency", object)])
    events = [
        (n, 200 * k + 51 + ms / 10)
        for k, trial in enumerate(held)
        for n, ms in zip(*trial, strict=True)
    ]
    content["event"] = np.array(events, [("type", object), ("latency", object)])
    scipy.io.savemat(path, content)
    expected = [(50 + 200 * n, str(name)) for n, name in enumerate([a, b, a] * 2)]
    assert [(at, name) for at, _, name in read(path).info.events] == expected
