"""The header of an EDF or BDF file.

MNE reads the samples. It does not give the patient field, and it trusts or repairs a header that
disagrees with its file, so the header is also read and checked here.
"""

import math
from dataclasses import dataclass
from pathlib import Path

from neurofm.data.formats.contents import check_size
from neurofm.errors import InputError

_FIELDS = {"label": (0, 16), "unit": (96, 8), "samples": (216, 8)}  # offset and width, per signal


@dataclass(frozen=True)
class EdfHeader:
    """`samples` counts each signal's samples in one record, and `width` the bytes of a sample."""

    patient: str
    discontinuous: bool
    n_records: int
    record_seconds: float
    labels: list[str]
    units: list[str]
    samples: list[int]
    width: int

    def offset(self, record: int, signal: int = 0) -> int:
        """Where a signal's samples begin in a record, in bytes from the start of the file."""
        before = record * sum(self.samples) + sum(self.samples[:signal])
        return 256 * (1 + len(self.labels)) + self.width * before


def read_edf_header(path: Path) -> EdfHeader:
    """Read the header, and refuse one that claims more than its file holds."""
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1")
        try:
            n_signals, n_records = int(_trim(fixed[252:256])), int(_trim(fixed[236:244]))
            seconds = float(_trim(fixed[244:252]).replace(",", "."))
            rest = file.read(256 * max(n_signals, 0)).decode("latin-1")
            labels, units, counts = (_column(rest, n_signals, *at) for at in _FIELDS.values())
            samples = [int(count) for count in counts]
        except ValueError:
            raise InputError("it has no valid EDF header; copy or export it again") from None
    if not samples or min(samples) < 1 or not 0 < seconds < math.inf or n_records < -1:
        raise InputError("its EDF header describes no signal; copy or export it again")
    width = 3 if fixed.startswith("\xff") else 2
    held = max(0, size - 256 * (1 + n_signals)) // (width * sum(samples))
    if n_records > held:
        raise InputError(
            f"it is truncated: its header claims {n_records * seconds:g} s, and it holds "
            f"{held * seconds:g} s; copy it again"
        )
    check_size(n_signals, min(samples) / seconds, held * min(samples))
    discontinuous = fixed[192:197] in ("EDF+D", "BDF+D")
    return EdfHeader(
        _trim(fixed[8:88]), discontinuous, held, seconds, labels, units, samples, width
    )


def _column(text: str, n_signals: int, offset: int, width: int) -> list[str]:
    starts = range(offset * n_signals, (offset + width) * n_signals, width)
    return [_trim(text[start : start + width]) for start in starts]


def _trim(field: str) -> str:
    return field.partition("\0")[0].strip()
