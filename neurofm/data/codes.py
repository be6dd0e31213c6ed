"""The c-VEP code that each class of a task showed."""

import math
import re

import numpy as np

from neurofm.data.trials import Trials
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.recording import Recording
from neurofm.signal.tasks import Task


def code_bits(trials: Trials) -> Array | None:
    """(class, frame): each frame's bit, from a trial's onset to the end of its window.

    None unless the task's classes are whole codes.
    """
    task = trials.task
    if not task.kind.has_codes or trials.table["unit"].duplicated().any():
        if task.frame_settings:
            raise InputError(
                f"The trials of task {task.name} are single frames, so {task.frame_settings[0]} "
                "does not apply. Set --task.window."
            )
        return None
    bits = np.full((len(trials.classes), math.ceil(trials.window[1] * task.frame_rate)), np.nan)
    for item in trials.items:
        shown = _shown(task, recording := item.recording(), bits.shape[1])
        if (np.abs(shown - bits) > 0).any():
            raise InputError(
                f"{recording.info.path} has other c-VEP codes than the recordings before it. "
                "Choose --subjects who saw the same codes, or check --task.frame_rate."
            )
        bits = np.fmax(bits, shown)
    if np.isnan(bits).any():
        name = trials.classes[np.isnan(bits).any(axis=1).argmax()]
        raise InputError(f"No recording has the c-VEP code of class '{name}'.")
    return bits.astype(np.int8)


def check_codes(task: Task, recording: Recording, bits: Array) -> None:
    """Refuse a recording whose own codes are not the `bits` that a model decodes."""
    if (np.abs(_shown(task, recording, bits.shape[1]) - bits) > 0).any():
        raise InputError(
            f"{recording.info.path} has other c-VEP codes than the model, or has them in another "
            "order. Fit a model to recordings with these codes."
        )


def _shown(task: Task, recording: Recording, n_frames: int) -> Array:
    """NaN for a class whose code this recording lacks."""
    info, codes = recording.info, recording.codes
    if codes is None:
        raise InputError(f"{info.path} has no c-VEP codes. Store them as `V` in its .npz file.")
    per_frame = info.sfreq / task.frame_rate
    frames = np.arange(n_frames) % max(1, round(codes.shape[1] / per_frame))
    values = codes[:, np.minimum((frames + 0.5) * per_frame, codes.shape[1] - 1).astype(int)]
    bits = np.where(np.isnan(values), np.nan, values > (np.nanmin(codes) + np.nanmax(codes)) / 2)
    classes = list((task.classes or {}).values())
    names = {event.name for event in info.events}.union(*classes)
    from_one = "0" not in names and str(len(codes)) in names  # as MATLAB counts
    rows = [_number(events[0]) - from_one for events in classes]
    return np.array([bits[row] if row < len(bits) else np.full(n_frames, np.nan) for row in rows])


def _number(event: str) -> int:
    if not (match := re.search(r"\d+$", event)):
        raise InputError(f"The event '{event}' must end in the number of its c-VEP code.")
    return int(match[0])
