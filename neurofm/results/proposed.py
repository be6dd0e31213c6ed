"""The proposed model: the one that the planned tests set against each of the others."""

from collections.abc import Mapping
from pathlib import Path

from neurofm.errors import InputError, joined, suggestion
from neurofm.results.tables import Tables


def find_model(name: str, twins: Mapping[str, str]) -> str:
    """The row that a name stands for. That of a pretrained network stands for it, not its twin.

    Args:
        twins: For each row, the name of its twin from scratch, or else nothing.
    """
    if name not in twins and name.endswith((".yaml", ".yml")):
        name = Path(name).stem
    if name in twins:
        return name
    found = [row for row in twins if row.startswith(f"{name}:") and row not in twins.values()]
    if len(found) > 1:
        raise InputError(f"--proposed {name} could mean {joined(found)}. Name one of those.")
    if not found:
        raise InputError(f"--proposed {name} is none of the models. {suggestion(name, twins)}")
    return found[0]


def with_proposed(tables: Tables, name: str | None) -> Tables:
    """The tables with one model marked as proposed. With no name, they keep the mark they have."""
    results = tables["results"]
    marked = results["model"][results["proposed"].eq(True)].unique()
    if not name and len(marked) > 1:
        raise InputError(f"These results propose {joined(marked)}. Choose one with --proposed.")
    if not (name := name or next(iter(marked), None)):
        return tables
    model = find_model(name, dict(zip(results["model"], results["twin"], strict=True)))
    return tables | {"results": results.assign(proposed=results["model"] == model)}
