import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofm.data.io.formats.triggers import trigger_events
from neurofm.errors import InputError
from tests.data.test_formats import read
from tests.support import TEN_TWENTY, noise, write_edf


def fif(path, codes, names=("C3",)):
    info = mne.create_info([*names, "STI 014"], 100, ["eeg"] * len(names) + ["stim"])
    samples = np.vstack([noise(len(names), len(codes)) * 1e-6, codes])
    (raw := mne.io.RawArray(samples, info, verbose="error")).save(path, verbose="error")
    return raw


@given(
    st.lists(st.tuples(st.integers(1, 255), st.integers(1, 9), st.integers(20, 60)), min_size=1),
    st.integers(1, 6),
)
def test_pulses_are_found_as_mne_finds_them_in_any_blocks(pulses, n_blocks):
    runs = [run for code, width, gap in pulses for run in ([code] * width, [0] * gap)]
    codes = np.concatenate([[0] * 9, *runs])
    raw = mne.io.RawArray([codes], mne.create_info(["STI 014"], 100, "stim"), verbose="error")
    theirs = mne.find_events(raw, shortest_event=1, verbose="error")
    assert trigger_events(np.array_split(codes, n_blocks), "a") == (
        [(a, c) for a, _, c in theirs],
        [],
    )


def test_a_mask_keeps_the_lines_that_count(tmp_path):
    codes = np.repeat([0, 256, 259, 256, 0, 1, 0], 50)
    fif(path := tmp_path / "a_raw.fif", codes)
    assert [name for *_, name in read(path).info.events] == ["256", "259", "1"]
    assert read(path, trigger_mask=255).info.events == ((100, 0, "3"), (250, 0, "1"))
    write_edf(tmp_path / "a.edf")
    with pytest.raises(InputError, match="no trigger channel"):
        read(tmp_path / "a.edf", trigger_mask=255)


@pytest.mark.parametrize("rename", [["C3", "C4"], ["C3", "C4", "ECG"], ["ch1=C3", "ch2=C4"]])
def test_rename_takes_names_in_order_or_pairs(tmp_path, rename):
    write_edf(tmp_path / "a.edf", ["ch1", "ch2", "ECG"])
    assert read(tmp_path / "a.edf", rename=rename).info.channels == ("C3", "C4")
    with pytest.raises(InputError, match="`rename` has 1 names, and it has 3 channels"):
        read(tmp_path / "a.edf", rename=["C3"])


@pytest.mark.parametrize(
    ("labels", "montage"),
    [
        ([f"{bank}{n}" for bank in "ABCD" for n in range(1, 33)], "biosemi64"),
        ([f"A{n}" for n in range(1, 33)], "biosemi64"),
        ([f"{bank}{n}" for bank in "AB" for n in range(1, 33)], "biosemi128"),
        ([f"E{n}" for n in range(1, 65)], "GSN-HydroCel-128"),
        ([f"E{n}" for n in range(1, 257)], "GSN-HydroCel-128"),
    ],
)
def test_a_montage_of_another_size_is_refused(tmp_path, labels, montage):
    write_edf(tmp_path / "a.edf", labels, seconds=1)
    with pytest.raises(InputError, match="name the montage of its cap"):
        read(tmp_path / "a.edf", montage=montage)


def test_what_names_no_electrode_is_left_out_even_if_typed_as_eeg(tmp_path):
    spare = [f"X{n}" for n in range(1, 25)]
    fif(tmp_path / "a_raw.fif", np.zeros(100), [*TEN_TWENTY, *spare, "Cursor"])
    assert read(tmp_path / "a_raw.fif").info.channels == TEN_TWENTY


@pytest.mark.parametrize(
    ("runs", "lengths", "events"),
    [
        ([0, 65280, 65287, 65280], [20, 400, 10, 400], [(420, 65287)]),
        ([0, 255, 254, 255], [20, 400, 10, 400], [(420, 254)]),
        ([65280, 65281, 65280, 65282], [100] * 4, [(100, 65281), (300, 65282)]),
        ([1, 0, 2, 0], [100] * 4, [(0, 1), (200, 2)]),
        (np.random.default_rng(0).integers(5, size=500), 1, []),
    ],
    ids=["idle after start-up", "active low", "held over idle", "held", "noise"],
)
def test_an_idle_level_or_noise_is_no_event(runs, lengths, events):
    assert trigger_events([np.repeat(runs, lengths)], "a")[0] == events


@pytest.mark.parametrize("name", ["MARKER", "STI 014", "Trigger"])
def test_an_edfs_trigger_channel_has_many_names(tmp_path, name):
    codes = edfio.EdfSignal(
        7.0 * (np.arange(500) == 200), 100, label=name, physical_range=(-32768, 32767)
    )
    edfio.Edf([edfio.EdfSignal(noise(1, 500)[0], 100, label="C3"), codes]).write(tmp_path / "a.edf")
    assert read(tmp_path / "a.edf").info.events == ((200, 0, "7"),)


@pytest.mark.parametrize(
    ("kept", "others"),
    [
        (("C3", "Cz", "C4"), ["PosZ", "GyrZ", "Cue1"]),
        (("EEG 001", "EEG 002", "EEG 003"), ["Target1", "Cursor2"]),
        (("Fp1", "Fp2", "C3", "C4", "O1", "O2"), [f"Ch{n}" for n in range(9, 25)]),
    ],
)
def test_sensors_and_spare_inputs_are_no_electrodes(tmp_path, kept, others):
    fif(tmp_path / "a_raw.fif", np.zeros(100), [*kept, *others])
    assert read(tmp_path / "a_raw.fif").info.channels == kept


def test_emotivs_markers_are_scaled_as_their_header_says(tmp_path):
    codes = np.select([np.arange(500) == 200, np.arange(500) == 300], [8.0, 21.0])
    rows = {"AF3": noise(1, 500)[0], "MarkerIndex": np.sign(codes), "MarkerValueInt": codes}
    signals = [edfio.EdfSignal(x, 100, label=n, physical_dimension="uV") for n, x in rows.items()]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert read(tmp_path / "a.edf").info.events == ((200, 0, "8"), (300, 0, "21"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("kind", [b"EDF+C", b"EDF+D"])
def test_an_edfs_annotations_keep_their_letters(tmp_path, encoding, kind):
    name = "yeux fermé".encode(encoding)
    write_edf(path := tmp_path / "a.edf", events=[(2, "#" * len(name))])
    content = path.read_bytes().replace(b"#" * len(name), name).replace(b"EDF+C", kind)
    path.write_bytes(content.replace(b"+9\x14", b"+1\x14") if kind == b"EDF+D" else content)
    assert read(path).info.events == ((200, 0, "yeux fermé"),)
