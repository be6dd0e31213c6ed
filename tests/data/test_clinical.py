"""TUEV, TUSZ, CHB-MIT and the sleep corpora, as files of noise in their layouts."""

import edfio
import numpy as np
import pytest
import scipy.io

import neurofm
from neurofm.data.io.sources import chbmit, find_entries
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from tests.support import TUH_REF, noise, trials_of, whole, write_edf

BIPOLAR = ("FP1-F7", "F7-T7", "T7-P7", "FP2-F8", "F8-T8", "T8-P8")
ISRUC = ("F3-A2", "C3-A2", "O1-A2", "F4-A1", "C4-A1", "O2-A1")
SAVED_AS = {
    "plain": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: f"\n{text}\n \n".encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.fixture(params=SAVED_AS)
def write(request):
    return lambda path, text: path.write_bytes(SAVED_AS[request.param](text))


def prepared(root):
    shards = neurofm.prepare(root, out=root.with_name("shards"), workers=1)
    return shards, {item.info().path: item.info() for item in select([Store(shards)])}


def labelled(shards, task, subject):
    trials = trials_of(shards, task)
    rows = trials.table[trials.table["subject"] == subject]
    return [(at / 100, trials.classes[y]) for at, y in zip(rows["onset"], rows["y"], strict=True)]


def test_tuev(tmp_path, write):
    root = tmp_path / "edf"
    train, test = root / "train/aaaaaaar/aaaaaaar_00000001.edf", root / "eval/032/bckg_032_a_.edf"
    for seed, file in enumerate((train, test)):
        write_edf(file, TUH_REF, 60, seed=seed)
    write(
        train.with_suffix(".rec"), "".join(f"0,{5 * n}.4,{5 * n + 1}.4,{n}\n" for n in range(1, 7))
    )
    write(test.with_suffix(".rec"), "13,20.5,21.5,6\n14,20.5,21.5,1\n15,20.5,21.5,1\n2,30,31,4\n")
    shards, infos = prepared(root)
    assert not Store(shards).skipped()
    assert {(i.dataset, i.corpus, i.subject) for i in infos.values()} == {
        ("tuev", "tuh", "aaaaaaar"),
        ("tuev", "tuev-eval", "eval-032"),
    }
    assert labelled(shards, "tuev", "eval-032") == [(20.5, "spsw"), (30, "eyem")]
    assert [name for _, name in labelled(shards, "tuev", "aaaaaaar")] == [
        "spsw",
        "gped",
        "pled",
        "eyem",
        "artf",
        "bckg",
    ]
    assert trials_of(shards, "tuev").extent(100) == (-200, 500)


def test_tusz(tmp_path, write):
    root, header = (
        tmp_path / "edf",
        "# version = csv_v1.0.0\n#\nchannel,start_time,stop_time,label,confidence\n",
    )
    rows = {
        "train": "TERM,15.0000,42.5000,seiz,1.0000\n",
        "dev": "TERM,0.0000,60.0000,bckg,1.0000\n",
        "eval": None,
    }
    for seed, (split, row) in enumerate(rows.items()):
        name = "aaaaaaa" + split[0]
        write_edf(
            file := root / f"{split}/{name}/s001_2002/02_tcp_le/{name}_s001_t000.edf",
            TUH_REF,
            60,
            seed=seed,
        )
        write(file.with_suffix(".csv"), header)
        if row:
            write(file.with_suffix(".csv_bi"), header + row)
    shards, infos = prepared(root)
    assert {(i.dataset, i.split) for i in infos.values()} == {("tusz", "train"), ("tusz", "dev")}
    assert ["csv_bi, are missing" in each["reason"] for each in Store(shards).skipped()] == [True]
    ictal = [at for at, name in labelled(shards, "tusz", "aaaaaaat") if name == "seizure"]
    assert ictal == [10, 20, 30, 40]  # the middle two lie wholly inside it
    assert [name for _, name in labelled(shards, "tusz", "aaaaaaad")] == ["background"] * 6


def test_chb_mit(tmp_path, write):
    root, names = tmp_path / "chb", ["chb01_03", "chb21_01", "chb17a_03", "chb24_01", "chb24_02"]
    for seed, name in enumerate(names):
        write_edf(file := root / name[:5] / f"{name}.edf", BIPOLAR, 60, seed=seed)
        edf = edfio.read_edf(file, lazy_load_data=False)
        edf.append_signals(edf.signals[-1])  # T8-P8 occurs twice
        edf.write(file)
    start = "File Name: {}.edf\nFile Start Time: 13:43:04\nNumber of Seizures in File: {}\n"
    one = "Seizure{0} Start Time: {1} seconds\nSeizure{0} End Time:  {2} seconds\n".format
    texts = [one("", 5, 35), one(" 1", 1, 2) + one(" 2", 51, 52), "", one("", 20, 30)]
    for name, text in zip(names, texts, strict=False):
        summary = "Data Sampling Rate: 256 Hz\n\n" + start.format(name, text.count("Start")) + text
        write(root / name[:5] / f"{name[:5]}-summary.txt", summary)
    shards, infos = prepared(root)
    assert [(i.subject, i.session) for i in infos.values()] == [
        ("chb01", "1"), ("chb17", "1"), ("chb01", "2"), ("chb24", "1"), ("chb24", "1"),
    ]  # fmt: skip
    assert infos["chb01/chb01_03.edf"].channels == (
        "Fp1-F7",
        "F7-T7",
        "T7-P7",
        "Fp2-F8",
        "F8-T8",
        "T8-P8",
    )
    assert "omits it" in " ".join(infos["chb24/chb24_02.edf"].notes)
    ictal = [at for at, name in labelled(shards, "chbmit", "chb01") if name == "seizure"]
    assert ictal == [0, 10, 20, 30, 0, 50]


def test_sleep_edf(tmp_path):
    root, labels = (
        tmp_path / "cassette",
        ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", "Temp rectal"],
    )
    write_edf(root / "SC4012E0-PSG.edf", labels, 4200, [100, 100, 100, 1])
    runs = [
        ("W", 1920),
        ("1", 30),
        ("2", 90),
        ("3", 30),
        ("4", 60),
        ("?", 30),
        ("R", 60),
        ("W", 1980),
    ]
    onsets = np.cumsum([0, *(n for _, n in runs)]).tolist()
    marks = [
        edfio.EdfAnnotation(at, n, f"Sleep stage {s}")
        for at, (s, n) in zip(onsets, runs, strict=False)
    ]
    edfio.Edf([], annotations=marks).write(root / "SC4012EC-Hypnogram.edf")
    shards, infos = prepared(root)
    (info,) = infos.values()
    assert (info.subject, info.session, info.channels) == ("SC401", "2", ("Fpz-Cz", "Pz-Oz"))
    assert not Store(shards).skipped()
    found = labelled(shards, "sleep-edf", "SC401")
    night = ["N1", *["N2"] * 3, *["N3"] * 3, "R", "R"]
    assert [name for _, name in found] == ["W"] * 60 + night + ["W"] * 60
    assert found[0][0] == 120


def test_hmc(tmp_path, write):
    root, stages = tmp_path / "recordings", ["W", "N1", "N2", "N3", "R"]
    labels = [
        "EEG F4-M1",
        "EEG C4-M1",
        "EEG O2-M1",
        "EEG C3-M2",
        "EMG chin",
        "EOG E1-M2",
        "EOG E2-M2",
    ]
    text = "Date, Time, Recording onset, Duration, Annotation, Linked channel\n"
    text += "01.01.01, 23.59.30, 0, 0, Lights off, EEG F4-M1\n"
    text += "".join(
        f"01.01.01, 23.59.30, {30 * n}, 30, Sleep stage {s}, \n" for n, s in enumerate(stages)
    )
    for number in (102, 103, 128):
        write_edf(root / f"SN{number}.edf", labels, 150, seed=number)
        write(root / f"SN{number}_sleepscoring.txt", text)
        edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "W")]).write(
            root / f"SN{number}_sleepscoring.edf"
        )
    shards, infos = prepared(root)
    assert [i.split for i in infos.values()] == ["train", "validation", "test"]
    assert {(i.channels, len(i.eog)) for i in infos.values()} == {
        (("F4-M1", "C4-M1", "O2-M1", "C3-M2"), 2)
    }
    assert not Store(shards).skipped()
    assert labelled(shards, "hmc", "SN103") == list(zip(range(0, 150, 30), stages, strict=True))


def test_isruc(tmp_path, write):
    root, singles = tmp_path / "isruc", ("F3", "C3", "O1", "F4", "C4", "O2", "A1", "A2")
    caps = {
        8: ISRUC[1:3] + ISRUC[4:],
        40: singles,
        85: ISRUC,
        91: [n.replace("A", "M") for n in ISRUC],
    }
    written = {}
    for number, cap in caps.items():
        rows = write_edf(
            file := root / f"{number}/{number}.rec", [*cap, "LOC-A2"], 180, seed=number
        )
        write(file.with_name(f"{number}_1.txt"), "0\n1\n2\n2\n3\n5\n")
        written[number] = rows
    shards, infos = prepared(root)
    assert {i.subject: i.split for i in infos.values()} == {
        "8": "train",
        "40": "train",
        "85": "validation",
        "91": "test",
    }
    wanted = tuple(name.replace("A", "M") for name in ISRUC)
    assert [i.channels == wanted for i in infos.values()] == [True, False, True, True]
    derived = whole(select([Store(shards)], ["40"])[0].recording())
    np.testing.assert_allclose(derived[0], written[40][0] - written[40][7], atol=0.05)
    assert [name for _, name in labelled(shards, "isruc", "8")] == [
        "W",
        "N1",
        "N2",
        "N2",
        "N3",
        "R",
    ]


@pytest.mark.parametrize("transposed", [False, True])
def test_a_matlab_array(tmp_path, transposed):
    (root := tmp_path / "mat").mkdir()
    samples = noise(3, 500)
    scipy.io.savemat(root / "a.mat", {"v1": samples.T if transposed else samples, "rate": 128})
    (root / "b.mat").write_bytes(b"no MATLAB file" * 20)
    rows = "".join(f"{name}.mat,{name},128,C3 Cz C4\n" for name in "ab")
    (root / "manifest.csv").write_text(f"path,subject,sfreq,channels\n{rows}")
    shards, _ = prepared(root)
    np.testing.assert_array_equal(whole(select([Store(shards)])[0].recording()), samples)
    assert "no valid .mat file" in Store(shards).skipped()[0]["reason"]


@pytest.mark.parametrize(
    ("name", "beside"), [("chb01/chb01_01.edf", "chb01-summary.txt"), ("1/1.rec", "1_1.txt")]
)
def test_empty_annotations_are_not_taken_for_a_quiet_recording(tmp_path, name, beside):
    write_edf(file := tmp_path / "source" / name, BIPOLAR)
    file.with_name(beside).touch()
    with pytest.raises(InputError, match=beside):
        neurofm.prepare(tmp_path / "source", out=tmp_path / "shards", strict=True)


SUMMARY = (
    "File Name: chb01_03.edf\nNumber of Seizures in File: 1\n"
    "Seizure Start Time: 2996 seconds\nSeizure End Time: 3036 seconds\n"
)


@pytest.mark.parametrize("line", ['"{}"', "{};", "{},,"])
def test_a_summary_that_a_spreadsheet_saved_keeps_its_seizures(tmp_path, line):
    (file := tmp_path / "s.txt").write_text("\n".join(map(line.format, SUMMARY.splitlines())))
    assert chbmit._seizures("chb01_03.edf", file) == [(2996, 40, "seiz")]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2996", "2,996", "plain seconds"),
        ("2996", "49:56", "plain seconds"),
        ("_03", "_01", "known"),
    ],
)
def test_a_summary_that_would_move_or_lose_a_seizure_is_refused(tmp_path, old, new, cause):
    (file := tmp_path / "s.txt").write_text(SUMMARY.replace(old, new))
    with pytest.raises(InputError, match=cause):
        chbmit._seizures("chb01_03.edf", file)


@pytest.mark.parametrize(
    ("folder", "corpus"),
    [("group2/isruc", "isruc"), ("ISRUC_S3_raw", "isruc-3"), ("subgroupIII_data", "isruc-3")],
)
def test_isrucs_group_is_read_from_its_own_folder(tmp_path, folder, corpus):
    write_edf(tmp_path / folder / "1/1.rec", ISRUC, 30)
    (tmp_path / folder / "1/1_1.txt").write_text("0\n")
    assert find_entries(tmp_path / folder)[0].origin.corpus == corpus
