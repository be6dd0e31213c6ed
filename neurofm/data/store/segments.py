"""A recording as pieces of a tar file, each one a WebDataset sample."""

import io
import json
import tarfile
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from neurofm.data.recording import Recording, RecordingInfo
from neurofm.data.store.index import VERSION, checksums
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe

_SUFFIXES = {"signal": "npy", "eog": "eog.npy", "codes": "codes.npy"}


class StoredArray(NamedTuple):
    """Where a time-major array lies in its segment."""

    name: str
    start: int
    n_samples: int
    n_columns: int
    dtype: str
    offset: int
    checksums: bytes


@dataclass(frozen=True)
class Segment:
    """Tar members in a temporary file, ready to be appended to a shard."""

    file: Path
    arrays: list[StoredArray]


def write_segments(
    recording: Recording, key: str, recipe: Recipe, dtype: str, folder: Path
) -> list[Segment]:
    """Write each block of a recording to its own file in `folder`."""
    info, segments = recording.info, []
    for number, (start, block) in enumerate(recording.blocks()):
        block = _finite(block, start, info, dtype)
        arrays = {"signal": block[: len(info.channels)], "eog": block[len(info.channels) :]}
        if recording.codes is not None and start == 0:
            arrays["codes"] = recording.codes.astype(np.float32)
        name = f"{key}_{number:05d}"
        with (folder / name).open("wb") as file:
            _write_member(
                file, f"{name}.json", _describe(info, recipe, start, start + block.shape[1])
            )
            stored = [
                _write_array(file, name, kind, start, array)
                for kind, array in arrays.items()
                if len(array)
            ]
        segments.append(Segment(folder / name, stored))
    return segments


def _finite(block: Array, start: int, info: RecordingInfo, dtype: str) -> Array:
    """The block in its stored type. Within the spans, a bad channel's gaps become zeros."""
    with np.errstate(over="ignore"):
        block = block.astype(dtype, copy=False)
    if np.isfinite(block).all():
        return block
    inside = np.zeros(block.shape[1], bool)
    for first, stop in info.spans:
        inside[max(0, first - start) : max(0, stop - start)] = True
    holes = ~np.isfinite(block) & inside
    for name, row in zip((*info.channels, *info.eog), holes, strict=True):
        if row.any() and name not in info.bads:
            raise InputError(
                f"{name} is not finite as {dtype} at {(start + row.argmax()) / info.sfreq:g} s; "
                "look for a huge value in the file near that time"
            )
    return np.where(holes, block.dtype.type(0), block)


def _describe(info: RecordingInfo, recipe: Recipe, start: int, stop: int) -> bytes:
    """All that a reader with no index needs: the recording's info, with this segment's events."""
    events = tuple(event for event in info.events if start <= event.onset < stop)
    facts = {
        "format_version": VERSION,
        "start": start,
        "unit": "z" if recipe.zscore else "uV" if info.modality == "eeg" else "none",
        "recipe": recipe.model_dump(mode="json", exclude_defaults=True),
    }
    return json.dumps(facts | info.replace(events=events).model_dump(mode="json")).encode()


def _write_array(file: BinaryIO, key: str, name: str, start: int, array: Array) -> StoredArray:
    values = np.ascontiguousarray(array.T, dtype=array.dtype.newbyteorder("<"))
    header, content = io.BytesIO(), values.data.cast("B")
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(values))
    offset = file.tell() + tarfile.BLOCKSIZE + header.tell()
    _write_member(file, f"{key}.{_SUFFIXES[name]}", header.getvalue(), content)
    n_samples, n_columns = values.shape
    return StoredArray(
        name, start, n_samples, n_columns, values.dtype.str, offset, checksums(content)
    )


def _write_member(file: BinaryIO, name: str, *parts: bytes | memoryview) -> None:
    member = tarfile.TarInfo(name)  # no time and no owner, so equal input gives equal bytes
    member.size = sum(len(part) for part in parts)
    file.write(member.tobuf(tarfile.USTAR_FORMAT))
    file.writelines(parts)
    file.write(bytes(-member.size % tarfile.BLOCKSIZE))
