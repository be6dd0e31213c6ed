"""Typed settings: read from presets, YAML files or mappings, and checked when built."""

import functools
import inspect
import re
import reprlib
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ParamSpec, Self, TypeVar

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
    validate_call,
)

from neurofm.config.imports import typed
from neurofm.errors import InputError, suggestion
from neurofm.text import read_text

Spec = str | Path | Mapping[str, Any]
"""A preset's name, a YAML file, or a mapping. The last two may extend another through `base`."""

Options = Annotated[dict[str, Any], BeforeValidator(typed), Field(default_factory=dict)]
"""Keyword arguments for a user's own class."""

SECTIONS = ("task", "trainer", "probe_task")
"""Arguments that have keys of their own, such as `task.window`."""

LONGEST_SECONDS = 7 * 24 * 3600
Seconds = Annotated[float, Field(gt=0, le=LONGEST_SECONDS)]
Share = Annotated[float, Field(ge=0, lt=1)]

_PACKAGE = Path(__file__).parents[1]
PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
PACKAGED_FOLDER = (
    _PACKAGE / "weights" if (_PACKAGE / "weights").is_dir() else _PACKAGE.parent / "checkpoints"
)
PACKAGED = {
    "fewshot-v1": "FewShot, pretrained with no labels. It learns a person's task in one pass.",
    "anycap-v1": "AnyCap, pretrained on public EEG, with a head for left and right hand.",
}
"""The trained models that come with the package, each in its folder under `PACKAGED_FOLDER`."""

_MOST_BYTES, _DEEPEST, _MOST_VALUES = 2**22, 32, 10**6  # of a file of settings
_WHOLE = ("classes", "head")  # each is one value: merging two would invent a third
_MAY_NAME_CODE = ("type", "objective", "transforms", "steps")
_MAY_NAME_A_FILE = {"recipe": "recipe", "suite": "suite", "head": "model"}  # and of which kind
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80

P = ParamSpec("P")
R = TypeVar("R")


class Settings(BaseModel):
    """Frozen, typed fields. An unknown key is an error that names the nearest known one."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        defer_build=True,  # a command uses few of the classes
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        for key in values:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return values

    @classmethod
    def build(cls, values: Mapping[str, Any], where: object) -> Self:
        """Check `values`; `where` names their origin in an error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(f"{where}: {explain(error)}") from None

    def meanings(self, section: str = "") -> dict[str, str]:
        """What each key means, at any depth, as the classes' docstrings say."""
        texts, found = documented(type(self)), {}
        for name, value in self:
            if name in texts:
                found[f"{section}{name}"] = texts[name]
            if isinstance(value, Settings):
                found |= value.meanings(f"{section}{name}.")
        return found

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return self.model_copy(update=changes)


@functools.cache
def documented(cls: type) -> dict[str, str]:
    """Each attribute's text, from the lines `name, other: text` of a class and of its bases."""
    texts: dict[str, str] = {}
    for each in reversed(cls.__mro__[: cls.__mro__.index(Settings)]):
        block = inspect.cleandoc(each.__doc__ or "").partition("Attributes:")[2]
        for names, text in re.findall(r"(?m)^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", block):
            texts |= dict.fromkeys(names.split(", "), " ".join(text.split()))
    return texts


def checked(function: Callable[P, R]) -> Callable[P, R]:
    """Convert and check a function's arguments by their annotations.

    Keys such as `task.window` in its `overrides` go to the argument that they belong to.
    """
    parameters = inspect.signature(function).parameters
    function.__annotations__["return"] = Any  # it may name a class that is not imported yet
    config = ConfigDict(coerce_numbers_to_str=True, allow_inf_nan=False, defer_build=True)
    validated = validate_call(config=config)(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return validated(*args, **_with_sections(kwargs, parameters))
        except ValidationError as error:
            raise InputError(explain(error, list(parameters))) from None

    return call


def _with_sections(arguments: dict[str, Any], known: Container[str]) -> dict[str, Any]:
    if not isinstance(overrides := arguments.get("overrides"), Mapping):
        return arguments
    names = [name for name in SECTIONS if name in known]
    own = {key: each for key, each in overrides.items() if str(key).partition(".")[0] in names}
    sections = merge({name: arguments.get(name) for name in nest(own)}, nest(own))
    rest = {key: each for key, each in overrides.items() if key not in own}
    return arguments | sections | {"overrides": rest}


def presets(kind: str) -> dict[str, Path]:
    """The presets of a kind (`model`, `recipe`, `task` or `benchmark`), by name."""
    return {path.stem: path for path in sorted((PRESETS / f"{kind}s").glob("*.yaml"))}


def resolve(kind: str, spec: Spec, within: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The keys of `spec`, laid over those of its `base`."""
    if isinstance(spec, Mapping):
        values = dict(spec)
    else:
        path = locate(kind, spec)
        if path.resolve() in within:
            raise InputError(f"{path} is its own base. Remove one of the 'base' keys.")
        values, within = read_yaml(path), (*within, path.resolve())
    if (base := values.pop("base", None)) is None:
        return values
    if not isinstance(base, str | Path | Mapping):
        raise InputError(f"{describe(kind, spec)}: 'base' must name one preset or file.")
    return merge(resolve(kind, base, within), values)


def locate(kind: str, name: str | Path) -> Path:
    """The file that a preset's name or a path stands for."""
    known = presets(kind)
    if isinstance(name, str) and name in known:
        return known[name]
    if Path(name).is_file():
        return Path(name)
    raise InputError(
        f"'{name}' is not a {kind} preset, and no such file exists. {suggestion(str(name), known)}"
    )


def describe(kind: str, spec: Spec) -> str:
    """How an error names `spec`."""
    origin = spec.get("base") if isinstance(spec, Mapping) else spec
    return f"{kind} {origin}" if isinstance(origin, str | Path) else kind


def name_of(kind: str, spec: Spec) -> str:
    """The name that `spec` goes by when it gives none."""
    if isinstance(spec, Mapping):
        return name_of(kind, spec["base"]) if spec.get("base") else kind
    return Path(spec).stem


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `changes` over `base`, section by section."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        if isinstance(value, Mapping) and "base" not in value and old and key not in _WHOLE:
            value = merge(old if isinstance(old, Mapping) else {"base": old}, value)
        merged[key] = value
    return merged


def nest(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn `{"a.b": 1}` into `{"a": {"b": 1}}`."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        *sections, last = str(key).split(".")
        if len(sections) > _DEEPEST:
            raise InputError(f"The key {_SHORT.repr(key)} is nested more than {_DEEPEST} deep.")
        level = nested
        for section in sections:
            old = level.get(section) or {}
            level[section] = dict(old) if isinstance(old, Mapping) else {"base": old}
            level = level[section]
        level.update(merge(level, {last: value}))
    return nested


def flat(values: Mapping[str, Any], section: str = "") -> dict[str, Any]:
    """Turn `{"a": {"b": 1}}` into `{"a.b": 1}`."""
    found: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            found |= flat(value, f"{section}{key}.")
        else:
            found[f"{section}{key}"] = value
    return found


def import_paths(values: Any) -> set[str]:
    """The `module:Class` names in settings, at any depth. Following one runs code."""
    if isinstance(values, list):
        return set().union(*map(import_paths, values))
    if not isinstance(values, Mapping):
        return set()
    found: set[str] = set()
    for key, value in values.items():
        name = str(key).rpartition(".")[2]
        if name in _MAY_NAME_CODE:
            found |= {each for each in _items(value) if isinstance(each, str) and ":" in each}
        for each in _items(value):
            found |= import_paths(_opened(name, each))
    return found


def _items(value: Any) -> list[Any]:
    """A value, or those of a list. In a search, each of those may be a list too."""
    return [item for each in value for item in _items(each)] if isinstance(value, list) else [value]


def _opened(key: str, value: Any) -> Any:
    """The settings that a key's value stands for, where it is a name or YAML."""
    with suppress(InputError):  # whoever uses them will say what is wrong with them
        if key in _MAY_NAME_A_FILE and isinstance(value, str | Mapping):
            return resolve(_MAY_NAME_A_FILE[key], value)
        if key == "search" and isinstance(value, str):
            return parse_yaml(value, key)
    return value


def refuse_code(paths: set[str], where: object) -> None:
    if paths:
        raise InputError(
            f"{where} names the code {', '.join(sorted(paths))}. To run it, pass --trust-code."
        )


class _TextLoader(yaml.SafeLoader):
    """Leaves scalars as text for the typed fields to convert, so `01` and `no` stay as written."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [rule for rule in rules if rule[0].endswith((":null", ":merge"))]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys: set[str] = set()
        for key, _ in node.value:
            if str(key.value) in keys:
                raise yaml.MarkedYAMLError(None, None, f"'{key.value}' is repeated", key.start_mark)
            keys.add(str(key.value))
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, where: object) -> Any:
    """Parse YAML into mappings, lists, text and None."""
    try:
        _check_size(yaml.parse(text, _TextLoader))
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        hint = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        raise InputError(f"{where}{line} is not valid YAML: {problem}.{hint}") from None


def _check_size(events: Iterable[yaml.Event]) -> None:
    """Refuse YAML that is too deep to walk, or that its aliases would blow up or loop."""
    opened: list[tuple[str | None, int]] = []  # each open collection's anchor, and the count then
    sizes: dict[str | None, int] = {}
    count = 0
    for event in events:
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = _MOST_VALUES
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        if len(opened) > _DEEPEST:
            raise yaml.YAMLError(f"it is nested more than {_DEEPEST} deep")
        if count > _MOST_VALUES:
            raise yaml.YAMLError(f"it holds more than {_MOST_VALUES:,} values")


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a file of settings. Paths to other settings count from its folder, if they exist."""
    if path.is_file() and path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is over 4 MiB, which is too large for a file of settings.")
    values = parse_yaml(read_text(path), path)
    if not isinstance(values, dict) or not all(isinstance(key, str) for key in values):
        raise InputError(f"{path} must hold lines of 'key: value'.")
    if isinstance(models := values.get("models"), list):
        beside = [path.parent / each if isinstance(each, str) else None for each in models]
        values["models"] = [
            str(file) if file and file.suffix in (".yaml", ".yml") and file.is_file() else each
            for file, each in zip(beside, models, strict=True)
        ]
    for key in ("base", "recipe", "task", "checkpoint"):
        exists = Path.is_dir if key == "checkpoint" else Path.is_file
        if isinstance(values.get(key), str) and exists(path.parent / values[key]):
            values[key] = str(path.parent / values[key])
    return nest(values)


def to_yaml(values: Mapping[str, Any]) -> str:
    """Write settings in the order given, with short lists on one line."""
    return yaml.safe_dump(dict(values), sort_keys=False, default_flow_style=None, width=100)


def explain(error: ValidationError, positional: Sequence[str] = ()) -> str:
    """The first fault, as `key: cause`. `positional` names a function's arguments."""
    fault = error.errors()[0]
    parts = [str(part) for part in fault["loc"] if "[" not in str(part) and part != "str"]
    if parts and parts[0].isdecimal() and int(parts[0]) < len(positional):
        parts[0] = positional[int(parts[0])]
    key = ".".join(parts)
    if fault["type"].startswith("missing"):
        return f"'{key}' is missing."
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        cause = (
            f"{fault['msg'][0].lower()}{fault['msg'][1:]}, but is {_SHORT.repr(fault['input'])}."
        )
    return f"{key}: {cause}" if key else cause
