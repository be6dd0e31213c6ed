import re
from itertools import takewhile
from pathlib import Path
from typing import Literal, get_args

from neurofm.config.settings import PACKAGED, checked, presets

PresetKind = Literal["models", "tasks", "recipes", "benchmarks", "suites"]


@checked
def list_presets(kind: PresetKind | None = None) -> dict[str, dict[str, str]]:
    """List the presets, with a line on each.

    Args:
        kind: models, tasks, recipes, benchmarks or suites. By default, all.

    Returns:
        For each kind, its presets' names and descriptions.

    Example:
        >>> neurofm.list_presets("tasks")["tasks"]["left-right"]
        'Imagined left hand against right hand.'
    """
    return {
        each: {name: _description(path) for name, path in presets(each.removesuffix("s")).items()}
        | (PACKAGED if each == "models" else {})
        for each in ([kind] if kind else get_args(PresetKind))
    }


def _description(path: Path) -> str:
    """The first sentence of the comment that opens a preset's file."""
    lines = takewhile(
        lambda line: re.match("#(?! +neurofm )", line), path.read_text("utf-8").splitlines()
    )
    comment = " ".join(line.lstrip("# ") for line in lines)
    return re.split(r"(?<=[.:])(?<!al\.) (?=[A-Z])", comment)[0]
