"""The channels that a manifest or a corpus makes of a file's."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neurofm.data.io.formats.contents import Contents, FileOptions, rows_named
from neurofm.errors import InputError, joined
from neurofm.signal import Array
from neurofm.signal.electrodes import bare, canonical, derivation, montage_positions
from neurofm.signal.layout import could_be_eeg, layout
from neurofm.signal.recording import Origin

_LETTERED = ("biosemi16", "biosemi32", "biosemi64")  # whose A1, A2 and so on are 10-05 electrodes


def renamed(labels: Sequence[str], options: FileOptions, signals: Sequence[str] = ()) -> list[str]:
    """The labels after `rename`, and after a BioSemi `montage` has named its lettered ones.

    A list in order may name every channel, all but the triggers, or only the EEG.

    Args:
        signals: The EEG channels, where their labels do not show that.
    """
    names = list(labels)
    if options.rename and all("=" in each for each in options.rename):
        for old, _, new in (each.partition("=") for each in options.rename):
            if not new.strip():
                raise InputError(f"`rename` gives {old} no new name")
            for row in rows_named(old.strip(), labels):
                names[row] = new.strip()
    elif options.rename:
        everything = range(len(labels))
        choices = (
            everything,
            [row for row in everything if not re.match("(?i)status|trigger|sti", labels[row])],
            [row for row in everything if labels[row] in signals] or list(layout(labels).eeg),
        )
        rows = next((each for each in choices if len(each) == len(options.rename)), None)
        if rows is None or any("=" in each for each in options.rename):
            raise InputError(
                f"`rename` has {len(options.rename)} names, and it has {len(labels)} channels "
                f"({joined(labels, 30)}); name each in order, or write only old=new pairs"
            )
        for row, name in zip(rows, options.rename, strict=True):
            names[row] = name
    return _by_biosemi_cap(names, options.montage) if options.montage in _LETTERED else names


def with_new_names(contents: Contents, options: FileOptions) -> Contents:
    """For a reader that has not applied `rename` itself."""
    names = renamed(contents.labels, options)
    new = dict(zip(contents.labels, names, strict=True))
    return replace(
        contents,
        labels=names,
        bads=[new.get(name, name) for name in contents.bads],
        positions={new.get(name, name): at for name, at in contents.positions.items()},
    )


def signals_among(names: Sequence[str], origin: Origin) -> list[str]:
    """Of the names for a nameless file's columns, those to store: electrodes, or all regions."""
    found = layout(names)
    possible = [name for name in names if could_be_eeg(name)]
    is_cap = len(found.eeg) >= 4 or (found.eeg and 2 * len(found.eeg) >= len(possible))
    if origin.modality == "fmri" or not is_cap:
        return list(names) if origin.modality == "fmri" else possible or list(names)
    return [names[row] for row in found.eeg]


def as_pairs(contents: Contents, usual: Sequence[tuple[str, str]]) -> Contents:
    """A bipolar corpus's channels: the first of each recorded pair, and the eyes.

    A `usual` pair that was not recorded is derived, if its two electrodes were.
    """
    found = layout(contents.labels)
    known = found.eeg | found.eog
    names = [known.get(row) or canonical(label) for row, label in enumerate(contents.labels)]
    derived = {f"{a}-{b}": (a, b) for a, b in usual if a in names and b in names}
    labels = list(dict.fromkeys([*filter(derivation, names), *derived, *found.eog.values()]))

    def read(rows: list[int], start: int, stop: int) -> Array:
        samples = contents.read(list(range(len(names))), start, stop)
        signals = {name: samples[names.index(name)] for name in names}
        signals = {name: signals[a] - signals[b] for name, (a, b) in derived.items()} | signals
        return np.array([signals[labels[row]] for row in rows])

    unused = [name for row, name in enumerate(names) if name not in labels or name in names[:row]]
    notes = ["its pairs were derived from single electrodes"] if derived else []
    unread, notes = [*unused, *contents.unread], [*contents.notes, *notes]
    return replace(contents, labels=labels, types=None, read=read, unread=unread, notes=notes)


def _by_biosemi_cap(labels: list[str], montage: str) -> list[str]:
    """BioSemi's inputs come in banks of 32: A1 to A32, B1 to B32, and so on."""
    plain = [bare(label).upper().removeprefix("1-") for label in labels]  # the first amplifier's
    lettered = {label for label in plain if re.fullmatch(r"[A-H]\d+", label)}
    if not {"A3", "A4", "A5"} & lettered:
        return labels
    electrodes = list(montage_positions(montage))
    inputs = [f"{'AB'[n // 32]}{n % 32 + 1}" for n in range(len(electrodes))]
    if not lettered <= set(inputs) or len(lettered) <= len(inputs) / 2:
        raise InputError(
            f"it has {len(lettered)} lettered electrodes, and the montage {montage} has "
            f"{len(inputs)}; name the montage of its cap"
        )
    names = dict(zip(inputs, electrodes, strict=True))
    return [names.get(key, label) for key, label in zip(plain, labels, strict=True)]
