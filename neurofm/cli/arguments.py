"""A command's flags and help, from its function's signature and docstring, and its arguments.

Those come from --config, flags and dotted keys, in rising order of priority.
"""

import argparse
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args, get_origin

import docstring_parser

from neurofm.config.settings import (
    SECTIONS,
    import_paths,
    locate,
    merge,
    nest,
    parse_yaml,
    presets,
    refuse_code,
    resolve,
)
from neurofm.errors import InputError, suggestion
from neurofm.run_file import CONFIG, is_run_config, read_run_config
from neurofm.workflows.arguments import split_commas

_KEYS = (
    "Any key of a model, task or recipe is also a flag, such as --network.gpt_layers 4 or "
    "--task.window [0,2]. `neurofm inspect PRESET --all` lists a model's keys."
)
PYTHON_ONLY = ("overrides", "callbacks", "module")
_RUN_FILES = (
    "metrics.csv",
    "last.ckpt",
    "results.csv",
    "model/config.json",
    "config.json",
    "pretrain.unfinished",
    "finetune.unfinished",
)
_UNDOTTED = ("--name", "--recipe", "--bands", "--equal-priors")  # a model's keys, as flags
_SECTIONS = (*SECTIONS, "recipe")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def make_parser(commands: Mapping[str, Callable[..., Any]], version: str) -> Parser:
    parser = Parser("neurofm", description="EEG foundation models, from raw files to a fair score.")
    parser.add_argument("--version", action="version", version=version)
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, function in commands.items():
        doc = docstring_parser.parse(function.__doc__ or "")
        parameters = inspect.signature(function).parameters
        command = subparsers.add_parser(
            name,
            help=doc.short_description,
            description=f"{doc.short_description} {doc.long_description or ''}",
            epilog=_KEYS if {"overrides", "recipe"} & parameters.keys() else None,
            argument_default=argparse.SUPPRESS,  # so that --config can fill what is not given
            allow_abbrev=False,
        )
        if name == "inspect":
            text = "List every key of a model, with its meaning."
            command.add_argument("--all", action="store_true", help=text)
        if name in ("inspect", "list", "doctor"):
            command.add_argument("--json", action="store_true", help="Print everything, as JSON.")
        else:
            command.add_argument(
                "--config",
                metavar="PRESET|FILE",
                help="A YAML file or a preset, with any of the settings. Flags win.",
            )
        for each in doc.params:
            if each.arg_name not in PYTHON_ONLY:
                _add_argument(command, parameters[each.arg_name], each.description or "")
    return parser


def _add_argument(parser: argparse.ArgumentParser, parameter: inspect.Parameter, text: str) -> None:
    default = parameter.default
    if parameter.kind is not parameter.KEYWORD_ONLY:
        count = "*" if _is_list(parameter.annotation) else "?"
        parser.add_argument(parameter.name, nargs=count, metavar=parameter.name.upper(), help=text)
    elif parameter.annotation is bool:
        parser.add_argument(flag(parameter.name), action="store_true", help=text)
    else:
        text += " Required." if default is parameter.empty else ""
        text += f" Default: {default}." if default not in (parameter.empty, None, ()) else ""
        many: Any = {"nargs": "+", "action": "extend"} if _is_list(parameter.annotation) else {}
        parser.add_argument(flag(parameter.name), help=text, **many)


def _is_list(annotation: Any) -> bool:
    return get_origin(annotation) is Sequence or any(map(_is_list, get_args(annotation)))


def split_keys(words: Sequence[str], *, has_model: bool) -> tuple[list[str], dict[str, Any]]:
    """Take `--a.b VALUE` and `--a.b=VALUE` out of a command line, and a model's keys with no dot.

    A value is YAML.
    """
    rest, keys, stream = [], {}, iter(words)
    for word in stream:
        name, equals, value = word.partition("=")
        if not name.startswith("--") or not (
            "." in name or (has_model and name.replace("_", "-") in _UNDOTTED)
        ):
            rest.append(word)
            continue
        if not equals and (value := next(stream, "--")).startswith("--"):
            raise InputError(f"{name} needs a value.")
        key = name[2:] if ".classes." in name else name[2:].replace("-", "_")
        keys[key] = parse_yaml(value, name)
    return rest, keys


def gather(
    function: Callable[..., Any], flags: Mapping[str, Any], keys: Mapping[str, Any]
) -> dict[str, Any]:
    """The keyword arguments for `function`."""
    parameters, flags = inspect.signature(function).parameters, dict(flags)
    config = flags.pop("config", None)
    values = {**_read_config(config, flags.get("trust_code", False)), **flags}
    model_keys = _model_keys() if "overrides" in parameters else set()
    known = sorted((parameters.keys() - {"callbacks", "module"}) | model_keys)
    for key in values.keys() - known:
        raise InputError(f"{config}: unknown key '{key}'. {suggestion(key, known)}")

    arguments = {key: value for key, value in values.items() if key in parameters}
    sections = {key: value for key, value in values.items() if key not in parameters}
    if sections and "model" in parameters and "model" not in arguments:  # --config is a model
        arguments["model"], sections = {"name": locate("model", config).stem, **sections}, {}
    for key, value in nest(keys).items():
        if key in _SECTIONS and key in parameters:
            given = arguments.get(key)
            arguments[key] = merge({key: given}, {key: value})[key]
        elif key in known and key not in parameters:
            sections = merge(sections, {key: value})
        else:
            options = [name for name in known if name in (*model_keys, *_SECTIONS)]
            raise InputError(f"Unknown section '{key}' in a flag. {suggestion(key, options)}")
    if sections:
        arguments["overrides"] = merge(arguments.get("overrides") or {}, sections)
    _check_required(parameters, arguments)
    return arguments


def _model_keys() -> set[str]:
    from neurofm.models.settings import ClassicalConfig, NetworkConfig  # --help need not wait

    return {"checkpoint", *NetworkConfig.model_fields, *ClassicalConfig.model_fields}


def _read_config(config: str | None, trust_code: bool) -> dict[str, Any]:
    """A run folder may be someone else's, so its file can neither name code nor grant trust."""
    kind = "benchmark" if config in presets("benchmark") else "model"
    values = resolve(kind, config) if config else {}
    file = locate(kind, config) if config else None
    in_run = file and any((file.parent / name).exists() for name in _RUN_FILES)
    if file and in_run and file.name == CONFIG and is_run_config(file):
        values = resolve(kind, read_run_config(file))
    if in_run and not trust_code:
        refuse_code(import_paths([values, *_named_models(values)]), config)
        values = {
            key: value for key, value in values.items() if key.replace("-", "_") != "trust_code"
        }
    return {key.replace("-", "_"): value for key, value in values.items() if value is not None}


def _named_models(values: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The settings in the other files that a config's models lead to."""
    from neurofm.checkpoints.checkpoint import is_checkpoint

    specs = [values.get("model"), values.get("init")]
    for models in (values.get("models"), values.get("rivals")):
        specs += split_commas(models) if isinstance(models, str | list) else [models]
    for spec in specs:
        is_file = isinstance(spec, str) and Path(spec).is_file() and not is_checkpoint(spec)
        if spec and (is_file or isinstance(spec, Mapping)):
            yield resolve("model", spec)
    if isinstance(suite := values.get("suite"), str | Mapping):
        entries = resolve("suite", suite).get("tasks")
        for entry in entries if isinstance(entries, list) else ():
            if isinstance(entry, Mapping):
                yield from _named_models({**entry, "suite": None})


def _check_required(parameters: Mapping[str, inspect.Parameter], given: Mapping[str, Any]) -> None:
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in given:
            shown = flag(name) if parameter.kind is parameter.KEYWORD_ONLY else name.upper()
            raise InputError(f"{shown} is required, unless --config gives it.")
