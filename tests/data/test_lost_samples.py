"""Tables whose counter or clock shows that rows are missing or repeated. They are simulated."""

import numpy as np
import pytest

from neurofm.errors import InputError
from tests.data.test_signal_table import read
from tests.support import noise, whole

N, RATE = 3000, 250
SAMPLE, EEG = np.arange(N), noise(16, N).round(2)
COUNTERS = {
    "Cyton": SAMPLE % 256,
    "Daisy": (2 * SAMPLE + 1) % 256,
    "Ganglion": np.resize([0, *np.repeat(np.arange(101, 201), 2)], N),
    "Unicorn": SAMPLE,
}


def table(tmp_path, rows, counter=COUNTERS["Cyton"], seconds=SAMPLE / RATE, burst=12, onsets=()):
    """BrainFlow's, with no header. A burst's rows are all stamped as its last arrives."""
    stamps = (
        1.6e9 + seconds[np.minimum(SAMPLE // burst * burst + burst - 1, N - 1)] if burst else []
    )
    columns = np.vstack([counter, EEG[:2], *([stamps] if burst else [])])[:, rows]
    text = "".join("\t".join(f"{x:.4f}" for x in row) + "\n" for row in columns.T)
    (events := tmp_path / "events.csv").write_text("\n".join(["onset", *map(str, onsets)]))
    names = ["package", "C3", "C4", "timestamp"][: len(columns)]
    return read(tmp_path, text, sfreq=RATE, channels=names, events=events)


@pytest.mark.parametrize(
    "burst", [0, 1, 12, 120], ids=lambda n: f"bursts of {n}" if n else "no clock"
)
@pytest.mark.parametrize("board", COUNTERS)
def test_lost_packets_are_breaks_and_events_stay_on_their_samples(tmp_path, board, burst):
    assert table(tmp_path, SAMPLE, COUNTERS[board], burst=burst).info.spans == ((0, N),)
    rows = np.delete(SAMPLE, [*range(501, 541), *range(1530, 1540)])
    onsets = np.array([100, 520, 1000, 2900]) / RATE
    info = table(tmp_path, rows, COUNTERS[board], burst=burst, onsets=onsets).info
    assert info.spans == ((0, 501), (501, 1490), (1490, N - 50))
    assert [rows[event.onset] for event in info.events] == [100, 1000, 2900]


def test_a_loss_of_whole_turns_of_the_counter_shows_in_the_clock(tmp_path):
    rows = np.delete(SAMPLE, range(600, 600 + 512 + 4))
    info = table(tmp_path, rows, onsets=[2000 / RATE]).info
    assert (info.spans, rows[info.events[0].onset]) == (((0, 600), (600, len(rows))), 2000)


@pytest.mark.parametrize("burst", [1, 12, 120])
@pytest.mark.parametrize("pause", [0.5, 2, 3600])
def test_after_a_pause_the_counter_may_start_again(tmp_path, burst, pause):
    counter = np.r_[SAMPLE[:1200], SAMPLE[:-1200]] % 256
    seconds = SAMPLE / RATE + pause * (SAMPLE >= 1200)
    info = table(tmp_path, SAMPLE, counter, seconds, burst, onsets=[seconds[2000]]).info
    assert (info.spans, info.events[0].onset) == (((0, 1200), (1200, N)), 2000)


@pytest.mark.parametrize("burst", [12, 120])
def test_a_late_burst_is_no_pause(tmp_path, burst):
    seconds = np.where((SAMPLE >= 1200) & (SAMPLE < 1560), 1560 / RATE, SAMPLE / RATE)
    assert table(tmp_path, SAMPLE, seconds=seconds, burst=burst).info.spans == ((0, N),)


def test_an_emotivs_battery_level_is_no_loss(tmp_path):
    counter = np.where(SAMPLE % 129 < 128, SAMPLE % 129, 230 + SAMPLE % 5)
    assert table(tmp_path, SAMPLE, counter, burst=0).info.spans == ((0, N),)


def test_a_few_repeated_rows_are_left_out_and_many_are_refused(tmp_path):
    recording = table(tmp_path, np.insert(SAMPLE, 700, [699, 699]))
    assert recording.info.spans == ((0, N),)
    np.testing.assert_allclose(whole(recording), EEG[:2])
    again = table(tmp_path, np.r_[SAMPLE[:900], SAMPLE[895:]], burst=0)
    np.testing.assert_allclose(whole(again), EEG[:2])
    for rows in (np.repeat(SAMPLE, 2), np.r_[SAMPLE[:900], SAMPLE[700:]]):
        with pytest.raises(InputError, match="rows repeat an earlier one"):
            table(tmp_path, rows)
    twice = "".join(f"{n // 2 / RATE},{EEG[0, n // 2]},{EEG[1, n // 2]}\n" for n in range(N))
    with pytest.raises(
        InputError, match="1500 of its 3000 rows repeat an earlier one, first in line 3"
    ):
        read(tmp_path, f"time,C3,C4\n{twice}", sfreq=RATE)


def test_a_flat_stretch_in_packets_of_two_is_no_repeat(tmp_path):
    flat = EEG[:2] * (SAMPLE > 1000)
    rows = (f"{n},{a},{b}\n" for n, a, b in zip(COUNTERS["Ganglion"], *flat, strict=True))
    assert read(tmp_path, "index,C3,C4\n" + "".join(rows), sfreq=RATE).info.n_samples == N


@pytest.mark.parametrize("n_inputs", [4, 8, 16])
@pytest.mark.parametrize("after", ["", ", 0.0, 0.0, 0.9", ", 0, 0, 0, {clock}, {unix}"])
@pytest.mark.parametrize("decimal", ".,")
def test_openbcis_older_text(tmp_path, n_inputs, after, decimal):
    lines = ["%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz"]
    for n, row in enumerate(EEG[:n_inputs, :200].T):
        rest = after.format(clock=f"10:00:00.{4 * n:03d}", unix=1614852000000 + 4 * n)
        lines.append((f"{n}, " + ", ".join(f"{x:.2f}" for x in row) + rest).replace(".", decimal))
    recording = read(tmp_path, "\n".join(lines))
    assert (recording.info.sfreq, recording.info.notes) == (RATE, ())
    np.testing.assert_allclose(whole(recording), EEG[:n_inputs, :200], atol=0.005)


def test_the_markers_that_openbcis_version_5_calls_other(tmp_path):
    header = "Sample Index, EXG Channel 0, Other, Other, Timestamp, Other, Timestamp (Formatted)\n"
    rows = (
        f"{n}, {EEG[0, n]}, 192, {int(n > 99)}, {n / RATE}, {7 * (n == 9)}, x" for n in range(200)
    )
    info = read(tmp_path, header + "\n".join(rows), sfreq=RATE).info
    assert info.events == ((9, 0, "7"),)
    assert [note[:31] for note in info.notes] == ["its column 4 looks like markers"]
