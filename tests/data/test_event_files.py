"""Events and sleep stages in a file of their own, as their programs save them."""

from datetime import UTC, datetime

import mne
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofm.data.io.sources import find_entries
from neurofm.errors import InputError
from tests.data.test_formats import read
from tests.support import noise, write_edf

PROFUSION = (
    "<CMPStudyConfig><EpochLength>{}</EpochLength><SleepStages>{}</SleepStages></CMPStudyConfig>"
)


@pytest.fixture(scope="module")
def events_of(tmp_path_factory):
    """Reads an event file beside 90 s at 100 Hz."""
    write_edf(night := tmp_path_factory.mktemp("night") / "a.edf", ["C3"], 90)

    def events(content, name="events.txt"):
        file = night.with_name(name)
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(night, events=file).info

    return events


def profusion(stages, seconds=30):
    return PROFUSION.format(seconds, "".join(f"<SleepStage>{s}</SleepStage>" for s in stages))


@pytest.mark.parametrize("ending", ["-annot.fif", ".txt", ".csv"])
@pytest.mark.parametrize("date", [datetime(2021, 3, 4, 22, tzinfo=UTC), None])
def test_mnes_saved_annotations_lie_where_they_lay(tmp_path, ending, date):
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(noise(1, 2000) * 1e-6, mne.create_info(["C3"], 100, "eeg"))
        raw.set_meas_date(date).set_annotations(mne.Annotations([7, 12.5], [2, 0], ["BAD", "go"]))
        raw.annotations.save(tmp_path / f"a{ending}")
        start = 5 if date else 0  # only a date can tell that a recording was cropped
        raw.crop(start).set_annotations(None).save(tmp_path / "a_raw.fif")
    events = read(tmp_path / "a_raw.fif", events=tmp_path / f"a{ending}").info.events
    assert events == ((700 - 100 * start, 200, "BAD"), (1250 - 100 * start, 0, "go"))


@pytest.mark.parametrize(
    "table",
    [
        "Latency\tType\tPosition\n1.5\ttarget\t1\n40\tresponse\t2\n",
        "Latency  Type  Position\n1.5  target  1\n40  response  2\n",
        "number\ttype\tlatency\turevent\n1\ttarget\t151\t1\n2\tresponse\t4001\t2\n",
        "number\ttype\tlatency\turevent\n1\ttarget\t1.501\t1\n2\tresponse\t40.0\t2\n",
        "type,Latency (samples)\ntarget,151\nresponse,4001\n",
        "type,Latency (ms)\ntarget,1500\nresponse,40000\n",
        "type,latency\ntarget,1500\nresponse,40000\n",  # as samples, these would not fit
        "onset,latency,type\n1.5,300,target\n40,400,response\n",
    ],
)
def test_latencies_in_any_unit_that_can_be_known(events_of, table):
    assert events_of(table).events == ((150, 0, "target"), (4000, 0, "response"))


@pytest.mark.parametrize(
    ("header", "rows", "names"),
    [
        ("scorer,sleep stage", ["one,W", "two,W"], ["W", "W"]),
        ("hand,site", ["left,here", "right,here"], ["left", "right"]),
        ("word,condition", ["left,1", "right,2"], ["left", "right"]),
        ("stage,scorer", ["2,AB", "3,AB"], ["2", "3"]),
        ("note (a;b),hand", ["ok,left", "moved,left"], ["left", "left"]),
        ("trial,condition", ["1,7", "2,8"], ["7", "8"]),
        ("hand,word", ["left,cat", "right,dog"], ["event", "event"]),
    ],
)
def test_the_column_that_names_the_events(events_of, header, rows, names):
    info = events_of(f"onset,{header}\n1,{rows[0]}\n2,{rows[1]}\n")
    assert [event.name for event in info.events] == names
    assert ("rename one of hand, word" in " ".join(info.notes)) == (names[0] == "event")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("W\nW\nREM", ["W", "W", "REM"]),
        ("Subject 01\nscore\nW\nN/A\nN2", ["W", "N/A", "N2"]),
        ("Stage\r\n0\r\n-1\r\n5\r\n\r\n".encode("utf-16"), ["0", "-1", "5"]),
        ("# scored by us\n0.000000e+00\n2.000000e+00\n2.000000e+00\n", ["0", "2", "2"]),
        ('"Sleep stage W",\n"Sleep stage ?",\n"?",\n', ["Sleep stage W", "Sleep stage ?", "?"]),
    ],
)
def test_a_hypnogram_has_a_stage_for_each_epoch(events_of, content, names):
    assert events_of(content).events == tuple((3000 * n, 3000, s) for n, s in enumerate(names))


def test_profusions_epochs_have_its_length(events_of):
    events = events_of(profusion([0, 4, 9, 5], 20), "a.xml").events
    names = [f"Sleep stage {stage}" for stage in ("W", "N3", "?", "R")]
    assert events == tuple((2000 * n, 2000, name) for n, name in enumerate(names))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", "W\nN1\n", "lists 2 stages, and it has 3 epochs of 30 s"),
        ("a.txt", "W\nN1\nN1\nN2\n", "lists 4 stages"),
        ("a.txt", "10\n40\n70\n", "needs a header with the columns onset"),
        ("a.txt", "type,latency\na,151\nb,4001\n", "does not tell the unit"),
        ("a.xml", profusion([0, 2])[:-9], "no valid XML"),
        ("a.xml", profusion([0, "two"]), "numbered SleepStages"),
        ("a.xml", "<PSGAnnotation></PSGAnnotation>", "needs Profusion's"),
    ],
)
def test_what_may_be_misplaced_is_refused(events_of, name, content, cause):
    with pytest.raises(InputError, match=cause):
        events_of(content, name)


@pytest.mark.parametrize("name", ["a.edf.xml", "a-profusion.xml", "a_intervalMarker.csv"])
def test_a_makers_event_file_goes_with_its_recording_in_a_plain_folder(tmp_path, name):
    write_edf(tmp_path / "a.edf")
    (tmp_path / name).touch()
    assert [entry.files for entry in find_entries(tmp_path)] == [
        (tmp_path / "a.edf", tmp_path / name)
    ]


PIECES = st.sampled_from(
    [*'\n\n\n,,;\t "#-.0159W', "onset", "latency", "sample", "duration", "1e400", "1e30", "nan"]
)


@given(st.sampled_from(["", "onset,duration\n", "latency\n"]), st.lists(PIECES, max_size=20))
def test_any_text_gives_events_inside_the_signal_or_a_message(events_of, start, pieces):
    try:
        events = events_of(start + "".join(pieces)).events
    except InputError:
        return
    assert all(0 <= event.onset < 9000 for event in events)
