"""Finished fits, each under a hash of all that decides it. Many machines can share one folder."""

import json
import logging
import shutil
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xxhash

from neurofm.checkpoints import hub
from neurofm.checkpoints.checkpoint import weights_file
from neurofm.checkpoints.spec import ModelSpec
from neurofm.config.imports import source_digest
from neurofm.config.settings import import_paths
from neurofm.config.trainer import TrainerConfig
from neurofm.data.selection import StoredRecording
from neurofm.data.spoilt import FAULTY, LOUD, REJECTED
from neurofm.data.trials import Trials
from neurofm.errors import InputError
from neurofm.evaluation.controls import NO_SIGNAL
from neurofm.evaluation.experiment import Fit
from neurofm.files import atomic, file_digest, write_text
from neurofm.models.metadata import ModelMetadata
from neurofm.preprocessing.input_spec import find_head
from neurofm.signal import Array

log = logging.getLogger(__name__)

FITS = "fits"
# A fit is stale once the code in any of these packages changes.
_METHODS = """baselines checkpoints data estimators evaluation models objectives preprocessing
signal training"""


class Tried(NamedTuple):
    """A choice of `--search`, with its score on the inner folds, or why it has none.

    Attributes:
        idle: Those of its keys that changed no prediction.
    """

    settings: dict[str, Any]
    score: float
    error: str = ""
    idle: Sequence[str] = ()


class FitResult(NamedTuple):
    """What a fit gives.

    Attributes:
        scores, seconds: For each test trial, its classes' scores, and the signal that they took.
        costs: Its times and energy, and `n_settings`, the number of settings that it chose among.
        search: Each choice from the model's own lists, with its score.
        tried: The choices of `--search`, of which this fit has the best.
    """

    scores: Array
    seconds: Array
    costs: dict[str, float]
    chosen: dict[str, Any]
    search: list[tuple[dict[str, Any], float]]
    tried: Sequence[Tried] = ()


class FitCache:
    """The `fits` folder of a benchmark."""

    def __init__(self, results_folder: Path) -> None:
        self.folder = results_folder / FITS

    def save(self, key: str, result: FitResult | str) -> None:
        """Text is a line on why the fit failed, and perhaps a traceback. A rerun tries again."""
        if isinstance(result, str):
            write_text(self._path(key, "failed"), result)
            return
        with atomic(self._path(key)) as draft, draft.open("wb") as file:
            rest = np.frombuffer(json.dumps(result[2:]).encode(), np.uint8)
            np.savez(file, scores=result.scores, seconds=result.seconds, rest=rest)
        self._path(key, "failed").unlink(missing_ok=True)

    def load(self, key: str) -> FitResult | str | None:
        """None if the fit has not run, or its file is damaged."""
        try:
            with np.load(self._path(key), allow_pickle=False) as saved:
                return FitResult(
                    saved["scores"], saved["seconds"], *json.loads(saved["rest"].tobytes())
                )
        except FileNotFoundError:
            failed = self._path(key, "failed")
            return failed.read_text("utf-8").partition("\n")[0] if failed.exists() else None
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            log.warning("%s is damaged, so that fold is fitted again.", self._path(key))
            return None

    def has(self, key: str) -> bool:
        """Whether the fit is done, and did not fail."""
        return isinstance(self.load(key), FitResult)

    def tracebacks(self, keys: Iterable[str]) -> dict[str, Path]:
        """By the line on why it failed, the file of a fit that also has a traceback."""
        paths = (path for key in keys if (path := self._path(key, "failed")).exists())
        parts = {path: path.read_text("utf-8").partition("\n") for path in paths}
        return {line: path for path, (line, _, rest) in parts.items() if rest}

    def gather(self, keys: Iterable[str], others: Sequence[Path]) -> None:
        """Copy in what other benchmarks' folders have finished."""
        for other in others:
            if not (other / FITS).is_dir():
                raise InputError(f"{other} holds no benchmark's fitted folds to merge.")
        if not others:
            return
        for key in keys:
            found = (path for other in others if (path := FitCache(other)._path(key)).exists())
            if not self._path(key).exists() and (source := next(found, None)):
                with atomic(self._path(key)) as draft:
                    shutil.copyfile(source, draft)

    def _path(self, key: str, suffix: str = "npz") -> Path:
        return self.folder / f"{key}.{suffix}"


def with_keys(
    fits: Sequence[Fit], energy: str | None, trainer: TrainerConfig | None = None
) -> list[Fit]:
    """The fits, each with its key. A classical model's seeds share one."""
    methods = [source_digest(f"neurofm.{name}", whole=False) for name in _METHODS.split()]
    models = {id(fit.candidate): fit.candidate.model for fit in fits if fit.metadata}
    code = {candidate: _hash(methods, _outside(model)) for candidate, model in models.items()}
    trial_digests, recording_digest = cache(_trial_digests), cache(StoredRecording.digest)

    arithmetic = (trainer or TrainerConfig()).model_dump(
        include={"precision", "tf32", "accumulate"}
    )

    def key(fit: Fit, metadata: ModelMetadata) -> str:
        experiment = fit.experiment
        unnamed: Any = {"model": {"name"}, "heads": {0: {"estimated": True, "task": {"name"}}}}
        seeded = metadata.model.draws_at_random or experiment.codes is not None
        digests = trial_digests(experiment.trials)
        return _hash(
            code[id(fit.candidate)],
            find_head(fit.candidate.model.heads, metadata.input.task),  # which its name may decide
            metadata.model_dump_json(exclude=unnamed),
            (fit.seed if seeded else 0, fit.fold_seed, experiment.protocol.grouping, energy),
            (fit.sees_test, fit.tunes, fit.swaps, experiment.protocol.shuffled),
            fit.candidate.control if fit.candidate.control in NO_SIGNAL else None,
            arithmetic if metadata.model.KIND == "network" else None,
            None if experiment.codes is None else experiment.codes.tobytes(),
            [xxhash.xxh3_128_hexdigest(digests[rows].tobytes()) for rows in fit.fold],
            [*map(recording_digest, fit.unscored())] if fit.candidate.pretrain else None,
        )

    return [
        replace(fit, key=key(fit, fit.metadata), code=code[id(fit.candidate)])
        if fit.metadata
        else fit
        for fit in fits
    ]


def _hash(*parts: object) -> str:
    return xxhash.xxh3_128_hexdigest(repr(parts).encode())


def _outside(model: ModelSpec) -> list[str]:
    """Hashes of the code and the weights that a model's settings only name."""
    config = model.config
    found = [source_digest(path) for path in sorted(import_paths(config.model_dump(mode="json")))]
    if model.checkpoint:
        found.append(model.checkpoint.digest)
    elif source := config.published_weights:
        with suppress(InputError):  # the fit will fail, and say why
            found.append(file_digest(weights_file(hub.fetch(source))))
    return found


def _trial_digests(trials: Trials) -> Array:
    """For each trial: a hash of all that is known of its recording, its onset, class and state."""
    hashes = np.array([int(each.digest()[:15], 16) for each in trials.items])
    table = trials.table
    labels = trials.targets.view(np.int64)  # a number by its bits
    spoilt = pd.Categorical(table["spoilt"], ["", FAULTY, LOUD, REJECTED]).codes
    return np.stack([hashes[table["recording"]], table["onset"], labels, spoilt], axis=1)
