"""The data sets of the `standard` suite, as short files of noise with their real channel lists."""

from itertools import pairwise

import edfio

from tests.support import TUH_REF, noise, write_edf

RATE = 128
_TUH_LE = "FP1 FP2 F3 F4 C3 C4 A1 A2 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ OZ PG1 PG2 EKG SP2 SP1"
_REF = [*TUH_REF, "PHOTIC-REF", "IBI", "BURSTS", "SUPPR"]
_LE = [*(f"EEG {name}-LE" for name in f"{_TUH_LE} 28 29 30 T1 T2".split()), "PHOTIC PH"]
TUH = {
    "01_tcp_ar": _REF,
    "02_tcp_le": _LE,
    "03_tcp_ar_a": [label for label in _REF if not label.startswith("EEG A")],
    "04_tcp_le_a": [label for label in _LE if not label.startswith("EEG A")],
}
_CHAINS = ["FP1 F7 T7 P7 O1", "FP1 F3 C3 P3 O1", "FP2 F4 C4 P4 O2", "FP2 F8 T8 P8 O2", "FZ CZ PZ"]
BANANA = [f"{a}-{b}" for chain in _CHAINS for a, b in pairwise(chain.split())]
_CHB = [*BANANA, "P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8"]
_SINGLES = [*dict.fromkeys(" ".join(_CHAINS).split()), "C2", "C6", "CP2", "CP4", "CP6"]
CHB_MIT = {
    "chb01_03": _CHB,
    "chb12_27": ["-", *(f"{name}-CS2" for name in _SINGLES), "-"],
    "chb12_28": [*("01" if name == "O1" else name for name in _SINGLES), "-", "EKG1-CHIN"],
    "chb15_02": [*_CHB, "-", *(f"{name}-Ref" for name in ("FC1", "FC2", "CP1", "CP2")), "ECG"],
    "chb22_01": _CHB,
    "chb23_01": _CHB,
    "chb24_01": _CHB,
}
_SLEEP = ["F3-A2", "C3-A2", "O1-A2", "F4-A1", "C4-A1", "O2-A1"]
_SPARE = ["24", "25", "26", "27", "28", "29", "DC01", "30", "31", "SpO2", "DC02", "DC04"]
_AASM = ["E1-M2", "E2-M1", *(name.replace("A", "M") for name in _SLEEP)]
ISRUC = {
    1: ["LOC-A2", "ROC-A1", *_SLEEP, *(f"X{n}" for n in range(1, 9)), "SaO2"],
    2: [*_AASM, *_SPARE],
    8: ["LOC-A2", "ROC-A1", *(name for name in _SLEEP if name[0] != "F")],
    40: ["LOC", "ROC", "F3", "C3", "O1", "F4", "C4", "O2", "A1", "A2", *_SPARE],
    81: _AASM,
    91: [*_AASM, *_SPARE],
}
HMC = [*(f"EEG {n}" for n in ("F4-M1", "C4-M1", "O2-M1", "C3-M2")), "EMG chin", "EOG E1-M2"]
HMC += ["EOG E2-M2", "ECG"]
SLEEP_EDF = ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", "Resp oro-nasal", "Temp rectal"]
BCI_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
SEIZURE, SEIZURE_FILE_SECONDS = (21, 38), 64


def write_head(path, labels, seconds, seed):
    """Each pair is the difference of two electrodes, so a loop of pairs sums to zero."""
    names = sorted({name for label in labels for name in label.split("-")})
    potentials = dict(zip(names, noise(len(names), seconds * RATE, seed) / 2, strict=True))
    signals = []
    for number, label in enumerate(labels):
        first, _, second = label.partition("-")
        row = potentials[first] - (potentials[second] if second else 0)
        span = 600 if label in labels[:number] else 500  # so a repeated channel is no exact copy
        facts = {"physical_dimension": "uV", "physical_range": (-span, span)}
        signals.append(edfio.EdfSignal(row.astype(float), RATE, label=label, **facts))
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals).write(path)
    return potentials


def _tuh_file(path, montage, seconds, seed):
    rates = [1 if label in ("IBI", "BURSTS", "SUPPR") else RATE for label in TUH[montage]]
    write_edf(path, TUH[montage], seconds, rates, seed)
    return path


def tuab(root):
    for n, montage in enumerate([*TUH] * 3):
        split, label = "eval" if n >= 8 else "train", ("normal", "abnormal")[n // 2 % 2]
        _tuh_file(root / f"{split}/{label}/{montage}/{n:08d}_s001_t000.edf", montage, 20, n)


def tuev(root):
    for n, montage in enumerate([*TUH] * 2):
        name = f"eval/0{n}/bckg_0{n}_a_" if n >= 6 else f"train/{n:08d}/{n:08d}_00000001"
        file = _tuh_file(root / f"{name}.edf", montage, 36, 20 + n)
        rows = (f"13,{5 * kind}.4,{5 * kind + 1}.4,{kind}\n" for kind in range(1, 7))
        file.with_suffix(".rec").write_text("".join(rows))


def tusz(root):
    header = "# version = csv_v1.0.0\nchannel,start_time,stop_time,label,confidence\n"
    for n, (split, montage) in enumerate(zip(("train", "train", "dev", "eval"), TUH, strict=True)):
        file = root / f"{split}/{n:08d}/s001_2002/{montage}/{n:08d}_s001_t000.edf"
        _tuh_file(file, montage, SEIZURE_FILE_SECONDS, 40 + n)
        file.with_suffix(".csv_bi").write_text(header + "TERM,{},{},seiz,1.0\n".format(*SEIZURE))


def chbmit(root):
    """Gives the potentials of each file's electrodes."""
    written = {}
    for n, (name, labels) in enumerate(CHB_MIT.items()):
        file = root / name[:5] / f"{name}.edf"
        written[name] = write_head(file, labels, SEIZURE_FILE_SECONDS, 60 + n)
        with file.with_name(f"{name[:5]}-summary.txt").open("a") as summary:
            summary.write(f"File Name: {file.name}\nNumber of Seizures in File: 1\n")
            summary.write(
                "Seizure Start Time: {} seconds\nSeizure End Time: {} seconds\n".format(*SEIZURE)
            )
    return written


def isruc(root):
    for number, labels in ISRUC.items():
        write_edf(file := root / f"{number}/{number}.rec", labels, 150, RATE, 100 + number)
        file.with_name(f"{number}_1.txt").write_text("0\n1\n2\n3\n5\n")


def hmc(root):
    text = "Date, Time, Recording onset, Duration, Annotation, Linked channel\n"
    for n, stage in enumerate(("W", "N1", "N2", "N3", "R")):
        text += f"01.01.01, 23.59.30, {30 * n}, 30, Sleep stage {stage}, \n"
    for number in (1, 2, 3, 103, 128):
        write_edf(root / f"SN{number:03d}.edf", HMC, 150, RATE, 200 + number)
        (root / f"SN{number:03d}_sleepscoring.txt").write_text(text)


def sleep_edf(root):
    stages = [edfio.EdfAnnotation(30 * n, 30, f"Sleep stage {s}") for n, s in enumerate("W123R")]
    for n in range(10):
        write_edf(root / f"SC4{n:02d}1E0-PSG.edf", SLEEP_EDF, 150, [100, 100, 100, 1, 1], 400 + n)
        edfio.Edf([], annotations=stages).write(root / f"SC4{n:02d}1EC-Hypnogram.edf")


def eegmmidb(root, labels):
    for subject in (1, 2, *range(71, 110)):
        for run in (4, 6):
            file = root / f"S{subject:03d}/S{subject:03d}R{run:02d}.edf"
            write_edf(file, labels, 10, RATE, 10 * subject + run + 500, [(0.5, "T1"), (5, "T2")])


def _with_manifest(root, rows):
    (root / "manifest.csv").write_text("path,subject,label\n" + "\n".join(rows))


def bnci2014_001(root):
    names = ("left_hand", "right_hand", "feet", "tongue")
    for n in range(1, 10):
        events = [(1 + 5 * place, name) for place, name in enumerate(names)]
        write_edf(root / f"{n}.edf", [*BCI_2A.split(), "EOG1"], 22, RATE, 2000 + n, events)
    _with_manifest(root, [f"{n}.edf,{n}," for n in range(1, 10)])


def eegmat(root, labels):
    files = [(n, label) for n in range(25, 36) for label in ("rest", "arithmetic")]
    for seed, (n, label) in enumerate(files, start=3000):
        write_edf(root / f"{n}-{label}.edf", labels, 10, RATE, seed)
    _with_manifest(root, [f"{n}-{label}.edf,{n},{label}" for n, label in files])


def write_all(root, real_data):
    """The two data sets that are at hand give their own channel lists."""
    for write in (tuab, tuev, tusz, chbmit, isruc, hmc, sleep_edf, bnci2014_001):
        write(root / write.__name__.replace("_", "-"))
    for write in (eegmmidb, eegmat):
        real = next((real_data / write.__name__).rglob("*.edf"))
        write(root / write.__name__, edfio.read_edf(real).labels)
    return sorted(root.iterdir())
