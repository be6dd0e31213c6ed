from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import read_file
from neurofm.errors import InputError
from neurofm.signal.recording import Origin
from tests.support import whole

ORIGIN = Origin(path="a", corpus="lab", dataset="lab", subject="1")
HEADER = "time,C3,Right AUX,c4,Marker\n"
BODY = "0.00,1.5,9,-2.25,0\n0.01,2.5,9,3,2\n0.02,3.5,9,4.125,2\n0.03,1004.5,9,5,1\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "semicolons": CLEAN.replace(",", ";").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands marks": EUROPEAN.replace("1004,5", "1.004,5").encode(),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t").encode(),
    "quoted decimal commas": (
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"'
    ).encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "header case": (HEADER.upper() + BODY).encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "titles": f"Recording 7, 2026\nRate,100\n\n{CLEAN}".encode(),
    "comments": f"# made by us\n#{CLEAN}".encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "a tab after each comma": CLEAN.replace(",", ",\t").encode(),
    "numpy's header": f"# {CLEAN.replace('Right ', '')}".replace(",", " ").encode(),
    "another delimiter in a cell": CLEAN.replace(",9,", ",a;b|c,").encode(),
    "an index": "".join(
        f"{n - 1 if n else ''},{row}\n" for n, row in enumerate(CLEAN.splitlines())
    ).encode(),
    "a row of dashes": f"{HEADER}-,-,-,-,-\n{BODY}".encode(),
    "a row of units": f"{HEADER}s,uV,uV,uV,\n{BODY}".encode(),
    "milliseconds": (
        "Time (ms),C3 [µV],Right AUX,c4,Marker\n"
        + BODY.replace("0.0", "")
        .replace("\n1,", "\n10,")
        .replace("\n2,", "\n20,")
        .replace("\n3,", "\n30,")
    ).encode(),
    "dates": (HEADER + BODY.replace("0.0", "2026-01-01 10:00:00.0")).encode(),
    "markers as floats or blanks": CLEAN.replace(",0\n", ",\n").replace(",2\n", ",2.0\n").encode(),
}


def read(folder, content, **options):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (recording,) = read_file(folder / "a.csv", FileOptions(**options), ORIGIN)
    return recording


@pytest.mark.parametrize("content", [CLEAN, *SAVED.values()], ids=["clean", *SAVED])
def test_a_table_as_people_save_it(tmp_path, content):
    recording = read(tmp_path, content)
    info = recording.info
    assert (info.channels, info.sfreq, info.events) == (
        ("C3", "C4"),
        100,
        ((1, 0, "2"), (3, 0, "1")),
    )
    assert whole(recording).tolist() == [[1.5, 2.5, 3.5, 1004.5], [-2.25, 3, 4.125, 5]]


@given(
    st.lists(
        st.lists(st.floats(-1e4, 1e4, width=32), min_size=3, max_size=3), min_size=1, max_size=5
    ),
    st.integers(1, 3),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, rows, width, dialect):
    delimiter, decimal = dialect
    width = max(width, 2) if decimal == "," else width
    cells = [["C3", "Cz", "C4"], *([repr(x).replace(".", decimal) for x in row] for row in rows)]
    text = "\n".join(delimiter.join(row[:width]) for row in cells)
    samples = whole(read(tmp_path_factory.getbasetemp(), text, sfreq=100))
    np.testing.assert_allclose(samples.T, np.array(rows)[:, :width], rtol=1e-6, atol=1e-30)


def test_missing_values_pauses_units_and_named_markers_are_kept(tmp_path):
    recording = read(tmp_path, "C3 (mV),C4,event\n1,2,\n,,\n3,NaN,go\n\n4,5,\n,,\n", sfreq=100)
    np.testing.assert_array_equal(
        whole(recording), [[1e3, np.nan, 3e3, 4e3], [2, np.nan, np.nan, 5]]
    )
    assert recording.info.events == ((2, 0, "go"),)
    assert read(tmp_path, "t,C3\n0,1\n0.01,2\n9,3\n9.01,4", sfreq=100).info.spans == (
        (0, 2),
        (2, 4),
    )


def test_a_table_with_no_header_takes_the_manifests_names(tmp_path):
    recording = read(tmp_path, "1,5;2\n3;4\n", sfreq=100, channels=["T3", "T4"])
    assert (recording.info.channels, whole(recording).tolist()) == (
        ("T7", "T8"),
        [[1.5, 3], [2, 4]],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.5", "oops"), "line 4 has 'oops' in column C3"),
        (CLEAN.replace("1004.5", '"1,004"'), "line 5 has '1,004' in column C3"),
        (CLEAN + "0.04,1,5,9,6,0\n", "line 6 has more cells than the header"),
        (HEADER + BODY.replace(".", ","), "more cells than the header"),
        ("C3,C4\n1,2\n3,4\n", "give its `sfreq`"),
        ("time,C3\n0,1\n4,2\n8,3\n", r"name it `time \(ms\)`"),
        ("time,C3\n0,1\n0.01,2\n0.02,3\n0.5,4\n", "uneven"),
        (BODY, "it has no header"),
        (CLEAN + "\0" * 99, "bytes that are no text"),
        ("time,ECG,Marker\n0,1,0\n0.01,2,0\n", "none of its channels"),
        ("just,some\nwords,here\n", "no signal table"),
    ],
)
def test_a_wrong_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_real_table_equals_its_numbers_and_its_clock_gives_the_rate(real_data):
    file = real_data / "muse-p300/subject2/session2/data_2018-05-04-01.50.45.csv"
    (recording,) = read_file(file, FileOptions(), ORIGIN)
    numbers = np.loadtxt(file, delimiter=",", skiprows=1)
    np.testing.assert_allclose(whole(recording), numbers[:, 1:5].T, rtol=1e-6)
    assert [event.onset for event in recording.info.events] == np.flatnonzero(
        numbers[:, 6]
    ).tolist()
    assert recording.info.sfreq == 256


@pytest.mark.parametrize("unit", [1, 1e3, 1e6, 250], ids=["s", "ms", "us", "samples"])
def test_a_clock_in_any_unit_shows_pauses_and_must_agree_with_the_rate(tmp_path, unit):
    times = np.arange(900) / 250 + np.repeat([0, 0.1, -5], 300)
    text = "timestamp,ch1,ch2,trial,target\n" + "".join(f"{t * unit:.3f},1,2,3,4\n" for t in times)
    info = read(tmp_path, text, sfreq=250).info
    assert info.spans == ((0, 300), (300, 600), (600, 900))
    assert (info.channels, info.ignored) == (("ch1", "ch2"), ("trial", "target"))
    if unit != 250:
        with pytest.raises(InputError, match=r"not 500 Hz.*sfreq"):
            read(tmp_path, text, sfreq=500)


@pytest.mark.parametrize(("rate", "decimals"), [(128, 6), (128.1, 6), (128, 1)])
def test_events_in_seconds_follow_the_tables_clock(tmp_path, rate, decimals):
    times = np.arange(60_000) / rate + 30 * (np.arange(60_000) >= 20_000)
    rows = "".join(f"{1000 + time:.{decimals}f},{n % 7}\n" for n, time in enumerate(times))
    onsets = f"{times[500]},a\n{times[19_999] + 9},paused\n{times[59_000]},b\n"
    (events := tmp_path / "events.csv").write_text(f"onset,label\n{onsets}")
    info = read(tmp_path, f"time,C3\n{rows}", sfreq=128, events=events).info
    assert info.events == ((500, 0, "a"), (59_000, 0, "b"))


def test_a_boundary_in_an_event_file_is_a_break(tmp_path):
    (events := tmp_path / "events.csv").write_text("sample,label\n2,boundary\n")
    assert read(tmp_path, CLEAN, events=events).info.spans == ((0, 2), (2, 4))


def rows_of(*columns):
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("TimeStamp", "00:{:04.1f}"),
        ("TimeStamp", "01/02/2020 9:00:{:02.0f}"),
        ("Elapsed Time", "{:.0f}.1"),
        ("unix_timestamp", "16000000{:02.0f}"),
    ],
)
def test_a_row_a_second_is_not_taken_for_raw_eeg_in_any_form_of_clock(tmp_path, name, form):
    text = f"{name},Fp1\n" + rows_of((form.format(n) for n in range(50)), range(50))
    with pytest.raises(InputError, match="not 256 Hz"):
        read(tmp_path, text, sfreq=256)


def test_an_exact_clock_must_agree_closely_and_one_that_is_not_understood_gets_a_note(tmp_path):
    with pytest.raises(InputError, match="not 256 Hz"):
        read(tmp_path, "time,C3\n" + rows_of(np.arange(500) / 250, range(500)), sfreq=256)
    notes = read(tmp_path, "time,C3,C4\nnoon,1,2\nlater,3,4\n", sfreq=256).info.notes
    assert notes == ("its column time gives no times, so its rate is not checked",)


@pytest.mark.parametrize(
    ("title", "rate"),
    [
        ("Sampling rate: 1 kHz", 1000),
        ("sample_rate = 2,048 kHz", 2048),
        ("Accelerometer sampling rate: 50 Hz\n# EEG sampling rate: 250 Hz", 250),
        ("Sampling rate: 1,000 Hz", None),
        ("Sampling rate: 100\n# Sampling rate: 200", None),
    ],
)
def test_a_titles_rate_counts_if_it_is_clear(tmp_path, title, rate):
    with nullcontext() if rate else pytest.raises(InputError, match="give its `sfreq`"):
        assert read(tmp_path, f"# {title}\nC3\tCz\tC4\n1\t2\t3\n").info.sfreq == rate


def test_no_row_is_lost_or_invented_at_the_start(tmp_path):
    assert read(tmp_path, "C3,C4\n,\n,\n1,2\n", sfreq=100).info.n_samples == 3
    named = read(tmp_path, "0,1\n0.5,2\n", sfreq=100, channels=["C3", "C4"])
    assert whole(named).tolist() == [[0.5], [2]]


@pytest.mark.parametrize(
    ("name", "codes", "events"),
    [
        ("Trigger", [0] * 20 + [5, 261, 5, 0], [(20, "5"), (21, "261")]),
        ("marker", [-1] * 20 + [3, -1], [(20, "3")]),
        ("stim", np.random.default_rng(0).normal(size=200), []),
    ],
)
def test_a_column_of_triggers_follows_a_trigger_channels_rules(tmp_path, name, codes, events):
    info = read(tmp_path, f"C3,{name}\n" + rows_of(range(len(codes)), codes), sfreq=100).info
    assert [(at, code) for at, _, code in info.events] == events


def test_a_trigger_mask_applies_to_a_column_of_triggers(tmp_path):
    rows = rows_of(range(8), [0, 0, 259, 0, 256, 0, 1, 0])
    info = read(tmp_path, f"C3,Trigger\n{rows}", sfreq=100, trigger_mask=255).info
    assert info.events == ((2, 0, "3"), (6, 0, "1"))
    with pytest.raises(InputError, match="no trigger channel"):
        read(tmp_path, f"C3,Marker\n{rows}", sfreq=100, trigger_mask=255)
