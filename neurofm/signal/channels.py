"""One vocabulary for channel names."""

import re
from functools import cache

from neurofm.signal.positions import standard_positions

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_PREFIX = re.compile(r"^(EEG|POL)[\s_:.-]+", re.IGNORECASE)
_REFERENCE = re.compile(r"[\s_:-]+(REF\d?|LE|AR|AVG?|CAR|A1A2|M1M2)$", re.IGNORECASE)


@cache
def _vocabulary() -> dict[str, str]:
    return {name.upper(): _OLD_NAMES.get(name, name) for name in standard_positions()}


def bare(label: str) -> str:
    """A label without its padding, its `EEG` prefix and the name of a common reference."""
    return _REFERENCE.sub("", _PREFIX.sub("", label.strip(" .\t"))).strip(" .") or label


def electrode(label: str) -> str | None:
    """The 10-05 name of a label: `EEG FP1-REF` and `Fp1.` are `Fp1`, and `T3` is `T7`."""
    return _vocabulary().get(bare(label).upper())


def derivation(label: str) -> tuple[str, str] | None:
    """The two electrodes of a bipolar label such as `EEG FP1-F7`."""
    first, _, second = bare(label).partition("-")
    pair = electrode(first), electrode(second or "?")
    return (pair[0], pair[1]) if pair[0] and pair[1] else None


def canonical(label: str) -> str:
    """The name that a channel goes by: its electrode's, its two electrodes', or else its own."""
    return electrode(label) or "-".join(derivation(label) or ()) or bare(label)
