"""`config.yaml`: the arguments that rerun a command, wherever its folder now lies."""

import json
import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from neurofm.config.settings import read_yaml, to_yaml
from neurofm.files import holds, write_text
from neurofm.migrate import is_headless_config
from neurofm.text import read_text

log = logging.getLogger(__name__)

CONFIG = "config.yaml"
_HEADER = "# neurofm wrote this in "
_INPUTS = ("data", "exclude", "probe_data", "checkpoint")


def is_run_config(file: Path) -> bool:
    """Whether a command wrote this file, to rerun it."""
    return holds(rb"\A" + _HEADER.encode())(file) or is_headless_config(file)


def write_config(folder: Path, arguments: Mapping[str, Any]) -> None:
    header = f"{_HEADER}{json.dumps(str(folder.resolve()))}\n"
    write_text(folder / CONFIG, header + to_yaml(arguments))


def read_run_config(file: Path) -> dict[str, Any]:
    """The arguments of the run in the file's folder, which may have been moved or copied.

    `out` becomes that folder, unless the user has edited it. An input that moved with the run is
    found at the same place relative to it.
    """
    values, here = read_yaml(file), file.parent.resolve()
    header = re.match(f'{_HEADER}(".*")\n', read_text(file))
    before = Path(values.get("out") or here)
    if (header and json.loads(header[1]) != str(before)) or before.resolve() == here:
        return values
    log.info("The run was written in %s, and now lies in %s.", before, here)
    for section, key in _inputs(values):
        if isinstance(section[key], list):
            section[key] = [_moved(each, before, here) for each in section[key]]
        else:
            section[key] = _moved(section[key], before, here)
    return values | {"out": str(here)}


def _inputs(values: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    if isinstance(suite := values.get("suite"), dict):
        for entry in suite.get("tasks", ()):
            yield from _inputs(entry)
    for section in (values, values.get("model"), *(values.get("models") or ())):
        if isinstance(section, dict):
            yield from ((section, key) for key in _INPUTS if section.get(key))


def _moved(location: str, before: Path, here: Path) -> str:
    path = Path(location)
    if not path.is_absolute() or (path.exists() and not path.is_relative_to(before)):
        return location
    beside = Path(os.path.normpath(here / os.path.relpath(path, before)))
    return str(beside) if beside.exists() else location
