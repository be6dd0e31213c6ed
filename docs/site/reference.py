"""Writes docs/reference/ from the source's docstrings. scripts/docs runs it."""

import argparse
import inspect
import json
import re
import typing
from pathlib import Path

import docstring_parser
from pydantic_core import to_jsonable_python

import neurofm
from neurofm.baselines.pipeline import STEPS
from neurofm.cli.arguments import make_parser
from neurofm.cli.main import COMMANDS
from neurofm.config.settings import documented
from neurofm.config.space import Range
from neurofm.config.trainer import TrainerConfig
from neurofm.data.transforms import TRANSFORMS
from neurofm.models.architecture import NETWORKS
from neurofm.models.settings import (
    ClassicalConfig,
    Finetuning,
    NetworkConfig,
    Pretraining,
    Stopping,
)
from neurofm.objectives import OBJECTIVES
from neurofm.preprocessing.alignment import Alignment
from neurofm.preprocessing.steps import STEPS as RECIPE_STEPS
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import Task

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- scripts/docs writes this page from the source. Edit the docstrings instead. -->"
SECTIONS = {
    "task": Task,
    "recipe": Recipe,
    "alignment": Alignment,
    "pretraining": Pretraining,
    "finetuning": Finetuning,
    "stopping": Stopping,
    "trainer": TrainerConfig,
}


def pages():
    """Each page's text, by its file."""
    made = {"commands": commands(), "python": python(), "settings": settings()}
    return {
        FOLDER / f"{name}.md": "\n\n".join([NOTICE, *filter(None, blocks)]) + "\n"
        for name, blocks in made.items()
    }


def commands():
    yield "# Commands"
    yield (
        "Each is also [a function](python.md). Those that take a model, a task or a recipe also "
        "take [its keys](settings.md) as flags, as in `--finetuning.lr 3e-4`."
    )
    actions = make_parser(COMMANDS, "")._actions
    parsers = next(each for each in actions if isinstance(each, argparse._SubParsersAction))
    for name, parser in parsers.choices.items():
        rows = [
            (f"`{each.option_strings[0] if each.option_strings else each.metavar}`", each.help)
            for each in parser._actions
            if each.dest != "help"
        ]
        yield from (f"## {name}", prose(parser.description), table(("Argument", "Meaning"), rows))


def python():
    yield "# Python"
    yield (
        "These are all the public names of `import neurofm`. A command's function takes "
        "[its flags](commands.md) as keyword arguments, and dotted keys in `overrides`."
    )
    of_command = {function: name for name, function in COMMANDS.items()}
    for name in neurofm.__all__:
        thing = getattr(neurofm, name)
        yield f"## {name}"
        yield from described(thing, f"neurofm.{name}", of_command.get(thing))
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            is_method = inspect.isfunction(value) or isinstance(value, classmethod | property)
            if is_method and not member.startswith("_") and getattr(thing, member).__doc__:
                yield f"### {name}.{member}"
                yield from described(getattr(thing, member), member)


def described(thing, name, command=None):
    """A class, a function or a property: how it is called, its docstring and its example."""
    text, _, example = inspect.cleandoc(thing.__doc__).partition("Example:")
    doc = docstring_parser.parse(text, docstring_parser.DocstringStyle.GOOGLE)
    params = doc.params
    if inspect.isclass(thing) and inspect.isfunction(thing.__init__):
        params = [*docstring_parser.parse(thing.__init__.__doc__ or "").params, *params]
    if callable(thing) and thing is not neurofm.InputError:
        yield f"```text\n{signature(thing, name)}\n```"
    yield from map(prose, (doc.description or "").split("\n\n"))
    if command:
        yield f"Its arguments are those of [`neurofm {command}`](commands.md#{command})."
        params = [each for each in params if each.arg_name in ("overrides", "callbacks", "module")]
    if params:
        yield table(("Name", "Meaning"), [(f"`{p.arg_name}`", p.description) for p in params])
    if doc.returns:
        yield prose(f"Returns: {doc.returns.description}")
    if example:
        yield f"```pycon\n{inspect.cleandoc(example)}\n```"


def signature(thing, name):
    """Without its types, and wrapped."""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
    ]
    lines = [f"{name}("]
    for part in re.split(r"(?<=, )(?=[\w*]+[=,)])", str(inspect.Signature(parameters))[1:]):
        if len(lines[-1] + part) > 96:
            lines[-1:] = [lines[-1].rstrip(), "    "]
        lines[-1] += part
    return "\n".join(lines)


def settings():
    yield "# Settings"
    yield (
        "These are the keys of a model's, a task's or a recipe's YAML file. Each is also a flag, "
        "as in `--recipe.band [8,30]`. A preset may have other values than these defaults, which "
        "`neurofm inspect PRESET --all` shows."
    )
    yield "## model"
    yield "A model has either a `network` with its two schedules, or a classical `pipeline`."
    yield keys(NetworkConfig, ClassicalConfig)
    for name, cls in SECTIONS.items():
        yield from (f"## {name}", summary(cls), keys(cls))
    yield from ("## A range in a search", summary(Range), keys(Range))
    for title, where, classes in (
        ("Networks", "`network.type` names one, and `network` holds its keys.", NETWORKS),
        ("Steps of a pipeline", "Under `pipeline`, each holds its keys.", STEPS),
        ("Transforms", "A schedule's `transforms` lists them, each with a `type`.", TRANSFORMS),
    ):
        yield from (f"## {title}", where)
        for name, cls in classes.items():
            yield from (f"### {name}", summary(cls), keys(cls))
    for title, where, classes in (
        ("Objectives", "`pretraining.options` holds the arguments of one.", OBJECTIVES),
        (
            "Steps of a recipe",
            "Each of a recipe's `steps` has a `type` and `options`.",
            RECIPE_STEPS,
        ),
    ):
        yield from (f"## {title}", where)
        for name, cls in classes.items():
            yield from (f"### {name}", summary(cls), options(cls))


def summary(cls):
    return prose(re.split(r"Attributes:|Args:", inspect.getdoc(cls))[0])


def keys(*classes):
    """A table of their fields. One that the class's own summary explains has no line of its own."""
    rows = {}
    for cls in classes:
        meanings, own = documented(cls), [summary(each) for each in cls.__mro__[:2]]
        for name, field in cls.model_fields.items():
            if name == "type":
                continue
            if name not in meanings and not any(f"`{name}`" in text for text in own):
                raise ValueError(f"The docstring of {cls.__name__} does not explain `{name}`.")
            meaning = meanings.get(name, "See above.")
            if typing.get_origin(field.annotation) is typing.Literal:
                meaning += f" One of {', '.join(map(code, typing.get_args(field.annotation)))}."
            has_default = not field.is_required() and not hasattr(field.default, "model_dump")
            default = code(field.get_default(call_default_factory=True)) if has_default else ""
            rows[name] = (f"`{name}`", default, meaning)
    return table(("Key", "Default", "Meaning"), rows.values())


def options(cls):
    """A table of the arguments that a class is built with."""
    block = inspect.cleandoc(cls.__doc__).partition("Args:")[2]
    meanings = {
        name: text
        for names, text in re.findall(r"(?m)^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", block)
        for name in names.split(", ")
    }
    parameters = inspect.signature(cls).parameters
    rows = [(f"`{name}`", code(parameters[name].default), text) for name, text in meanings.items()]
    return table(("Option", "Default", "Meaning"), rows)


def code(value):
    value = to_jsonable_python(value)
    return "`" + json.dumps(value).replace('"', "") + "`"


def prose(text):
    """On one line, with what Markdown would take for its own marks escaped outside code."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([*\[\]|])", r"\\\1", each).replace("<", "&lt;") for each in parts[::2]]
    return "`".join(parts)


def table(headings, rows):
    lines = [f"| {' | '.join(map(prose, row))} |" for row in rows]
    header = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"]
    return "\n".join([*header, *lines]) if lines else ""


if __name__ == "__main__":
    for file, text in pages().items():
        file.write_text(text, "utf-8")
