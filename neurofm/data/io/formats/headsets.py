"""What the tables of consumer headsets say in their own way.

Those of OpenBCI, BrainFlow, Emotiv, Muse and Mind Monitor, Neurosity, Unicorn and OpenViBE.
"""

import re
from collections.abc import Sequence

from neurofm.data.io.formats.triggers import EMOTIV
from neurofm.data.io.tables import to_number

EVENT_ROWS = "Elements"
"""Mind Monitor's column of events, each of which has a row of its own."""

MARKERS = re.compile(rf"Marker Channel|Elements|Event Id|{EMOTIV.pattern}", re.IGNORECASE)
HOUSEKEEPING = re.compile(
    r"count|^(\w+ |marker)?index|sample|packet|epoch|accel|gyro|batt|valid|interpol|quality"
    r"|headband|stamp|^time|fwbuffer|fwclock|markertype|event (date|duration)"
    r"|sampling rate|(?<![a-z])(hsi|cq|eq|rawcq|mot|pow|pm|mc|fe)(?![a-z])",
    re.IGNORECASE,
)
"""Columns that may change seldom, and are no markers."""

PINS = re.compile(r"other|analog|not used", re.IGNORECASE)
"""OpenBCI's columns for its pins, which may carry markers, and for its packets' raw bytes."""
UNNAMED_INPUT = re.compile(r"EXG Channel \d+")  # OpenBCI's. Elsewhere, EXG is not EEG
COUNTER = re.compile(r"(eeg\.|sample|packet|package)?[ _]?(index|count(er)?|num(ber)?)", re.I)
TIME_OF_DAY = re.compile(r"([\d./-]{8,10}[ T])?\d\d?:\d\d(:\d\d)?([.,]\d+)?(Z|[+-][\d:]+)?")

_OPENBCI_SIZES = (16, 8, 4)  # the inputs of a Daisy, a Cyton and a Ganglion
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
# Of the headsets with just these electrodes. Their clocks are too uneven to give one.
USUAL_RATES: dict[frozenset[str], Sequence[float]] = {
    frozenset({"TP9", "AF7", "AF8", "TP10"}): (256, 220),  # Muse, and its first model
    frozenset({"CP3", "C3", "F5", "PO3", "PO4", "F6", "C4", "CP4"}): (256,),  # Neurosity's Crown
}


def as_spelled_by_maker(headings: Sequence[str]) -> list[str]:
    """Each heading, or the maker's own that differs from it only in case and spacing."""
    names = [_HEADINGS.get(re.sub(r"[\s_]", "", each.lower()), each) for each in headings]
    if names[-3:] == ["Timestamp", "Other", "Timestamp (Formatted)"]:  # OpenBCI's version 5
        names[-2] = "Marker Channel"
    return names


def with_decimal_points(text: str) -> str:
    """OpenBCI's program writes its locale's decimal commas, between cells that end in commas."""
    has_both = text.startswith("%OpenBCI") and re.search(r"\n\d+, -?\d+,\d+, ", text[:2000])
    return re.sub(r",(?=\d)", ".", text) if has_both else text


def names_in_title(title: str, row: Sequence[str]) -> list[str] | None:
    """The columns of the older tables of Emotiv and OpenBCI, which have no header.

    OpenBCI's are an index, the inputs, perhaps three of motion, and up to two clocks.
    """
    if listed := re.search(r"\blabels:([^,;\n]+)", title):
        return listed[1].split()
    is_comments = all(re.match(r'"?%|\W*$', line) for line in title.split("\n"))
    count = re.search(r"%Number of channels = (\d+)", title)
    if not is_comments or not (count or re.search("%(OpenBCI|OBCI)", title)):
        return None
    are_clocks = [bool(TIME_OF_DAY.fullmatch(cell)) or (to_number(cell) or 0) > 1e9 for cell in row]
    n_numbers = sum(map(bool, row)) - sum(are_clocks)
    sizes = [int(count[1])] if count else _OPENBCI_SIZES
    if not (n_inputs := next((size for size in sizes if size < n_numbers), None)):
        return None
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(n_inputs))]
    clock = "Converted timestamp" if "SD Convert" in title else "Timestamp"
    return names + [clock if is_clock else "Other" for is_clock in are_clocks[len(names) :]]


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
