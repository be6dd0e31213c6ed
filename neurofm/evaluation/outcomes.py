"""Finished jobs, a file for each. Any number of machines can add to one folder."""

import json
import logging
import shutil
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurofm.errors import InputError
from neurofm.files import atomic, write_text
from neurofm.signal import Array

log = logging.getLogger(__name__)

FITS = "fits"


class Outcome(NamedTuple):
    """For each test trial, its classes' scores and the seconds of signal that they took."""

    scores: Array
    seconds: Array
    costs: dict[str, float]
    chosen: dict[str, Any]
    search: list[tuple[dict[str, Any], float]]


class Outcomes:
    def __init__(self, results_folder: Path) -> None:
        self.folder = results_folder / FITS

    def save(self, key: str, outcome: Outcome | str) -> None:
        """Text is a line on why the job failed, and perhaps a traceback. A rerun tries again."""
        if isinstance(outcome, str):
            write_text(self._path(key, "failed"), outcome)
            return
        with atomic(self._path(key)) as draft, draft.open("wb") as file:
            rest = np.frombuffer(json.dumps(outcome[2:]).encode(), np.uint8)
            np.savez(file, scores=outcome.scores, seconds=outcome.seconds, rest=rest)
        self._path(key, "failed").unlink(missing_ok=True)

    def load(self, key: str) -> Outcome | str | None:
        """None if the job has not run, or its file is damaged."""
        try:
            with np.load(self._path(key), allow_pickle=False) as saved:
                return Outcome(
                    saved["scores"], saved["seconds"], *json.loads(saved["rest"].tobytes())
                )
        except FileNotFoundError:
            failed = self._path(key, "failed")
            return failed.read_text("utf-8").partition("\n")[0] if failed.exists() else None
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            log.warning("%s is damaged, so that fold is fitted again.", self._path(key))
            return None

    def tracebacks(self, keys: Iterable[str]) -> dict[str, Path]:
        """By the line on why it failed, the file of a job that also has a traceback."""
        paths = (path for key in keys if (path := self._path(key, "failed")).exists())
        parts = {path: path.read_text("utf-8").partition("\n") for path in paths}
        return {line: path for path, (line, _, rest) in parts.items() if rest}

    def gather(self, keys: Iterable[str], others: Sequence[Path]) -> None:
        """Copy in what other benchmarks' folders have finished."""
        for other in others:
            if not (other / FITS).is_dir():
                raise InputError(f"{other} holds no benchmark's fitted folds to merge.")
        for key in keys if others else ():
            found = (path for other in others if (path := Outcomes(other)._path(key)).exists())
            if not self._path(key).exists() and (source := next(found, None)):
                with atomic(self._path(key)) as draft:
                    shutil.copyfile(source, draft)

    def _path(self, key: str, suffix: str = "npz") -> Path:
        return self.folder / f"{key}.{suffix}"
