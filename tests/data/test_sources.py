"""One contract that every source passes, then what is each one's own."""

import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neurofm
from neurofm.data.io.sources import find_entries, tuh
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.signal.electrodes import canonical
from tests.support import TEN_TWENTY, TUH_REF, patch_bytes, trials_of, whole, write_edf

TUH_LAYOUTS = {
    "tueg 1.1": "edf/{montage}/012/00001234/s002_2011_03_04/00001234_s002_t000.edf",
    "tueg 2.0.0": "edf/000/aaaaaxyz/s002_2011_03_04/{montage}/aaaaaxyz_s002_t000.edf",
    "tueg 2.0.x": "edf/000/aaaaaxyz/s002_2011/{montage}/aaaaaxyz_s002_t000.edf",
    "tuab 2.0": "edf/eval/normal/{montage}/012/00001234/s002_2011_03_04/00001234_s002_t000.edf",
    "tuab 3.0": "edf/eval/normal/{montage}/aaaaaxyz_s002_t000.edf",
}
_LE = "FP1 FP2 F3 F4 C3 C4 A1 A2 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ OZ PG1 PG2 EKG SP2 28 T1 T2"
TUH_LE = tuple(f"EEG {name}-LE" for name in _LE.split())
NMT = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ PZ CZ A1 A2"
LABELS = """recordname,label,age,gender,loc
0000002.edf,abnormal,12,female,eval
0000001.edf,normal,22,not specified,train
"""


def write_tuh(path, montage="01_tcp_ar", patient="aaaaaxyz F 01-JAN-0000 aaaaaxyz Age:41", seed=0):
    labels = TUH_LE if "_le" in montage else TUH_REF
    if montage.endswith("_a"):
        labels = [label for label in labels if canonical(label) not in ("A1", "A2")]
    rates = [250] * (len(labels) + 1) + [1] * 3
    labels = [*labels, "PHOTIC-REF", "IBI", "BURSTS", "SUPPR"]
    rows = write_edf(path, labels, seconds=12, sfreq=rates, seed=seed)
    patch_bytes(path, 8, patient.ljust(80).encode())
    patch_bytes(path, 168, b"00.00.00")  # an invalid date
    return {canonical(label): row for label, row in zip(labels, rows, strict=True)}


def write_nmt(root, labels=LABELS):
    for seed, path in enumerate(["normal/train/0000001.edf", "abnormal/eval/0000002.edf"]):
        write_edf(root / path, NMT.split(), sfreq=200, seconds=25, seed=seed)
    (root / "Labels.csv").write_bytes(labels.encode() if isinstance(labels, str) else labels)
    return root


def prepared(source, out, **options):
    return neurofm.inspect(neurofm.prepare(source, out=out, **options))


@pytest.fixture(params=["tuh", "nmt", "folder", "physionet", "bids", "manifest", "moabb"])
def source(request, tmp_path):
    root = tmp_path / "source [1]"
    if request.param == "moabb":
        return "moabb:FakeDataset{n_subjects: 2, seed: 0, duration: 20, n_events: 6}"
    if request.param in ("physionet", "bids", "manifest"):
        folders = {
            "physionet": "eegmmidb/S004",
            "bids": "formats/mne-bids/tiny_bids",
            "manifest": "kalunga2016",
        }
        return shutil.copytree(request.getfixturevalue("real_data") / folders[request.param], root)
    if request.param == "nmt":
        return write_nmt(root)
    names = (
        TUH_LAYOUTS["tuab 3.0"].format(montage="01_tcp_ar") if request.param == "tuh" else "a.EDF"
    )
    write_tuh(root / names)
    return root


@pytest.mark.slow
def test_the_contract(source, tmp_path):
    def tree():  # a folder's time changes even for a file that is made and removed again
        paths = [] if isinstance(source, str) else [source, *source.rglob("*")]
        return {path: path.stat().st_mtime_ns for path in paths}

    before, entries = tree(), find_entries(source)
    assert [(e.origin, e.stamp()) for e in find_entries(source)] == [
        (e.origin, e.stamp()) for e in entries
    ]
    assert len({entry.origin.path for entry in entries}) == len(entries)

    one, two = (
        Store(neurofm.prepare(source, out=tmp_path / str(n), workers=n, strict=True))
        for n in (1, 2)
    )
    assert one.digest() == two.digest()
    assert {item.info().path for item in select([one])} == {entry.origin.path for entry in entries}
    for item in select([one]):
        info, samples = item.info(), whole(item.recording())
        assert samples.shape == (len(info.channels) + len(info.eog), info.n_samples)
        assert list(map(canonical, info.channels)) == list(dict.fromkeys(info.channels))
        assert 1 < np.median(samples.std(axis=1)) < 3000  # microvolts
        assert all(0 <= event.onset < info.n_samples for event in info.events)
    ready = prepared(source, tmp_path / "ready", recipe="neurogpt", limit=1, strict=True)
    assert {(len(each["channels"]), each["sfreq"]) for each in ready["recordings"]} == {(22, 250)}
    assert tree() == before


@pytest.mark.parametrize("montage", ["01_tcp_ar", "02_tcp_le", "03_tcp_ar_a", "04_tcp_le_a"])
@pytest.mark.parametrize("layout", TUH_LAYOUTS)
def test_every_tuh_layout_and_montage(tmp_path, layout, montage):
    root, path = tmp_path / "tuh_eeg_abnormal", TUH_LAYOUTS[layout].format(montage=montage)
    written = write_tuh(root / path, montage)
    (root / path).with_suffix(".txt").write_text("A clinical report.")
    (item,) = select([Store(neurofm.prepare(root, out=tmp_path / "s", strict=True))])
    info = item.info()
    assert (info.corpus, info.dataset, info.session, info.mains) == ("tuh", layout[:4], "002", 60)
    assert info.subject == ("00001234" if "00001234" in path else "aaaaaxyz")
    assert (info.split, info.label) == (("eval", "normal") if "tuab" in layout else (None, None))
    assert info.meta == {"montage": montage, "sex": "F", "age": 41}
    extra = {
        "T1",
        "T2",
        *(["Oz"] * ("_le" in montage)),
        *(() if "_a" in montage[-2:] else ("A1", "A2")),
    }
    assert (set(info.channels), info.sfreq, info.notes) == ({*TEN_TWENTY, *extra}, 250, ())
    expected = [written[name] for name in (*info.channels, *info.eog)]
    np.testing.assert_allclose(whole(item.recording()), expected, atol=0.01)


def test_tuab_from_a_folder_deep_inside_and_one_name_in_two_folders(tmp_path):
    for label in ("normal", "abnormal"):
        write_tuh(tmp_path / f"tuab/edf/train/{label}/01_tcp_ar/aaaaaxyz_s002_t000.edf")
    write_edf(tmp_path / "tuab/edf/odd.edf")
    found = prepared(tmp_path / "tuab", tmp_path / "all")
    assert [each["label"] for each in found["recordings"]] == ["abnormal", "normal"]
    assert [each["path"] for each in found["skipped"]] == ["edf/odd.edf"]
    (deep,) = prepared(tmp_path / "tuab/edf/train/abnormal/01_tcp_ar", tmp_path / "deep")[
        "recordings"
    ]
    assert (deep["split"], deep["label"]) == ("train", "abnormal")


@pytest.mark.parametrize(
    ("field", "sex", "age"),
    [
        ("a M 01-JAN-0000 a Age:0.5", "M", 0.5),
        ("a F x a Age:999", "F", 90),
        ("a X x a Age:", None, None),
        ("", None, None),
    ],
)
def test_tuhs_patient_field(field, sex, age):
    facts = tuh.patient_facts(field)
    assert (facts["sex"], facts["age"]) == (sex, age)


@given(
    st.lists(
        st.sampled_from(["train", "eval", "normal", "abnormal", "tuh_eeg_abnormal", "v3"]),
        max_size=5,
    ),
    st.sampled_from(["train", "eval"]),
    st.sampled_from(["normal", "abnormal"]),
)
def test_no_folder_above_tuab_changes_its_label(above, split, label):
    assert tuh._split_and_label([*above, "edf", split, label, "01_tcp_ar", "012"]) == (split, label)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS,
        f"NMT labels\r\n\r\n{LABELS.title().replace(',', ';')}".encode("utf-16"),
        LABELS.replace(".edf", "").replace("000000", "").replace(",", "\t").encode("utf-8-sig"),
    ],
    ids=["clean", "utf-16 with a title", "bare numbers"],
)
def test_nmt_is_joined_by_name(tmp_path, labels):
    found = prepared(write_nmt(tmp_path / "nmt", labels), tmp_path / "s")["recordings"]
    facts = [
        (e["subject"], e["label"], e["split"], e["meta"]["age"], e["meta"]["sex"]) for e in found
    ]
    assert facts == [
        ("0000002", "abnormal", "eval", 12, "F"),
        ("0000001", "normal", "train", 22, None),
    ]
    assert (found[0]["mains"], len(found[0]["channels"])) == (50, 21)


def test_nmts_real_labels_and_files_that_disagree(real_data, tmp_path, caplog):
    root = write_nmt(tmp_path / "nmt", (real_data / "nmt-labels/Labels.csv").read_bytes())
    write_edf(root / "normal/eval/9999999.edf", NMT.split())
    found = prepared(root, tmp_path / "s")
    assert [each["subject"] for each in found["recordings"]] == ["9999999", "0000001"]
    assert found["recordings"][1]["meta"] == {"age": 22, "sex": None, "gender": "not specified"}
    assert "Labels.csv puts it in abnormal/train" in found["skipped"][0]["reason"]
    assert "does not list 9999999.edf" in caplog.text
    assert "lists 2415 recordings that are not in" in caplog.text


def test_the_pathology_task_fits_nmt(tmp_path):
    shards = neurofm.prepare(write_nmt(tmp_path / "nmt"), out=tmp_path / "s")
    trials = trials_of(shards, "nmt")
    assert (trials.classes, trials.extent(200)) == (("normal", "abnormal"), (0, 2000))


def test_bids_gives_events_bad_channels_and_participants(real_data, tmp_path):
    root = shutil.copytree(
        real_data / "formats/mne-bids/tiny_bids", tmp_path / "b", copy_function=shutil.copyfile
    )
    for folder in (root, *filter(lambda path: path.is_dir(), root.rglob("*"))):
        folder.chmod(0o755)
    shutil.copytree(root / "sub-01", root / "derivatives/clean/sub-01")
    (channels,) = root.glob("sub-01/*/*/*channels.tsv")
    (events,) = root.glob("sub-01/*/*/*events.tsv")
    lines = channels.read_text().splitlines()
    channels.write_text(
        "\n".join(x.replace("good", "bad") if x.startswith("F7\t") else x for x in lines)
    )
    events.write_text(
        "onset\tduration\ttrial_type\tvalue\n0,2\tn/a\tgo\t1\n1.0\t0.5\tgo\t2\nn/a\t0\tx\t3\n"
    )

    (item,) = select([Store(neurofm.prepare(root / "sub-01", out=tmp_path / "s"))])
    info = item.info()
    assert (info.subject, info.session, info.mains, info.eog) == ("01", "eeg", 60, ("HEOG", "VEOG"))
    assert "F7" in info.bads
    assert info.meta == {"age": 29, "sex": "F", "hand": "A", "task": "rest"}
    assert info.events == (
        (1000, 0, "go"),
        (1000, 0, "go/1"),
        (5000, 2500, "go"),
        (5000, 2500, "go/2"),
    )
    assert "left out events that lie outside the signal" in info.notes


@pytest.mark.parametrize(
    ("path", "subject", "session"),
    [
        ("anna.edf", "anna", "1"),
        ("anna/rest.EDF", "anna", "1"),
        ("x/Subject_07/session2/a.edf", "07", "2"),
        ("sub-3_ses-04.edf", "3", "04"),
    ],
)
def test_a_plain_folder_reads_subjects_off_its_paths(tmp_path, path, subject, session):
    write_edf(tmp_path / path)
    (tmp_path / "._resource_fork.edf").write_text("macOS")
    (entry,) = find_entries(tmp_path)
    assert (entry.origin.path, entry.origin.subject, entry.origin.session) == (
        path,
        subject,
        session,
    )


def test_a_plain_folder_finds_event_files_and_does_not_loop(real_data, tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/one").symlink_to(real_data / "kalunga2016/subject01")
    (tmp_path / "lab/loop").symlink_to(tmp_path / "lab")
    found = prepared(tmp_path / "lab", tmp_path / "s", strict=True)["recordings"]
    assert [each["events"] for each in found] == [dict.fromkeys("1234", 8)] * 2
    assert "implausible" in found[0]["notes"][0]  # only its manifest knows the unit


def test_strict_makes_a_bad_file_an_error(tmp_path):
    write_edf(tmp_path / "lab/a.edf")
    (tmp_path / "lab/b.edf").write_text("broken")
    assert len(prepared(tmp_path / "lab", tmp_path / "lenient")["skipped"]) == 1
    with pytest.raises(InputError, match=r"Cannot use b\.edf"):
        neurofm.prepare(tmp_path / "lab", out=tmp_path / "strict", strict=True)
    assert not list((tmp_path / "strict").iterdir())


@pytest.mark.parametrize(
    ("folder", "count", "channels", "sfreq"),
    [
        ("eegmat", 12, 19, 500),
        ("kalunga2016", 10, 8, 256),
        ("muse-p300", 14, 4, 256),
        ("thielen2021", 3, 8, 240),
        ("fmri", 1, 31, 0.529101),
    ],
)
def test_every_real_manifest_prepares_as_it_stands(
    real_data, tmp_path, folder, count, channels, sfreq
):
    found = prepared(real_data / folder, tmp_path, strict=True)["recordings"]
    assert [(len(e["channels"]), e["sfreq"]) for e in found] == [(channels, sfreq)] * count
    padded = {"every channel is flat for a few seconds"} if folder == "eegmat" else set()
    assert {note for each in found for note in each["notes"]} == padded


def test_fmri_is_not_filtered(real_data, tmp_path):
    stores = [
        Store(neurofm.prepare(real_data / "fmri", out=tmp_path / r, recipe=r))
        for r in ("raw", "bfm")
    ]
    raw, bfm = (whole(store.recording(1)) for store in stores)
    np.testing.assert_array_equal(raw, bfm)
    assert raw[0, 0] == np.float32(10125.9)


def test_a_plain_folder_loses_nothing_silently(tmp_path, caplog):
    lab = tmp_path / "lab"
    for seed, name in enumerate(["sub-P03_eeg.edf", os.fsdecode(b"M\xfcller.edf")]):
        write_edf(lab / name, seed=seed)
    for name in ("sub-P03_eeg-events.csv", "nobody_events.csv", "other.cnt"):
        (lab / name).write_text("onset,label\n1,go\n")
    found = prepared(lab, tmp_path / "s")
    assert [(e["subject"], e["events"]) for e in found["recordings"]] == [
        ("M\\xfcller", {}),
        ("P03", {"go": 1}),
    ]
    assert [each["path"] for each in found["skipped"]] == ["other.cnt"]
    assert "No recording goes with nobody_events.csv" in caplog.text
    (lab / "manifest.csv").write_text("path,subject\n")
    with pytest.raises(InputError, match="describes some of these files"):
        find_entries(tmp_path)


def test_an_edf_in_bids_is_read_as_any_edf_under_the_declared_types(tmp_path):
    folder = tmp_path / "bids/sub-01/eeg"
    rows = write_edf(folder / "sub-01_task-a_eeg.edf", ["C3", "CB1", "C4", "EXG3"], unit="uv")
    write_edf(folder / "sub-01_task-b.edf")
    (tmp_path / "bids/dataset_description.json").write_text("{}")
    kinds = {"C3": "EEG", "CB1": "EEG", "C4": "MISC", "EXG3": "EOG"}
    lines = "".join(f"{name}\t{kind}\tuV\n" for name, kind in kinds.items())
    (folder / "sub-01_task-a_channels.tsv").write_text(f"name\ttype\tunits\n{lines}")
    store = Store(neurofm.prepare(tmp_path / "bids", out=tmp_path / "s"))
    assert (store.info(1).channels, store.info(1).eog) == (("C3", "CB1"), ("EXG3",))
    np.testing.assert_allclose(whole(store.recording(1)), np.array(rows)[[0, 1, 3]], atol=0.01)
    assert [each["path"] for each in store.skipped()] == ["sub-01/eeg/sub-01_task-b.edf"]


def test_a_single_file_is_read_as_its_manifest_says(real_data, tmp_path):
    shards = neurofm.prepare(real_data / "fmri/fmri_timeseries.csv", out=tmp_path)
    assert neurofm.inspect(shards)["recordings"][0]["modality"] == "fmri"


def test_nmts_labels_with_no_recordings_say_where_those_belong(real_data, tmp_path):
    with pytest.raises(InputError, match="NMT's recordings belong beside it"):
        neurofm.prepare(real_data / "nmt-labels", out=tmp_path)


def test_bids_takes_a_file_with_a_small_defect_and_events_with_no_names(tmp_path):
    path = tmp_path / "bids/sub-01/eeg/sub-01_task-a_eeg.edf"
    rows = write_edf(path, ["C3", "C4"])
    patch_bytes(path, 176, b"25.61.00")  # the clock
    patch_bytes(path, 256, b"C3".ljust(16, b"\0"))
    (tmp_path / "bids/dataset_description.json").write_text("{}")
    for task, onset in {"a": 1, "b": 2}.items():  # each is inherited by its task's recordings
        (tmp_path / f"bids/task-{task}_events.tsv").write_text(f"onset\tduration\n{onset}\t0.5\n")
    store = Store(neurofm.prepare(tmp_path / "bids", out=tmp_path / "s", strict=True))
    assert [event[:2] for event in store.info(1).events] == [(100, 50)]
    np.testing.assert_allclose(whole(store.recording(1)), rows, atol=0.01)


def test_every_file_that_is_no_recording_is_named_for_what_it_is(tmp_path):
    write_edf((lab := tmp_path / "lab") / "a.edf")
    shutil.make_archive(lab / "more", "zip", lab, "a.edf")
    (lab / "b.edf").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\n")
    (lab / "c.csv").write_text("time,C3\n0,1\n,2\n0.02,3\n0.03,3\n")
    (lab / "notes.txt").write_text("The cap was loose.")
    found = neurofm.inspect(neurofm.prepare(lab, out=tmp_path / "s"))
    reasons = {each["path"]: each["reason"] for each in (*found["skipped"], *found["other_files"])}
    assert reasons.keys() == {"b.edf", "c.csv", "more.zip", "notes.txt"}
    assert "Git LFS" in reasons["b.edf"]
    assert "line 3 has a blank cell in the time column" in reasons["c.csv"]
    assert "zip" in reasons["more.zip"]
