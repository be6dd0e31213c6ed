"""The `neurofm` command."""

import atexit
import gc
import inspect
import io
import json
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import neurofm
from neurofm.cli.arguments import PYTHON_ONLY, flag, gather, make_parser, split_keys
from neurofm.cli.output import diagnosis, inspection, listing
from neurofm.config.imports import is_users_error
from neurofm.errors import InputError, is_out_of_memory, suggestion, summary, with_traceback

_NAMES = """demo simulate prepare inspect check pretrain finetune benchmark forecast avalanches
report predict embed explain export push stream doctor"""
COMMANDS: dict[str, Callable[..., Any]] = {name: getattr(neurofm, name) for name in _NAMES.split()}
COMMANDS["list"] = neurofm.list_presets
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one message and status 2."""
    if argv is None:  # the process is ours
        _collect_garbage_less(sys.argv[1:2] in (["predict"], ["embed"]))
    for stream in (sys.stdout, sys.stderr):  # a terminal may lack the letters of a user's names
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _messages():
            return _run(sys.argv[1:] if argv is None else argv)
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:  # as after `| head`
        sys.stdout = sys.stderr
        return 141
    except Exception as error:
        return _fail(f"error: {_cause(error)}", 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _collect_garbage_less(is_short: bool) -> None:
    """Importing torch makes a million lasting objects. Searching those again and again for garbage,
    and once more at the exit, would take a quarter of a short command's time.
    """
    atexit.register(gc.freeze)
    if is_short:  # one that fits models must go on collecting those that are done
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _cause(error: Exception) -> str:
    """What to say of an error that is no `InputError`. A bug in neurofm keeps its traceback."""
    if is_out_of_memory(error):
        return (
            f"Out of memory ({summary(error)}). Use a smaller model, batch or window, or fewer "
            "subjects or jobs."
        )
    if is_users_error(error):
        return f"Your own code failed with {with_traceback(error)}"
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror or error}."
    raise error


def parse(argv: Sequence[str]) -> tuple[str, dict[str, Any], set[str]]:
    """The command, its function's arguments, and the flags that only say how to print."""
    named = COMMANDS.get(argv[0]) if argv else None
    has_model = named is not None and "overrides" in inspect.signature(named).parameters
    words, keys = split_keys(argv, has_model=has_model)
    commands = {argv[0]: named} if named else COMMANDS
    parsed, unknown = make_parser(commands, neurofm.__version__).parse_known_args(words)
    flags = vars(parsed)
    name, forms = flags.pop("command"), {form for form in ("json", "all") if flags.pop(form, False)}
    function = COMMANDS[name]
    if unknown:
        parameters = inspect.signature(function).parameters
        known = [flag(each) for each in (*parameters, "config") if each not in PYTHON_ONLY]
        word = unknown[0].partition("=")[0]
        key = word.lstrip("-").replace("-", "_")
        if key in parameters and parameters[key].kind is not inspect.Parameter.KEYWORD_ONLY:
            raise InputError(f"{name} takes {key.upper()} with no {word} before it.")
        if has_model and key in ("steps", "epochs", "lr", "batch_size"):
            known = [f"--{'pretraining' if name == 'pretrain' else 'finetuning'}.{key}"]
        raise InputError(f"{name} takes no '{word}'. {suggestion(word, known)}")
    return name, gather(function, flags, keys), forms


def _run(argv: Sequence[str]) -> int:
    name, arguments, forms = parse(argv)
    result, as_json = COMMANDS[name](**arguments), "json" in forms
    if name == "inspect":
        text = inspection(result, every_key="all" in forms)
        print(json.dumps(result, indent=1) if as_json else text)
    elif name == "list":
        print(json.dumps(result, indent=1) if as_json else listing(result))
    elif name == "doctor":
        if result:
            print(json.dumps(result, indent=1) if as_json else diagnosis(result))
        return int(any(each["status"] == "failed" for each in result))
    elif name in ("predict", "embed") and not arguments.get("out"):
        print(result.to_string(index=False, max_cols=12, float_format="{:.3f}".format))
    elif name in ("benchmark", "demo", "forecast") and len(result):
        from neurofm.reporting.tables import as_text
        from neurofm.results.tables import read_table

        files = (Path(arguments["out"], f"{each}.csv") for each in ("controls", "learning"))
        tables = {"results": result} | {f.stem: read_table(f) for f in files if f.is_file()}
        print(f"\n{as_text(tables)}\n\nReport: {Path(arguments['out'], 'report.html')}")
    return 0


@contextmanager
def _messages() -> Iterator[None]:
    """Send news to stdout and warnings to stderr."""
    news, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    news.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    warnings.addFilter(_first_time_only())
    warnings.setFormatter(logging.Formatter("warning: %(message)s"))
    log = logging.getLogger("neurofm")
    before = log.level, log.handlers, log.propagate
    log.setLevel(logging.INFO)
    log.handlers, log.propagate = [news, warnings], False
    try:
        yield
    finally:
        log.setLevel(before[0])
        log.handlers, log.propagate = before[1:]


def _first_time_only() -> Callable[[logging.LogRecord], bool]:
    """A filter for warnings, which several models or tasks may each give in the same words."""
    given: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_given = record.getMessage() in given
        given.add(record.getMessage())
        return not was_given

    return is_new


def _fail(message: str, status: int) -> int:
    print(f"neurofm: {message}", file=sys.stderr)
    return status
