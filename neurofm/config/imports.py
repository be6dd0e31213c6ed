"""A user's own code, named by import path: `package.module:name`."""

import hashlib
import importlib.util
import inspect
import json
import pkgutil
import re
import sys
from collections.abc import Mapping
from itertools import dropwhile
from pathlib import Path
from traceback import walk_tb
from types import ModuleType
from typing import Any

from neurofm.errors import InputError

IMPORT_PATH = r"^[\w.]+:[\w.]+$"

_named_packages: set[str] = set()
_given_classes: dict[str, type] = {}


def import_path(cls: type) -> str:
    """A class's import path. This process can follow it even to a class inside a function."""
    path = f"{cls.__module__}:{cls.__qualname__.replace('<locals>.', '')}"
    _given_classes[path] = cls
    return path


def with_import_paths(value: Any) -> Any:
    """Settings from Python, with each class in them replaced by its import path."""
    if isinstance(value, Mapping):
        return {key: with_import_paths(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [with_import_paths(each) for each in value]
    return import_path(value) if isinstance(value, type) else value


def is_users_error(error: BaseException) -> bool:
    """Whether an error arose inside code that a user named by its import path."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    frames = list(dropwhile(lambda name: not name.startswith("neurofm."), modules))
    packages = {name.partition(".")[0] for name in frames} - {"neurofm"}
    return isinstance(error, SyntaxError) or bool(packages & _named_packages)


def find(path: str) -> Any:
    """What an import path names. The working folder is searched last."""
    _search_here()
    _named_packages.add(re.split("[.:]", path)[0])
    if path in _given_classes:
        return _given_classes[path]
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        if is_users_error(error):
            raise
        raise InputError(f"Cannot import {path}: {error}. Install it, or set PYTHONPATH.") from None


def call(path: str, *args: Any, **kwargs: Any) -> Any:
    """Call the class or function that an import path names."""
    factory = find(path)
    try:
        inspect.signature(factory).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(f"{path} does not take its arguments: {error}.") from None
    return factory(*args, **kwargs)


def accepted(path: str, offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `offered` arguments that a class or function names."""
    names = inspect.signature(find(path)).parameters
    return {name: value for name, value in offered.items() if name in names}


def source_digest(path: str, *, whole: bool = True) -> str:
    """A hash of a package or a module, or of the `whole` package that an import path leads into."""
    _search_here()
    try:
        spec = importlib.util.find_spec(re.split("[.:]", path)[0] if whole else path)
        folders = (spec and spec.submodule_search_locations) or ()
        files = [file for folder in folders for file in sorted(Path(folder).rglob("*.py"))]
        files = files or [Path((spec and spec.origin) or "")]
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    except (ImportError, OSError, ValueError):
        return ""


def typed(value: Any) -> Any:
    """Settings arrive as text, and a user's own have no field to give them a type."""
    if isinstance(value, Mapping):
        return {key: typed(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [typed(each) for each in value]
    if not isinstance(value, str):
        return value
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except (json.JSONDecodeError, RecursionError):
        return value


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only one of neurofm's extras installs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs {error.name}. Add it with `scripts/setup {extra}`, or "
            f"`pip install '.[{extra}]'` in neurofm's folder."
        ) from None


def _search_here() -> None:
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
