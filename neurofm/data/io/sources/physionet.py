"""PhysioNet's EEG Motor Movement/Imagery data set: `S001/S001R04.edf`."""

import re
from collections.abc import Sequence
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions
from neurofm.data.io.formats.files import file_entry
from neurofm.data.io.sources.listing import Listing

CORPUS = "eegmmidb"

_NAME = re.compile(r"(S\d{3})R(0[1-9]|1[0-4])\.EDF")
_FACTS = {"mains": 60, "trial_window": (0, 3)}  # the window is MOABB's
# What T1 and T2 mean repeats every four runs, from run 3 on.
_MEANINGS = (
    ("left_hand_executed", "right_hand_executed"),
    ("left_hand", "right_hand"),
    ("hands_executed", "feet_executed"),
    ("hands", "feet"),
)


def entries(listing: Listing) -> list[Entry]:
    found = []
    for file in listing.files:
        if match := _NAME.fullmatch(file.name.upper()):
            origin = listing.origin(file, CORPUS, match[1], run=str(int(match[2])), **_FACTS)
            found.append(file_entry(file, origin, FileOptions(event_names=_events(int(match[2])))))
    return found


def event_names(files: Sequence[Path | None]) -> dict[str, str]:
    """For a signal that was read from these files. Nothing, unless they are runs of one kind."""
    matches = [_NAME.fullmatch(file.name.upper()) if file else None for file in files]
    first, *others = (_events(int(match[2])) if match else {} for match in matches or [None])
    return first if all(each == first for each in others) else {}


def _events(run: int) -> dict[str, str]:
    if run < 3:
        return {"T0": "rest"}
    first, second = _MEANINGS[(run - 3) % 4]
    return {"T0": "rest", "T1": first, "T2": second}
