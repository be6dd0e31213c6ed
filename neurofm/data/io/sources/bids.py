"""A BIDS data set's EEG, through MNE-BIDS."""

import re
import tempfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from neurofm.data.io.entry import Entry
from neurofm.data.io.formats.contents import FileOptions, assemble
from neurofm.data.io.formats.edf import as_mne_takes
from neurofm.data.io.formats.events import read_events
from neurofm.data.io.formats.files import check_is_recording, file_entry, read_contents
from neurofm.data.io.formats.mne_raw import raw_contents, reading
from neurofm.data.io.formats.native import check_header, renamed_parts
from neurofm.data.io.sources.listing import Listing, sex_of
from neurofm.data.io.tables import Row, read_table, to_number
from neurofm.errors import InputError
from neurofm.signal.recording import Origin, Recording

_NAME = re.compile(r"sub-.+_eeg\.(edf|bdf|vhdr|set|fif)", re.IGNORECASE)


def entries(listing: Listing) -> list[Entry]:
    root = find_root(listing.root)
    if root is None:
        return []
    table = root / "participants.tsv"
    people = read_table(table, ["participant_id"]) if table.is_file() else []
    by_id = {row.text("participant_id").removeprefix("sub-"): row for row in people}
    return [
        _entry(file, root, by_id)
        for file in listing.files
        if _NAME.fullmatch(file.name) and file.relative_to(root).parts[0].startswith("sub-")
    ]


def find_root(folder: Path) -> Path | None:
    """The data set that a folder is, or is a part of, down to `sub-01/ses-1/eeg`."""
    above = [folder, *folder.parents][:4]
    return next((each for each in above if (each / "dataset_description.json").is_file()), None)


def _entry(file: Path, root: Path, people: dict[str, Row]) -> Entry:
    parts = dict(re.findall(r"([a-z]+)-([^_]+)_", file.name))
    subject = parts.get("sub", file.stem)
    facts = dict(people[subject].cells) if subject in people else {}
    facts.pop("participant_id", None)
    label, split, age = facts.pop("label", None), facts.pop("split", None), facts.get("age", "")
    known = {"age": to_number(age) if age else None, "sex": sex_of(facts.get("sex"))}
    known = {name: value for name, value in known.items() if value is not None}
    origin = Origin(
        path=file.relative_to(root).as_posix(),
        corpus=root.name,
        dataset=root.name,
        subject=subject,
        session=parts.get("ses", "1"),
        run=parts.get("run"),
        label=label,
        split=split,
        meta=facts | known | {"task": parts.get("task")},
    )
    sidecars = (_events_of(file, root), _sidecar(file, "channels"))
    files = (*file_entry(file, origin, FileOptions()).files, *sidecars, file.with_suffix(".json"))
    return Entry(origin, partial(_open, file, root), files)


def _sidecar(file: Path, kind: str) -> Path:
    return file.with_name(f"{file.stem[: -len('eeg')]}{kind}.tsv")


def _events_of(file: Path, root: Path) -> Path:
    """The nearest table whose name has only the file's own entities, as BIDS's inheritance says."""
    own = set(file.stem.split("_"))
    for folder in file.parents[: len(file.relative_to(root).parts)]:
        tables = sorted(folder.glob("*events.tsv"))
        if fitting := [each for each in tables if set(each.stem.split("_")[:-1]) <= own]:
            return max(fitting, key=lambda each: len(each.name))
    return _sidecar(file, "events")


def _open(file: Path, root: Path, origin: Origin) -> list[Recording]:
    """The signal is read as any file's is, and MNE-BIDS adds what the sidecars say."""
    if not file.is_file():
        raise InputError("it is a link to nothing; fetch its content, as with `datalad get`")
    from mne_bids import get_bids_path_from_fname, read_raw_bids

    check_is_recording(file)
    events = _events_of(file, root)
    with tempfile.TemporaryDirectory() as scratch, reading() as warned:
        check_header(file)
        link = _mirror(file, root, Path(scratch))
        is_edf = file.suffix.lower() in (".edf", ".bdf")
        mended = renamed_parts(file) if file.suffix.lower() == ".vhdr" else None
        with as_mne_takes(file) if is_edf else nullcontext(file) as readable:
            link.unlink()
            link.symlink_to(readable)
            try:
                raw = read_raw_bids(
                    get_bids_path_from_fname(link, check=False),
                    {"overrides": mended} if mended else None,
                    on_ch_mismatch="reorder",
                )
            except ValueError as error:
                if name := re.fullmatch("(.+) is not in list", str(error)):
                    raise InputError(f"it lacks {name[1]}, which its channels.tsv names") from None
                raise
            sidecars = raw_contents(raw, typed=True)
    types = zip(sidecars.labels, map(str, sidecars.types or ()), strict=True)
    options = FileOptions(types=dict(types))
    signal = read_contents(file, options, origin)
    # As BIDS says, an events.tsv replaces the events in the signal's own file.
    found, notes = read_events(events, signal) if events.is_file() else (signal.events, [])
    contents = replace(
        signal,
        events=found,
        bads=sidecars.bads,
        positions=sidecars.positions,
        mains=sidecars.mains,
        notes=list(dict.fromkeys([*signal.notes, *warned, *notes])),
    )
    return [assemble(contents, origin, options)]


def _mirror(file: Path, root: Path, scratch: Path) -> Path:
    """Link the file and its sidecars into `scratch`: MNE-BIDS writes locks beside what it reads.

    The events are left to `read_events`, which also takes a table that a spreadsheet saved.
    """
    inside = file.relative_to(root)
    for folder in reversed(inside.parents):
        (scratch / folder).mkdir(exist_ok=True)
        for path in (root / folder).iterdir():
            if path.is_file() and not path.name.endswith(("events.tsv", "participants.tsv")):
                (scratch / folder / path.name).symlink_to(path)
    return scratch / inside
