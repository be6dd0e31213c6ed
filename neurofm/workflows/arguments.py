"""Argument types that the workflows share. One item may stand for a list of one."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveInt

from neurofm.config.settings import (
    P,
    R,
    Settings,
    Spec,
    documented,
    import_paths,
    merge,
    refuse_code,
)
from neurofm.errors import InputError, suggestion
from neurofm.run_file import CONFIG, is_run_config, read_run_config


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | Path | Mapping) else value


def split_commas(value: Any) -> Any:
    if not isinstance(items := _as_list(value), Sequence):
        return items
    parts = [item.split(",") if isinstance(item, str) else [item] for item in items]
    flat = [part.strip() if isinstance(part, str) else part for each in parts for part in each]
    return [part for part in flat if part != ""]


Folders = Annotated[Sequence[str | Path] | Path, BeforeValidator(_as_list)]
Names = Annotated[Sequence[str], Field(min_length=1), BeforeValidator(split_commas)]
Specs = Annotated[Sequence[Spec], Field(min_length=1), BeforeValidator(split_commas)]
Counts = Annotated[Sequence[PositiveInt], BeforeValidator(split_commas)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Overrides = Mapping[str, Any] | None
Keys = str | Mapping[str, Any] | None  # a mapping, or its YAML


def locations(folders: Sequence[str | Path] | Path) -> list[str]:
    return [str(folder) for folder in _as_list(folders)]


def absolute(folders: Sequence[str | Path] | Path) -> list[str]:
    """Locations as a `config.yaml` holds them, so that it works from any folder."""
    return [each if "://" in each else str(Path(each).resolve()) for each in locations(folders)]


def given(**shorthands: Any) -> dict[str, Any]:
    """The shorthands that were used. A double underscore stands for a key's dot."""
    return {key.replace("__", "."): value for key, value in shorthands.items() if value is not None}


def choices(flag: str, chosen: Sequence[str], known: Sequence[str]) -> list[str]:
    """A list of names, each of which must be known. A default is one name, not yet a list."""
    for name in (names := list(split_commas(chosen))):
        if name not in known:
            raise InputError(f"Unknown {flag} '{name}'. {suggestion(name, known)}")
    return names


def check_share(job_index: int, job_count: int) -> None:
    if job_index >= job_count:
        raise InputError(
            f"--job-index counts from 0, so it must be below --job-count, {job_count}."
        )


def with_arguments_of(group: type[Settings]) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Spread a function's `arguments` into a keyword argument for each of the `group`'s fields.

    So each is declared and described once, on the group, and is still a flag with its help.
    """
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(
            name, keyword, default=field.default, annotation=group.__annotations__[name]
        )
        for name, field in group.model_fields.items()
    ]
    texts = "\n".join(f"    {each.name}: {documented(group)[each.name]}" for each in added)

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        def call(**given: Any) -> R:
            values = {each.name: given.pop(each.name, each.default) for each in added}
            return function(arguments=group.model_construct(**values), **given)

        signature = inspect.signature(function)
        parameters = [
            each
            for own in signature.parameters.values()
            for each in (added if own.name == "arguments" else [own])
        ]
        functools.update_wrapper(call, function)
        call.__dict__["__signature__"] = signature.replace(parameters=parameters)
        call.__annotations__ = {each.name: each.annotation for each in parameters}
        call.__doc__ = re.sub("    arguments: .*", lambda _: texts, inspect.getdoc(function) or "")
        return call

    return decorate


def resumable(function: Callable[P, R]) -> Callable[P, R]:
    """With `resume`, a run's own config.yaml stands in for its model, data and task."""
    needed = ["model", "data", *(["task"] if function.__name__ == "finetune" else [])]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        values: dict[str, Any] = {key: each for key, each in kwargs.items() if each is not None}
        if "init" in values and "model" not in values and not values.get("resume"):
            values["model"] = {"checkpoint": values["init"]}
        missing = [name for name in needed if not _is_whole(values.get(name))]
        if missing and values.get("resume") and "out" in values:
            values = _with_stored(values, Path(values["out"], CONFIG), function.__name__)
        elif absent := [name for name in missing if name not in values]:
            raise InputError(f"--{absent[0]} is required, unless --config or --resume gives it.")
        return function(*args, **values)

    return call


def _is_whole(value: Any) -> bool:
    """Dotted flags alone give a mapping that only changes some keys."""
    kinds = {"base", "checkpoint", "network", "pipeline", "paradigm"}
    return bool(kinds & value.keys()) if isinstance(value, Mapping) else value is not None


def _with_stored(values: dict[str, Any], file: Path, command: str) -> dict[str, Any]:
    if not is_run_config(file):
        raise InputError(
            f"{file.parent} holds no run to resume. Check --out, or give all that a new run needs."
        )
    stored = {key: each for key, each in read_run_config(file).items() if each is not None}
    if "model" not in stored or ("exclude" in stored) != (command == "pretrain"):
        raise InputError(f"{file.parent} was not written by {command}. Resume it with its own.")
    if "model" not in values and not values.get("trust_code"):
        refuse_code(import_paths(stored), file)
    stored.pop("trust_code", None)
    if "leave_out" in values:
        paths = locations(stored.get("leave_out", ())) + locations(values["leave_out"])
        values = values | {"leave_out": list(dict.fromkeys(paths))}
    parts = [
        n
        for n in ("task", "trainer")
        if all(isinstance(v.get(n), Mapping) for v in (values, stored))
    ]
    return (
        stored | values | {n: merge(stored[n], values[n]) for n in parts if "base" not in values[n]}
    )
