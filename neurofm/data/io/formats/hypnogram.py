"""Sleep stages that come with no times: one for each epoch of the night, in order."""

import re
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path
from xml.etree import ElementTree

from neurofm.data.io.formats.contents import Mark
from neurofm.data.io.limits import refusing
from neurofm.data.io.tables import to_number
from neurofm.errors import InputError
from neurofm.text import read_text

EPOCH_SECONDS = 30
STAGES = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "5": "R"}
"""The numbers of Profusion and of ISRUC."""

_MOST_TITLE_ROWS = 2
_STAGE = re.compile(r"-?\d|[^\W\d][\w ./?-]{0,24}|\?")
_USUAL = re.compile(r"(?i)(.*stage\W*)?([a-z]?\W?\d|[wrmu?]|a?wake|n?rem\W?\d?|mt|un\w+|n/a)")


def listed_stages(path: Path) -> list[str]:
    """The stages of a file that has one on each line, as they are written. Otherwise, nothing."""
    cells = [cell for line in read_text(path).split("\n") if (cell := line.strip('\t ,;"'))]
    cells = [cell if (n := to_number(cell)) is None else f"{n:g}" for cell in cells]
    if cells[:1] == ["0"] and not any(map(str.isdecimal, cells[1:])):  # pandas's heading
        cells = cells[1:] or cells
    stages = list(dropwhile(lambda c: not _USUAL.fullmatch(c) and cells.count(c) == 1, cells))
    is_table = any(re.match(r"(?i)\W*(onset|sample|latency)", cell) for cell in cells)
    is_list = len(cells) - len(stages) <= _MOST_TITLE_ROWS and all(map(_STAGE.fullmatch, stages))
    return stages if is_list and not is_table else []


def epochs_of(stages: Sequence[str], seconds: float, path: Path) -> list[Mark]:
    """Only their count shows that they are of this recording, and begin with it."""
    if abs(len(stages) - seconds / EPOCH_SECONDS) >= 1:
        raise InputError(
            f"{path.name} lists {len(stages)} stages, and it has {seconds / EPOCH_SECONDS:g} "
            f"epochs of {EPOCH_SECONDS} s; give each stage its `onset` and `duration` in a table"
        )
    return [(n * EPOCH_SECONDS, EPOCH_SECONDS, stage) for n, stage in enumerate(stages)]


def profusion_stages(path: Path) -> list[Mark]:
    """Those of Compumedics Profusion's XML. The older stage 4 is a part of N3."""
    with refusing(f"{path.name} is no valid XML"):
        study = ElementTree.fromstring(read_text(path).strip())
    codes = [(each.text or "").strip() for each in study.iterfind(".//SleepStages/SleepStage")]
    length = to_number(study.findtext(".//EpochLength", str(EPOCH_SECONDS))) or 0
    if not codes or None in map(to_number, codes) or not 0 < length < 3600:
        raise InputError(f"{path.name} needs Profusion's EpochLength and numbered SleepStages")
    names = STAGES | {"4": "N3"}
    return [(n * length, length, f"Sleep stage {names.get(c, '?')}") for n, c in enumerate(codes)]
