"""Tables in the layouts of headsets' own programs. The numbers are simulated."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofm.errors import InputError
from tests.data.test_signal_table import read
from tests.support import noise, whole

N = 1500
EEG, COUNT = noise(8, N).round(2), np.arange(N)
MARK = 7 * (COUNT == 300)
MUSE, CROWN = ["TP9", "AF7", "AF8", "TP10"], ["CP3", "C3", "F5", "PO3", "PO4", "F6", "C4", "CP4"]


def unix(rate, burst=1):
    return [f"{1.6e9 + n // burst * burst / rate:.4f}" for n in COUNT]


def dates(rate, burst=1):
    times = (datetime(2020, 1, 1) + timedelta(seconds=n // burst * burst / rate) for n in range(N))
    return [each.isoformat(" ", "milliseconds") for each in times]


def named(names):
    return dict(zip(names, EEG, strict=False))


def only_at_300(value):
    return [value if n == 300 else "" for n in COUNT]


def text(columns, title="", delimiter=","):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return title + "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


EXG, UNICORN = [f"EXG Channel {n}" for n in range(8)], [f"EEG {n}" for n in range(1, 9)]
OPENBCI = (
    {
        "Sample Index": COUNT % 256,
        **named(EXG),
        "Accel Channel 0": EEG[0] / 99,
        "Other": COUNT // 10 % 256,
    }
    | {"Analog Channel 0": 0 * COUNT, "Timestamp": unix(250, 120), "Marker Channel": MARK}
    | {"Timestamp (Formatted)": dates(250, 120)}
)
EMOTIV = (
    {"Timestamp": unix(128), "EEG.Counter": COUNT % 128, **named(["EEG.AF3", "EEG.T7", "EEG.Pz"])}
    | {"EEG.Battery": 4 - COUNT // 800, "MarkerIndex": only_at_300(1)}
    | {"MarkerValueInt": only_at_300(7), "CQ.AF3": COUNT // 400, "POW.AF3.Theta": EEG[5]}
    | {"MOT.AccX": EEG[6]}
)
MIND_MONITOR = (
    {"TimeStamp": dates(256, 12), "Delta_TP9": EEG[7], **named(f"RAW_{name}" for name in MUSE)}
    | {"AUX_RIGHT": EEG[6], "Gyro_X": EEG[5], "HeadBandOn": COUNT // 900, "HSI_TP9": COUNT // 500}
    | {"Elements": only_at_300(7)}
)
UNICORN_TABLE = {
    **named(UNICORN),
    "Accelerometer X": EEG[0] / 99,
    "Battery Level": 93 - COUNT // 700,
} | {"Counter": COUNT, "Validation Indicator": COUNT**0, "Trigger": MARK}
OPENVIBE = (
    {"Time:512Hz": COUNT / 512, "Epoch": COUNT // 32, **named(["C3", "C4"])}
    | {"Event Id": np.roll(only_at_300(7), -12), "Event Date": np.roll(only_at_300(300 / 512), -12)}
    | {"Event Duration": np.roll(only_at_300(0), -12)}
)
HEADSETS = {
    "OpenBCI": (text(OPENBCI, "%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\n", ", "), 8, 250),
    "Emotiv": (text(EMOTIV, "title:a, sampling rate:eeg_128;mot_32;pow_8\n"), 3, 128),
    "Muse": (
        text({"timestamps": unix(256, 12), **named(MUSE), "Right AUX": EEG[5], "Marker0": MARK}),
        4,
        256,
    ),
    "Mind Monitor": (text(MIND_MONITOR), 4, 256),
    "Neurosity": (
        text(
            {"Sample Count": COUNT % 32, **named(CROWN), "Marker": only_at_300(7)}
            | {"Timestamp": [f"{float(each) * 1000:.1f}" for each in unix(256, 16)]}
        ),
        8,
        256,
    ),
    "Unicorn": (text(UNICORN_TABLE), 8, 250),
    "OpenViBE": (text(OPENVIBE), 2, 512),
}


@pytest.mark.parametrize("headset", HEADSETS)
def test_a_headsets_table_gives_its_eeg_its_rate_and_its_markers_alone(tmp_path, headset):
    content, n_channels, rate = HEADSETS[headset]
    info = (recording := read(tmp_path, content)).info
    assert (info.sfreq, info.spans, info.events) == (rate, ((0, N),), ((300, 0, "7"),))
    np.testing.assert_allclose(whole(recording), EEG[:n_channels], rtol=1e-6)
    assert not [note for note in info.notes if "markers" in note]
    assert (
        read(tmp_path, content.replace("Event Id", "EVENT_ID").replace("EXG C", "exg\xa0c")).info
        == info
    )
    with pytest.raises(InputError, match="sfreq"):
        read(tmp_path, content, sfreq=2 * rate)


def test_rename_gives_openbcis_inputs_their_electrodes(tmp_path):
    info = read(tmp_path, HEADSETS["OpenBCI"][0], rename=CROWN).info
    assert (list(info.channels), len(info.placed())) == (CROWN, 8)
    some = read(tmp_path, HEADSETS["OpenBCI"][0], rename=["EXG Channel 0=C3"]).info
    assert list(some.channels) == ["C3", *EXG[1:]]


@given(
    headset=st.sampled_from(list(HEADSETS)),
    delimiter=st.sampled_from([",", ";", "\t"]),
    decimal=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    strays=st.lists(st.tuples(st.integers(4, 390), st.sampled_from("\"'#%\n"), st.booleans())),
)
def test_any_dialect_reads_back_whole_or_is_refused(
    tmp_path_factory, headset, delimiter, decimal, newline, encoding, strays
):
    lines = HEADSETS[headset][0].split("\n")[:400]
    n_title = 1 + sum(line.startswith(("%", "title")) for line in lines)
    lines[n_title - 1 :] = [line.replace(",", delimiter) for line in lines[n_title - 1 :]]
    if delimiter != ",":
        lines[n_title:] = [line.replace(".", decimal) for line in lines[n_title:]]
    for at, stray, in_front in strays[:2]:
        lines[at] = stray + lines[at] if in_front else lines[at] + stray
    content = "\n".join(lines).replace("\n", newline).encode(encoding)
    try:
        samples = whole(read(tmp_path_factory.getbasetemp(), content))
    except InputError:
        assert strays
    else:
        np.testing.assert_allclose(samples, EEG[: HEADSETS[headset][1], : 400 - n_title], rtol=1e-6)
