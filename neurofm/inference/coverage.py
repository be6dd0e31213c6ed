"""Whether a cap has the good electrodes that a model's answer comes from."""

from collections.abc import Iterable

import numpy as np

from neurofm.errors import joined
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.signal.electrodes import Position, standard_positions
from neurofm.signal.recording import RecordingInfo

_MOST_LOST = 0.25  # of a fixed montage. Estimates then decide the answer
_REACH = 0.06  # metres. From C3, FC5 is within it, and F3 and T7 are not


def why_not_covered(spec: InputSpec, info: RecordingInfo) -> str:
    """Why a recording's good electrodes cannot carry a model's answer, or nothing."""
    lost = [n for n in info.found_bad if n in spec.channels and n not in spec.estimated]
    if not spec.recipe.keeps_montage and len(lost) >= _MOST_LOST * len(spec.channels):
        return f"too many of the model's channels are bad: {joined(lost, 6)}"
    return _why_too_far(spec, info)


def _why_too_far(spec: InputSpec, info: RecordingInfo) -> str:
    """A model that has itself learned from electrodes elsewhere is trusted to know its business."""
    if not (region := spec.task.kind.region):
        return ""
    learned_at = [at for name, at in zip(*spec.montage, strict=True) if name not in spec.estimated]
    good = [name for name in info.channels if name not in info.bads]
    places = info.montage(good).positions
    if None in places or _reaches(places, region.sites) or not _reaches(learned_at, region.sites):
        return ""
    return f"no good electrode near the {region.name}; it has {joined(good, 6)}"


def _reaches(places: Iterable[Position | None], sites: Iterable[str]) -> bool:
    targets = np.array([standard_positions()[name] for name in sites])
    return any(np.linalg.norm(targets - at, axis=1).min() <= _REACH for at in places if at)
