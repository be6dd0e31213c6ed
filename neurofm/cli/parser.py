"""A command's flags and help, from its function's signature and docstring."""

import argparse
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, get_args, get_origin

import docstring_parser

from neurofm.errors import InputError

_KEYS = (
    "Any key of a model, task or recipe is also a flag, such as --network.gpt_layers 4 or "
    "--task.window [0,2]. `neurofm inspect PRESET` lists a model's keys."
)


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
            command.add_argument("--json", action="store_true", help="Print everything, as JSON.")
        else:
            command.add_argument(
                "--config",
                metavar="PRESET|FILE",
                help="A YAML file or a preset, with any of the settings. Flags win.",
            )
        for each in doc.params:
            if each.arg_name != "overrides":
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
