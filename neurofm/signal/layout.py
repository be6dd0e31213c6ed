"""Which of a file's channels are EEG, which are EOG, and which are neither."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from neurofm.signal.electrodes import bare, canonical, derivation, electrode

_EOG = re.compile(r"EOG|^([HV]EO[LRU]?|[RL]OC|[LIS]O[12]|EYE)(?![A-Z])", re.IGNORECASE)
_OTHER = re.compile(
    r"E[CKM]G|PHOTIC|TRIG|MARK|STATUS|EVENT|ANNOT|AUX|RESP|PULSE|PLETH|S[PA]O2|GYRO|ACCEL|COUNTER"
    r"|BATTERY|QUALITY|TIME|SNORE|THORAX|CHEST|ABDO|FLOW|IMPEDANCE"
    r"|(?<![A-Z])(STIM?|STIMULUS|IBI|BURSTS?|SUPPR|GSR|EDA|PPG|HR|TEMP|ACC[XYZ]?|DC|EXG|ERGO?|PLET"
    r"|(GYR|MAG|POS)[XYZ]?|CURSOR|TARGET|CUE|CHIN|LEG|MISC|SYNC|INDEX|SAMPLE|PACKET|LABEL|CLASS|UNNAMED)(?![A-Z])",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"[A-Z]*[-_ ]?\d+", re.IGNORECASE)
_SPARE = re.compile(r"(X|NA|BN|BP|BIP|IN|INPUT|EXT|SPARE|POL)[-_ ]?\d+", re.IGNORECASE)
# As in CB1, PO9h, OIz, 1LD and E1-E2.
_ELECTRODE_LIKE = re.compile(r"([A-Z]{0,3}[-_ ]?\d+[A-Z]{0,2}|[A-Z]{1,3}Z)(-\w{1,4})?", re.I)
# A cap that is lettered from A to H has a C3 and an F7 too, but none of these.
_NOT_LETTERED = {"Fp1", "Fp2", "Fz", "Cz", "Pz", "O1", "O2", "T7", "T8"}
_EARS = ("A1", "A2", "M1", "M2")
_FEWEST_NAMED = 10


@dataclass(frozen=True)
class Layout:
    """A file's EEG and EOG channels, as names by row. A row in neither is left out."""

    eeg: dict[int, str]
    eog: dict[int, str]
    standard: bool = True  # whether the names mean what they mean in the 10-05 system
    reference: str | None = None


def layout(labels: Sequence[str], types: Sequence[str | None] | None = None) -> Layout:
    """Sort channels by their labels, and by MNE's `types` where a format declares them.

    A label that is no 10-05 electrode (`EEG 28-REF`, `trial`) is left out, unless it is declared as
    EEG and looks like an electrode's (`CB1`), or it is numbered as most are (`E1` to `E256`). Such
    a cap has its own names, and its `C3` need not be the 10-05 system's.
    """
    kinds = [_kind(*pair) for pair in zip(labels, types or [None] * len(labels), strict=True)]
    eog = {row: bare(labels[row]) for row, kind in enumerate(kinds) if kind == "eog"}
    rows = [row for row, kind in enumerate(kinds) if kind == "eeg"]
    single = [row for row in rows if electrode(labels[row])]
    pairs = {row: pair for row in rows if (pair := derivation(labels[row]))}
    declared = {row for row in rows if types and types[row] == "eeg"}
    numbered = {row for row in rows if _NUMBERED.fullmatch(bare(labels[row]))}
    electrodes = {*single, *pairs} | {r for r in rows if _ELECTRODE_LIKE.fullmatch(bare(labels[r]))}
    if len(single) + len(pairs) >= 2:
        spare = {row for row in numbered if _SPARE.fullmatch(bare(labels[row]))}
        numbered, electrodes = numbered - spare, electrodes - spare
    if len(_NOT_LETTERED.intersection(electrode(labels[row]) for row in single)) >= 4:
        inputs = {row for row in numbered if re.match("CH", bare(labels[row]), re.IGNORECASE)}
        numbered, electrodes = numbered - inputs, electrodes - inputs
    if len(numbered - {*single}) > len(single):  # as in `Channel 1`
        electrodes |= numbered
    if len(single) + len(pairs) >= 2 or 2 * len(declared & electrodes) > len(declared):
        declared &= electrodes  # otherwise they may be regions
    own = declared | numbered
    if len(single) >= _FEWEST_NAMED:  # then bare numbers are an amplifier's spare inputs, as in TUH
        own = {row for row in own if row in declared or not bare(labels[row]).isdecimal()}
    if _is_whole_ten_twenty(electrode(labels[row]) for row in single):  # and so are all but EGI's
        own = {row for row in own if row in declared or re.fullmatch(r"E\d+", bare(labels[row]))}
    if len(own - {*single, *pairs}) > len(single) + len(pairs):
        names = {row: _own_name(labels[row]) for row in sorted({*own, *single})}
        return Layout(names, eog, standard=False)
    single = (
        single if any(electrode(labels[row]) not in _EARS for row in single) or not pairs else []
    )
    if not single and len(pairs) > 2 and len(common := {pair[1] for pair in pairs.values()}) == 1:
        return Layout({row: pair[0] for row, pair in pairs.items()}, eog, reference=common.pop())
    # Bipolar channels have another reference, so the two kinds never share a recording.
    kept = declared.union(single if len(single) >= len(pairs) else pairs)
    return Layout({row: canonical(labels[row]) for row in sorted(kept)}, eog)


def could_be_eeg(label: str) -> bool:
    """False if a label names another signal, such as ECG or a counter."""
    return _kind(label, None) == "eeg"


def _is_whole_ten_twenty(names: Iterable[str | None]) -> bool:
    return len(_NOT_LETTERED.intersection(names)) >= 6


def _own_name(label: str) -> str:
    return label.strip() if bare(label).isdecimal() else bare(label)  # `EEG 001` stays whole


def _kind(label: str, declared: str | None) -> str:
    if declared == "eog" or _EOG.search(bare(label)):
        return "eog"
    named_otherwise = _OTHER.search(label) or not re.search(r"\w", label)
    return "other" if declared not in (None, "eeg") or named_otherwise else "eeg"
