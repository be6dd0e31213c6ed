"""A recipe's extra `steps`, a file each. docs/extending.md says what a step must do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from neurofm.config.imports import call, import_path
from neurofm.config.registry import Registry
from neurofm.errors import InputError, suggestion
from neurofm.signal import Array
from neurofm.signal.recipe import StepSettings
from neurofm.signal.recording import RecordingInfo

STEPS = Registry(__name__)
_TRIED_SAMPLES = 64


class Steps:
    """The steps that need no fitting, in turn, for one recording's filtered signal.

    Attributes:
        history: How many earlier samples an output sample depends on.
    """

    def __init__(self, settings: Sequence[StepSettings], info: RecordingInfo) -> None:
        self._info = info
        self._steps = [each for each in map(_built, settings) if not _is_fitted(each)]
        histories = [round(getattr(each, "history", 0) * info.sfreq) for each in self._steps]
        self.history = sum(histories)
        for step, history in zip(self._steps, histories, strict=True):
            self._check(step, history)

    def __call__(self, signal: Array) -> Array:
        """Map (channel, time) to the same shape."""
        for step in self._steps:
            signal = self._run(step, signal)
        return signal

    def _run(self, step: Any, signal: Array) -> Array:
        output = np.asarray(step(signal.copy(), self._info), np.float32)
        if output.shape != signal.shape:
            raise InputError(
                f"the step {type(step).__name__} must keep the signal's shape, and made "
                f"{output.shape} of {signal.shape}"
            )
        return output

    def _check(self, step: Any, history: int) -> None:
        """Blocks, trials and live chunks are cut differently, and must all give the same."""
        cut = history + _TRIED_SAMPLES
        shape = len(self._info.channels), 2 * cut
        noise = np.random.default_rng(0).normal(0, 20, shape).astype(np.float32)
        first = self._run(step, noise[:, :cut])
        second = self._run(step, noise[:, cut - history :])[:, history:]
        whole = self._run(step, noise)
        if not np.isfinite(whole).all():
            raise InputError(f"the step {type(step).__name__} gives values that are not finite")
        if not np.allclose(np.hstack([first, second]), whole, atol=1e-4 * np.abs(whole).max()):
            raise InputError(
                f"the step {type(step).__name__} depends on where the signal is cut. Let it use "
                "only each sample and the `history` seconds before it, and keep no state"
            )


def fitted_steps(settings: Sequence[StepSettings]) -> list[Any]:
    """The steps that learn weights across the channels from a signal; see cleaning.py."""
    steps = [_built(each) for each in settings]
    fitted = [each for each in steps if _is_fitted(each)]
    if steps[: len(fitted)] != fitted:
        raise InputError("fitted steps, such as ica, must come before a recipe's other steps")
    return fitted


def _is_fitted(step: Any) -> bool:
    return hasattr(step, "fit_weights")


def _built(settings: StepSettings) -> Any:
    name = settings.type
    if ":" not in name and name not in STEPS:
        raise InputError(f"the step '{name}' is no `module:Class`. {suggestion(name, STEPS)[:-1]}")
    return call(name if ":" in name else import_path(STEPS[name]), **settings.options)
