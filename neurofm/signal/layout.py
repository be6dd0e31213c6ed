"""Which of a file's channels are EEG, which are EOG, and which are neither."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from neurofm.signal.electrodes import bare, canonical, derivation, electrode

_EOG = re.compile(
    r"EOG|^([HV]EO[LRU]?|[RL]OC|[LIS]O[12]|EYE)(?![B-LN-Z]|[AM](?![12]))", re.IGNORECASE
)
_SLEEP_EOG = re.compile(r"E[12]([\s:_/\[(-].*|[AM][12])?", re.IGNORECASE)  # AASM's E1 and E2
_OTHER = re.compile(
    r"E[CKM]G|PHOTIC|TRIG|MARK|STATUS|EVENT|ANNOT|AUX|RESP|PULSE|PLETH|S[PA]O2|GYRO|ACCEL|COUNTER"
    r"|BATTERY|QUALITY|TIME|SNORE|THORAX|CHEST|ABDO|FLOW|IMPEDANCE|OPTIC"
    r"|(?<![A-Z])(STIM?|STIMULUS|IBI|BURSTS?|SUPPR|GSR|EDA|PPG|HR|TEMP|ACC[XYZ]?|DC|EXG|ERGO?|PLET"
    r"|(GYR|MAG|POS)[XYZ]?|CURSOR|TARGET|CUE|CHIN|LEG|MISC|SYNC|INDEX|SAMPLE|PACKET|LABEL|CLASS|UNNAMED)(?![A-Z])",
    re.IGNORECASE,
)
_CALLED_EEG = re.compile(r"EEG[ _(]*(SEC\w*\)?)?", re.IGNORECASE)
_NUMBERED = re.compile(r"[A-Z]*[-_ ]?\d+", re.IGNORECASE)
_SPARE = re.compile(r"(X|NA|BN|BP|BIP|IN|INPUT|EXT|SPARE|POL)[-_ ]?\d+", re.IGNORECASE)
# As a cap numbers its electrodes: E17, B4, LE2 or EEG 017. An amplifier has 17, Ch17 or Sensor17.
_CAP_NUMBER = re.compile(r"(?!CH)([A-Z]{1,2}|EEG)[-_ ]?\d+", re.IGNORECASE)
_EGI, _FIRST_NUMBER = re.compile(r"E\d+"), re.compile(r"\D*0*[01]")
# As in CB1, PO9h, OIz, 1LD and E1-E2.
_ELECTRODE_LIKE = re.compile(r"([A-Z]{0,3}[-_ ]?\d+[A-Z]{0,2}|[A-Z]{1,3}Z)(-\w{1,4})?", re.I)
_SUFFIXED = re.compile(r"(.+?)\s*(?:[-:]\s*([\w+/()]{1,10})|_(\w{1,4}))")
# A cap that is lettered from A to H has a C3 and an F7 too, but none of these.
_NOT_LETTERED = {"Fp1", "Fp2", "Fz", "Cz", "Pz", "O1", "O2", "T7", "T8"}
_EARS = {"A1", "A2", "M1", "M2"}
_WHOLE_CAP = 10  # named electrodes
_DENSE_CAP = 32  # numbered ones


@dataclass(frozen=True)
class Layout:
    """A file's EEG and EOG channels, as names by row. A row in neither is left out."""

    eeg: dict[int, str]
    eog: dict[int, str]
    standard: bool = True  # whether the names mean what they mean in the 10-05 system
    reference: str | None = None


def layout(labels: Sequence[str], types: Sequence[str | None] | None = None) -> Layout:
    """Sort channels by their labels, and by MNE's `types` where a format declares them.

    A label that names an electrode, or a pair of them, is EEG. Another (`EEG 28-REF`, `trial`) is
    left out, unless it is declared as EEG and looks like an electrode's (`CB1`), or it is numbered
    as most are (`E1` to `E256`). Such a cap has its own names, and its `C3` need not be the 10-05
    system's.
    """
    kinds = [_kind(*pair) for pair in zip(labels, types or [None] * len(labels), strict=True)]
    possible = {row: labels[row] for row, kind in enumerate(kinds) if kind == "eeg"}
    eyes = [row for row, kind in enumerate(kinds) if kind == "eog"] + _sleep_eyes(possible)
    eog = {row: bare(labels[row]) for row in sorted(eyes)}
    possible, reference = _without_suffix({k: v for k, v in possible.items() if k not in eog})
    singles = {row: name for row, label in possible.items() if (name := electrode(label))}
    pairs = {row: pair for row, label in possible.items() if (pair := derivation(label))}
    unnamed = {k: v for k, v in possible.items() if k not in singles and k not in pairs}
    declared = {row for row in possible if types and types[row] == "eeg"}
    own, certain = _unnamed_electrodes(unnamed, declared, singles, len(pairs))
    if len(own) > len(singles) + len(pairs):
        names = {row: _own_name(possible[row]) for row in sorted({*own, *singles, *pairs})}
        return Layout(names, eog, standard=False, reference=reference)

    if pairs and {*singles.values()} <= _EARS:  # they are only the pairs' references
        singles = {}
    if not singles and len(pairs) > 2 and len(common := {b for _, b in pairs.values()}) == 1:
        return Layout({row: a for row, (a, _) in pairs.items()}, eog, reference=common.pop())
    if len(singles) >= len(pairs):  # beside a cap, a pair adds nothing, and has another reference
        known, is_cap = {*singles.values()}, len(singles) >= _WHOLE_CAP
        pairs = {k: v for k, v in pairs.items() if not (is_cap or {*v} <= known or {*v} <= _EARS)}
    rows = {*singles, *pairs, *certain} | (declared - unnamed.keys())
    names = {row: canonical(possible[row]) for row in sorted(rows)}
    return Layout(names, eog, reference=reference)


def could_be_eeg(label: str) -> bool:
    """False if a label names another signal, such as ECG or a counter."""
    return _kind(label, None) == "eeg"


def _unnamed_electrodes(
    labels: Mapping[int, str], declared: set[int], singles: Mapping[int, str], n_pairs: int
) -> tuple[set[int], set[int]]:
    """Of the rows that name no electrode: those that may be a cap's, and those that are EEG."""

    def matching(pattern: re.Pattern[str]) -> set[int]:
        return {row for row, label in labels.items() if pattern.fullmatch(bare(label))}

    n_named = sum(name not in _EARS for name in singles.values()) + n_pairs
    n_classic = len(_NOT_LETTERED & {*singles.values()})
    called = {row for row, label in labels.items() if _CALLED_EEG.fullmatch(label.strip())}
    numbered, spare = matching(_NUMBERED), set[int]()
    of_cap = {row for row in numbered if _CAP_NUMBER.fullmatch(labels[row].strip())}
    of_cap |= matching(_CAP_NUMBER)
    is_dense = len(numbered) >= _DENSE_CAP
    if n_named or called:
        spare = matching(_SPARE)
        if not matching(_FIRST_NUMBER):  # the inputs that are left over, as 24 to 31
            spare |= numbered - of_cap - declared
    if n_pairs and not is_dense:
        spare |= numbered - matching(_EGI)
    if n_pairs >= 2:
        spare |= numbered - of_cap
    if n_named >= 2 and (not is_dense or len(singles) >= _WHOLE_CAP):
        spare |= numbered - of_cap - declared
    if n_classic >= 4:
        spare |= {row for row in numbered if bare(labels[row]).upper().startswith("CH")}
    if n_classic >= 6 or len(singles) >= _WHOLE_CAP:  # then even `EEG 28` is a spare input
        spare |= {row for row in numbered - declared if bare(labels[row]).isdecimal()}
    if n_classic >= 6:  # and so are all but EGI's
        spare |= numbered - declared - matching(_EGI)
    numbered -= spare

    like = matching(_ELECTRODE_LIKE) - spare | (numbered if len(numbered) > len(singles) else set())
    like |= declared - labels.keys()
    if len(singles) + n_pairs >= 2 or 2 * len(declared & like) > len(declared):
        declared = declared & like  # otherwise they may be regions
    certain = declared & labels.keys() | called
    if called:  # as SHHS's `EEG` and `EEG 2`
        certain |= {row for row in numbered if labels[row].upper().startswith("EEG")}
    return certain | numbered, certain


def _sleep_eyes(labels: Mapping[int, str]) -> list[int]:
    """E1 and E2 beside named electrodes. On a cap that goes on to E3, they are on the scalp."""
    eyes = [row for row, label in labels.items() if _SLEEP_EOG.fullmatch(bare(label))]
    others = [bare(label) for row, label in labels.items() if row not in eyes]
    is_cap = any(re.match(r"(?i)E\d", label) for label in others)
    has_names = any(electrode(re.split("[-:_]", each)[0]) or derivation(each) for each in others)
    return eyes if has_names and not is_cap else []


def _without_suffix(labels: dict[int, str]) -> tuple[dict[int, str], str | None]:
    """A suffix that all electrodes share, as in `F7-CS2`, names their reference."""
    found = {row: _SUFFIXED.fullmatch(bare(label)) for row, label in labels.items()}
    unknown = {
        row: match
        for row, match in found.items()
        if match and electrode(match[1]) and not derivation(labels[row])
    }
    suffixes = {match[2] or match[3] for match in unknown.values()}
    n_named = sum(bool(electrode(label) or derivation(label)) for label in labels.values())
    is_copy = {electrode(m[1]) for m in unknown.values()} & set(map(electrode, labels.values()))
    if len(suffixes) != 1 or len(unknown) < max(2, n_named) or is_copy:
        return labels, None
    return labels | {row: match[1] for row, match in unknown.items()}, suffixes.pop()


def _own_name(label: str) -> str:
    is_whole = bare(label).isdecimal() or _CALLED_EEG.fullmatch(label)  # as `EEG 001` stays
    return label.strip() if is_whole else bare(label)


def _kind(label: str, declared: str | None) -> str:
    if declared == "eog" or _EOG.search(bare(label)):
        return "eog"
    named_otherwise = _OTHER.search(label) or not re.search(r"\w", label)
    return "other" if declared not in (None, "eeg") or named_otherwise else "eeg"
