"""A folder of results: writing one, and telling W&B of it."""

import logging
import shutil
from collections.abc import Collection, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from neurofm.decoders.checkpoint import MODEL_FOLDER
from neurofm.decoders.model import Model
from neurofm.errors import InputError, joined
from neurofm.files import Outputs, atomic, write_text
from neurofm.reporting.page import REPORT, write_report
from neurofm.reporting.sections import sections
from neurofm.results.curves import read_curves
from neurofm.results.tables import FILES, ROW, Tables, changed_models, read_table, write_tables
from neurofm.settings import to_yaml
from neurofm.training.tracking import Tracker

log = logging.getLogger(__name__)

OUTPUTS = Outputs(
    "scoring",
    ("config.yaml", REPORT, *FILES),
    foreign=("model", "pretrain.unfinished", "finetune.unfinished"),
)
_MOST_STEPS = 2000


def check_nothing_is_lost(
    folder: Path, planned: set[tuple[Any, ...]], curves: Collection[object]
) -> None:
    """Finished results may be extended or updated.

    `planned` holds the new rows' names, and `curves` the (limit, size) of their learning curves.
    """
    if (folder / FILES[-1]).exists():
        old = read_table(folder / FILES[-1])
        if lost := [row for row in old[ROW].itertuples(index=False) if tuple(row) not in planned]:
            raise InputError(
                f"{folder} already holds results that this run would not give, such as "
                f"{lost[0].model} under {lost[0].protocol} on subject {lost[0].subject}. "
                "Choose another --out, or pass --overwrite."
            )
        if (learning := folder / "learning.csv").exists():
            for limit, size in read_table(learning)[["limit", "size"]].itertuples(index=False):
                if (limit, size) not in curves:
                    raise InputError(
                        f"{folder} holds a learning curve at {size} {limit}, which this run would "
                        "not give. Ask for it again, choose another --out, or pass --overwrite."
                    )
    elif not OUTPUTS.marker(folder).exists():
        OUTPUTS.check(folder, overwrite=False)


def write_folder(
    folder: Path, tables: Tables, arguments: Mapping[str, Any], *, overwrite: bool
) -> None:
    """The last jobs of an array may end together, so each waits its turn."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".results.lock"):
        if not overwrite and (folder / FILES[-1]).exists():
            _keep_if_changed(folder, tables["results"])
        with OUTPUTS.claim(folder, overwrite=True):
            write_text(folder / "config.yaml", to_yaml(arguments))
            write_report(tables, folder / REPORT)
            write_tables(tables, folder)


def _keep_if_changed(folder: Path, results: pd.DataFrame) -> None:
    old = read_table(folder / FILES[-1]).dropna(subset="score")
    if changed := changed_models(results, old):
        place = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
        with atomic(place) as draft:
            draft.mkdir()
            for name in (name for name in OUTPUTS.names if (folder / name).exists()):
                shutil.copyfile(folder / name, draft / name)
        log.warning(
            "The scores of %s have changed. The old ones are in %s.", joined(changed), place
        )


def pretraining_curves(models: Mapping[str, Model]) -> Tables:
    """The metrics of each pretrained model that still lies in its run folder."""
    parts = {}
    for name, checkpoint in ((n, each.checkpoint) for n, each in models.items() if each.checkpoint):
        in_run = checkpoint.folder.name == MODEL_FOLDER and not checkpoint.card.head
        if in_run and (curves := read_curves(checkpoint.folder.parent)) is not None:
            blocks = curves.groupby(curves.index // (1 + len(curves) // _MOST_STEPS))
            short = name.partition(":pretrained")[0]
            parts[short] = blocks.mean().assign(model=short)
    return {"pretraining": pd.concat(parts.values())} if parts else {}


def track(
    project: str, folder: Path, job: str, tables: Tables, arguments: Mapping[str, Any]
) -> None:
    tracker = Tracker(project)
    with tracker.session(folder, job, arguments):
        tracker.log_table("results", tables["results"])
        for number, section in enumerate(sections(tables), start=1):
            for item in section.items:
                name = "_".join(f"{number} {item.title}".lower().split())
                name = "".join(letter for letter in name if letter.isalnum() or letter == "_")
                if callable(item.content):
                    tracker.log_figure(name, item.content(), section.title)
                else:
                    tracker.log_table(name, item.content.reset_index(names=section.title))
