"""What the tables of consumer headsets say in their own way.

Those of OpenBCI, BrainFlow, Emotiv, Muse and Mind Monitor, Neurosity, Unicorn and OpenViBE.
"""

import re
from collections.abc import Sequence

from neurofm.signal.electrodes import canonical

EVENT_ROWS = "Elements"
"""Mind Monitor's column of events, each of which has a row of its own."""

MARKERS = re.compile(
    r"Marker Channel|MarkerValueInt|(EEG\.)?MarkerHardware|Elements|Event Id", re.I
)
HOUSEKEEPING = re.compile(
    r"count|^(\w+ |marker)?index|sample|packet|epoch|accel|gyro|batt|valid|interpol|quality"
    r"|headband|stamp|^time|other|analog|fwbuffer|fwclock|markertype|event (date|duration)"
    r"|sampling rate|(?<![a-z])(hsi|cq|eq|rawcq|mot|pow|pm|mc|fe)(?![a-z])",
    re.IGNORECASE,
)
"""Columns that may change seldom, and are no markers."""

_HEADINGS = {
    name.lower().replace(" ", ""): name
    for name in (
        *(EVENT_ROWS, "MarkerValueInt", "Marker Channel", "Validation Indicator"),
        *("Event Id", "Event Date", "Sampling Rate", *(f"EXG Channel {n}" for n in range(32))),
    )
}
_RATE = re.compile(
    r"(\w*) ?(?:sampl\w+[ _]?(?:rate|freq\w*)|sampling) *[=:] *(?:eeg_)?"
    r"(\d+(?:\.\d+|,\d+(?= ?k?Hz))?) ?(kHz)?",
    re.IGNORECASE,
)
_OTHER_SENSOR = re.compile("acc|gyr|mot|aux|ppg|imu|mag|audio|video", re.IGNORECASE)
_USUAL_RATES = {
    frozenset({"TP9", "AF7", "AF8", "TP10"}): (256, 220),  # Muse, and its first model
    frozenset({"CP3", "C3", "F5", "PO3", "PO4", "F6", "C4", "CP4"}): (256,),  # Neurosity's Crown
}


def as_spelled_by_maker(heading: str) -> str:
    """The heading, or the maker's own that differs from it only in case and spacing."""
    return _HEADINGS.get(re.sub(r"[\s_]", "", heading.lower()), heading)


def names_in_title(title: str, n_columns: int) -> list[str] | None:
    """The columns of the older tables of Emotiv and OpenBCI, which have no header."""
    if listed := re.search(r"\blabels:([^,;\n]+)", title):
        return listed[1].split()
    count = re.search(r"^%Number of channels = (\d{1,2})$", title, re.MULTILINE)
    if count and all(line.startswith("%") for line in title.split("\n") if line.strip()):
        names = ["Sample Index", *(f"EXG Channel {n}" for n in range(int(count[1])))]
        return names + ["Other"] * (n_columns - len(names)) if n_columns >= len(names) else None
    return None


def stated_rate(title: str, names: Sequence[str]) -> float | None:
    """The rate that the title or the header gives, if it can be read in only one way."""
    if stated := re.search(r"\bTime:(\d+)Hz", title):
        return float(stated[1])
    found = [each[1:] for each in _RATE.findall(title) if not _OTHER_SENSOR.match(each[0])]
    rates = {float(number.replace(",", ".")) * (1000 if kilo else 1) for number, kilo in found}
    unclear = any(re.fullmatch(r"\d[.,]\d{3}", number) and not kilo for number, kilo in found)
    if len(rates) == 1 and not unclear:
        return rates.pop()
    return 250 if "Validation Indicator" in names else None  # Unicorn


def usual_rates(channels: Sequence[str]) -> Sequence[float]:
    """Those of the headset with just these electrodes. Its clock is too uneven to give one."""
    return _USUAL_RATES.get(frozenset(map(canonical, channels)), ())


def unnamed_electrodes(names: Sequence[str]) -> list[str]:
    """OpenBCI's inputs. Elsewhere, EXG is not EEG."""
    return [name for name in names if re.fullmatch(r"EXG Channel \d+", name)]
