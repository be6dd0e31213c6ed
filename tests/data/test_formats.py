import io
import os
import resource
import shutil
import struct
import subprocess
import sys
import zipfile

import edfio
import mne
import numpy as np
import pytest

from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import READERS, read_file
from neurofm.errors import InputError
from neurofm.signal.electrodes import canonical
from neurofm.signal.recording import Origin
from tests.support import noise, patch_bytes, whole, write_edf

ORIGIN = Origin(path="a", corpus="lab", dataset="lab", subject="1")
WRITTEN = [".edf", ".bdf", ".vhdr", ".set", "_raw.fif", "_raw.fif.gz"]


def read(path, **options):
    (recording,) = read_file(path, FileOptions(**options), ORIGIN)
    return recording


def export(path):
    """Three EEG channels, EOG and ECG, with one event at 2 s."""
    info = mne.create_info(["T3", "cz", "ECG", "FP1", "VEOG"], 100, "eeg")
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(noise(5, 1000) * 1e-6, info, first_samp=300 * (".fif" in path.name))
        raw.set_annotations(mne.Annotations([2], [0.5], ["go"]))
        raw.save(path) if ".fif" in path.name else raw.export(path)
    return noise(5, 1000)[[0, 1, 3, 4]]


def test_every_real_file_gives_mnes_samples_or_a_reason(real_data):
    files = [
        f
        for f in (real_data / "formats").rglob("*")
        if f.suffix in READERS.keys() - {".tsv", ".txt", ".eeg"}
    ]
    reasons = {}
    for file in files:
        try:
            ours = read(file)
        except InputError as error:
            reasons[file.name] = str(error)
            continue
        raw = mne.io.read_raw(file, preload=True, verbose="error")
        names = [canonical(name) for name in raw.ch_names]
        rows = [names.index(canonical(name)) for name in (*ours.info.channels, *ours.info.eog)]
        assert ours.info.sfreq == raw.info["sfreq"]
        assert len(rows) + len(ours.info.ignored) == len(names)
        np.testing.assert_allclose(
            whole(ours), 1e6 * raw.get_data(rows), rtol=1e-6, err_msg=file.name
        )
    assert len(files) == 11
    assert sorted(reasons) == ["duplicate_channel_labels.edf", "test_uneven_samp.edf"]
    assert "name them as `channels`" in reasons["test_uneven_samp.edf"]
    uneven = real_data / "formats/mne-python/edf/test_uneven_samp.edf"
    raw = mne.io.read_raw(uneven, preload=True, verbose="error")
    np.testing.assert_allclose(
        whole(read(uneven, channels=raw.ch_names)), 1e6 * raw.get_data(), rtol=1e-6
    )
    assert "both named F1; rename one" in reasons["duplicate_channel_labels.edf"]


def test_a_trigger_channel_gives_mnes_events(real_data, monkeypatch):
    file = real_data / "formats/mne-python/edf/test_bdf_stim_channel.bdf"
    events = mne.find_events(
        mne.io.read_raw(file, verbose="error"), shortest_event=1, verbose="error"
    )
    monkeypatch.setattr("neurofm.data.io.formats.mne_raw.BLOCK_VALUES", 4 * 243)
    assert [(at, int(name)) for at, _, name in read(file).info.events] == [
        (a, c) for a, _, c in events
    ]


@pytest.mark.parametrize("ending", WRITTEN)
def test_every_format_gives_the_same_recording(tmp_path, ending):
    expected = export(tmp_path / f"a{ending}")
    recording = read(tmp_path / f"a{ending}")
    info = recording.info
    assert (info.channels, info.eog, info.ignored) == (("T7", "Cz", "Fp1"), ("VEOG",), ("ECG",))
    assert [(at, n) for at, n, name in info.events if name.endswith("go")] == [(200, 50)]
    np.testing.assert_allclose(whole(recording), expected, atol=0.01)

    stored = {"_raw.fif": "mV", "_raw.fif.gz": "mV"}.get(ending, "nV")  # a thousandth of the truth
    np.testing.assert_allclose(
        whole(read(tmp_path / f"a{ending}", unit=stored)), expected / 1000, atol=1e-5
    )


def test_a_gdfs_unit_can_be_corrected_to_give_the_fifs_samples(real_data):
    name = "record-[2012.07.06-19.02.16]"
    gdf = read(real_data / f"formats/gdf/{name}.gdf", unit="mV")
    fif = read(real_data / f"kalunga2016/subject01/{name}_raw.fif", unit="mV")
    np.testing.assert_allclose(whole(gdf), whole(fif), rtol=1e-5)


@pytest.mark.parametrize(("unit", "factor"), [("mV", 1e3), ("UV", 1), ("nV", 1e-3), ("", 1)])
def test_an_edfs_own_unit(tmp_path, unit, factor):
    rows = write_edf(tmp_path / "a.edf", ["C3", "C4"], unit=unit)
    recording = read(tmp_path / "a.edf")
    np.testing.assert_allclose(whole(recording) / factor, rows, atol=0.01)
    assert bool(recording.info.notes) == (unit == "")


def test_a_fast_ecg_channel_does_not_change_the_eegs_rate(tmp_path):
    rows = write_edf(tmp_path / "a.edf", ["C3", "ECG", "C4"], sfreq=[100, 1000, 100])
    np.testing.assert_allclose(whole(read(tmp_path / "a.edf")), rows[::2], atol=0.01)


def test_a_repeated_channel_is_dropped_if_it_is_a_copy(tmp_path):
    signals = [
        edfio.EdfSignal(noise(1, 500, n % 2)[0], 100, label=["F3-C3", "F4-C4"][n % 2])
        for n in range(3)
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert read(tmp_path / "a.edf").info.channels == ("F3-C3", "F4-C4")


def test_a_discontinuous_edf_keeps_its_gaps_and_its_events_places(tmp_path):
    path = tmp_path / "a.edf"
    write_edf(path, ["C3"], seconds=4, events=[(1.5, "before"), (3.5, "after")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for old, new in ((b"+2\x14", b"+8\x14"), (b"+3\x14", b"+9\x14"), (b"+3.5\x14", b"+9.5\x14")):
        content = content.replace(old, new)
    path.write_bytes(content)
    info = read(path).info
    assert info.spans == ((0, 200), (200, 400))
    assert info.events == ((150, 0, "before"), (350, 0, "after"))
    (tmp_path / "e.csv").write_text("onset,description,label\n9,blinked,late\n")
    assert (300, 0, "late") in read(path, events=tmp_path / "e.csv").info.events


def test_a_manifest_can_pick_channels_mark_bad_ones_and_place_a_cap(tmp_path):
    rows = write_edf(tmp_path / "a.edf", ["E11", "E36", "E62", "E104", "Other"])
    options = {"channels": ["e104", "E36"], "bads": ["E36"], "montage": "GSN-HydroCel-128"}
    recording = read(tmp_path / "a.edf", **options)
    info = recording.info
    assert (info.channels, info.bads) == (("E104", "E36"), ("E36",))
    assert info.placed()["E104"][0] > 0.03 > -0.03 > info.placed()["E36"][0]  # right and left
    np.testing.assert_allclose(whole(recording), [rows[3], rows[1]], atol=0.01)
    assert read(tmp_path / "a.edf").info.placed() == {}
    with pytest.raises(InputError, match="names a channel 'Cz'"):
        read(tmp_path / "a.edf", channels=["Cz"])
    with pytest.raises(InputError, match="header gives 100 Hz and the manifest 250"):
        read(tmp_path / "a.edf", sfreq=250)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("e.csv", b"onset,label\n1.5,7\n3,8\n"),
        (
            "e.csv",
            "Events\r\n\r\nOnset;Duration;Trial type\r\n1,5;0;7\r\n3,0;;8\r\n".encode("utf-16"),
        ),
        ("e.tsv", b"sample\tvalue\n150\t7\n300\t8\n"),
        ("e.eve", b"  450 0 7\n  600 0 8\n"),  # MNE counts from the file's first sample, 300
        ("e.txt", "450\t0\t7\r\n\r\n600\t0\t8".encode("utf-8-sig")),
        ("e-eve.fif", None),
    ],
)
def test_event_files(tmp_path, name, content):
    export(tmp_path / "a_raw.fif")
    if content:
        (tmp_path / name).write_bytes(content)
    else:
        mne.write_events(tmp_path / name, np.array([[450, 0, 7], [600, 0, 8]]))
    events = read(tmp_path / "a_raw.fif", events=tmp_path / name).info.events
    assert events == ((150, 0, "7"), (200, 50, "go"), (300, 0, "8"))


def test_cut_trials_are_spans_with_their_codes(real_data):
    file = real_data / "thielen2021/thielen2021_sub-01.npz"
    recording, arrays = read(file, unit="V"), np.load(file)
    np.testing.assert_allclose(recording.read(2520, 5040), 1e6 * arrays["X"][1], rtol=1e-6)
    np.testing.assert_array_equal(recording.codes, arrays["V"])
    info = recording.info
    assert (info.spans[1], info.events[1], info.trial_window) == (
        (2520, 5040),
        (2520, 2520, "16"),
        (0, 10.5),
    )


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"X": np.ones((2, 3, 4)), "y": np.array([{}, {}]), "fs": 1},
            "Object arrays cannot be loaded",
        ),
        ({"X": np.ones((2, 3)), "y": [1, 2], "fs": 1}, r"\(trial, channel, time\)"),
        ({"X": np.ones((2, 3, 4)), "y": [1, 2]}, "give its `sfreq`"),
        ({"X": np.ones((2, 3, 4)), "y": [1, 2], "fs": np.nan}, "its rate is nan Hz"),
        ({"X": np.ones((2, 500, 4)), "y": [1, 2], "fs": 1}, "more channels than samples"),
        ({"X": np.ones((2, 3, 4)), "y": [1, 2], "ch_names": ["C3"]}, "3 channels, but 1 are named"),
        ({"data": [1]}, "needs the arrays X and y, but has data"),
    ],
)
def test_a_wrong_npz_says_why(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize("ending", [".edf", ".bdf", ".set", "_raw.fif", "_raw.fif.gz"])
def test_a_truncated_file_is_refused(tmp_path, ending):
    export(path := tmp_path / f"a{ending}")
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.raises(InputError, match=r"truncated|MNE cannot read it"):
        read(path)


@pytest.mark.parametrize("ending", READERS)
@pytest.mark.parametrize("content", [b"", b"\xff" * 600, b"0       " + b"9" * 600], ids=len)
def test_garbage_gets_a_reason_in_every_format(tmp_path, ending, content):
    (tmp_path / f"a{ending}").write_bytes(content)
    with pytest.raises(InputError):
        read(tmp_path / f"a{ending}")


@pytest.mark.slow
def test_false_claims_and_sizes_past_the_limits_are_refused_under_a_memory_cap(real_data, tmp_path):
    lab = tmp_path / "lab"
    for name, offset, claim in [
        ("records", 236, b"99999999"),
        ("signals", 252, b"9999"),
        ("rate", 244, b"0.000001"),
    ]:
        write_edf(lab / f"{name}.edf")
        patch_bytes(lab / f"{name}.edf", offset, claim)
    shutil.copyfile(next((real_data / "formats/gdf").iterdir()), lab / "records.gdf")
    patch_bytes(lab / "records.gdf", 236, struct.pack("<q", 10**12))
    for name, claim in [
        ("channels", "NumberOfChannels=2000000000"),
        ("points", "NumberOfChannels=5\nDataPoints=9999999999"),
    ]:
        export(header := lab / f"{name}.vhdr")
        header.write_text(header.read_text().replace("NumberOfChannels=5", claim))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**4,) * 3}
    )
    with zipfile.ZipFile(lab / "shape.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
        archive.writestr("y.npy", b"")
    (lab / "huge.csv").write_text("C3,C4\n1,2\n")
    os.truncate(lab / "huge.csv", 3 * 2**30)  # sparse
    write_edf(lab / "good.edf")

    result = subprocess.run(
        [sys.executable, "-m", "neurofm", "prepare", lab, "--out", tmp_path / "s"],
        capture_output=True,
        text=True,
        timeout=120,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)),
    )
    skipped = [line for line in result.stderr.splitlines() if "Skipped" in line]
    assert (result.returncode, len(skipped)) == (0, 8), result.stderr
    assert all(any(word in line for word in ("truncated", "limit", "header")) for line in skipped)


def test_only_a_true_join_cuts_the_signal_and_every_trigger_channel_counts(tmp_path):
    samples = np.vstack([noise(1, 500) * 1e-6, np.eye(2, 500, k=10)])
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(
            samples, mne.create_info(["C3", "A", "B"], 100, ["eeg", "stim", "stim"])
        )
        raw.set_annotations(mne.Annotations([1, 2], 0, ["edge_left", "EDGE boundary"]))
        raw.save(tmp_path / "a_raw.fif")
    info = read(tmp_path / "a_raw.fif").info
    assert (info.spans, info.events[:2]) == (
        ((0, 200), (200, 500)),
        ((10, 0, "A/1"), (11, 0, "B/1")),
    )
    assert "pauses or joins" in info.notes[0]


def test_an_edf_of_annotations_alone_is_an_event_file(tmp_path):
    write_edf(tmp_path / "a.edf")
    edfio.Edf([], annotations=[edfio.EdfAnnotation(2, 3, "N2")]).write(tmp_path / "stages.edf")
    assert read(tmp_path / "a.edf", events=tmp_path / "stages.edf").info.events == (
        (200, 300, "N2"),
    )


@pytest.mark.parametrize("padding", [b"\0", b"\xa0", b"\x1f"])
def test_an_edfs_labels_may_have_any_padding(tmp_path, padding):
    rows = write_edf(tmp_path / "a.edf", ["C3", "C4"])
    patch_bytes(tmp_path / "a.edf", 256, b"C3".ljust(16, padding))
    np.testing.assert_allclose(whole(read(tmp_path / "a.edf")), rows, atol=0.01)


def test_a_header_that_names_another_recordings_samples_is_refused(tmp_path):
    export(tmp_path / "a.vhdr")
    for part in list(tmp_path.iterdir()):
        shutil.copyfile(part, part.with_stem("b"))
    with pytest.raises(InputError, match=r"names a\.eeg, and b\.eeg lies beside it"):
        read(tmp_path / "b.vhdr")
