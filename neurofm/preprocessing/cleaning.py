"""A recipe's fitted steps, such as ICA. Together they are one matrix: the cleaning.

It maps the recipe's channels, and then any EOG, to those channels without their artefacts.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xxhash

from neurofm.errors import InputError
from neurofm.preprocessing.input_spec import InputSpec, session_of
from neurofm.preprocessing.preprocessor import Preprocessor
from neurofm.preprocessing.steps import fitted_steps
from neurofm.signal import Array
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Recording, RecordingInfo

_BAND, _SFREQ = (1.0, 40.0), 100.0  # of the signal that they are fitted to
_MOST_SECONDS = 600  # that one fit takes
_TILE_SECONDS = 2
_MOST_KEPT = 1024
_kept: dict[Hashable, Array] = {}  # folds mostly share their training sessions


class Stretches(NamedTuple):
    """Some of a raw recording: where each stretch starts, in samples, and how long all are."""

    recording: Recording
    starts: Array
    seconds: float


def with_cleaning(
    spec: InputSpec, training: Sequence[Stretches], adapting: Sequence[Stretches] = ()
) -> InputSpec:
    """An input with its steps fitted: for each session, and over all `training` for any other.

    Args:
        adapting: More stretches that a session may be fitted to, which count for no other.
    """
    if not fitted_steps(spec.recipe.steps):
        return spec
    if spec.recipe.keeps_montage:
        raise InputError("A fitted step needs the same channels everywhere. Set --recipe.channels.")
    sessions: dict[str, list[Stretches]] = {}
    for each in (*training, *adapting):
        sessions.setdefault(session_of(each.recording.info), []).append(each)
    own = {key: fit(spec.recipe, parts) for key, parts in sessions.items()}
    pooled = tuple(map(tuple, fit(spec.recipe, training).tolist()))
    return spec.replace(cleaning=pooled, cleaning_by_session=own)


def all_of(recording: Recording) -> Stretches:
    """A recording in short stretches."""
    info = recording.info
    length = min(round(_TILE_SECONDS * info.sfreq), max(b - a for a, b in info.spans))
    starts = [at for a, b in info.spans for at in range(a, b - length + 1, length)]
    return Stretches(recording, np.array(starts), length / info.sfreq)


def fit(recipe: Recipe, parts: Sequence[Stretches]) -> Array:
    """The cleaning, as (channel, channel and then any EOG that it reads)."""
    signal, info = _signal(recipe, parts)
    key = repr(recipe.steps), info.channels, info.eog, xxhash.xxh3_128_digest(signal.tobytes())
    if key not in _kept:
        n_eeg, matrix = len(info.channels), np.eye(len(signal))
        for step in fitted_steps(recipe.steps):
            weights = np.asarray(step.fit_weights(matrix @ signal, info), float)
            if weights.shape != (n_eeg, len(signal)) or not np.isfinite(weights).all():
                raise InputError(
                    f"the step {type(step).__name__} must give {n_eeg} by {len(signal)} finite "
                    "weights"
                )
            matrix[:n_eeg] = weights @ matrix
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = matrix[:n_eeg] if matrix[:n_eeg, n_eeg:].any() else matrix[:n_eeg, :n_eeg]
    return _kept[key]


def preprocess(recording: Recording, recipe: Recipe) -> Recording:
    """The whole recording after the recipe. Any fitted steps are fitted to it."""
    if recipe.is_raw:
        return recording
    cleaning = fit(recipe, [all_of(recording)]) if fitted_steps(recipe.steps) else None
    return Preprocessor(recipe, recording.info, cleaning).whole(recording)


def _signal(recipe: Recipe, parts: Sequence[Stretches]) -> tuple[Array, RecordingInfo]:
    """Enough of the stretches, filtered and joined, with their EOG if all have the same."""
    infos = [each.recording.info for each in parts]
    has_eog = all(i.eog and i.eog == infos[0].eog and {*i.eog}.isdisjoint(i.bads) for i in infos)
    spatial = recipe.model_dump(include={"channels", "fill", "reference"})
    plain = Recipe(**spatial, eog=has_eog, band=_BAND, sfreq=_SFREQ)
    stride = int(np.ceil(sum(len(each.starts) * each.seconds for each in parts) / _MOST_SECONDS))
    pieces, n_before = list[Array](), 0
    for recording, starts, seconds in parts:
        chain, chosen = Preprocessor(plain, recording.info), starts[-n_before % stride :: stride]
        pieces += chain.trials(recording, chosen, round(seconds * _SFREQ)) if len(chosen) else []
        n_before += len(starts)
    eog = infos[0].eog if has_eog else ()
    channels = chain.info.channels[: len(chain.info.channels) - len(eog)]
    return np.hstack(pieces).astype(float), chain.info.replace(channels=channels, eog=eog)
