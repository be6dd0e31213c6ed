"""Embeddings as a table, a file and a figure."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neurofm.errors import InputError
from neurofm.files import atomic
from neurofm.inference.windows import Windows
from neurofm.outputs import holds
from neurofm.reporting.details import tsne_figure
from neurofm.reporting.style import save_figure
from neurofm.results.tables import write_csv

_NAMES = ["path", "subject", "session", "onset", "label"]
FORMATS = {
    ".csv": holds(rb"\Apath,subject,session,onset,label,e0\b"),
    ".npz": holds(rb"embeddings\.npy.*path\.npy.*onset\.npy", at_end=True),
}


def embedding_table(found: Iterable[Windows]) -> pd.DataFrame:
    """A window that is at no event has its recording's label, if there is one."""
    parts = []
    for windows in found:
        info, vectors = windows.info, windows.through(windows.decoder.embed).astype(np.float32)
        facts = {"path": info.path, "subject": info.subject, "session": info.session}
        names = windows.table.assign(**facts, label=windows.table.get("label", info.label or ""))
        parts.append(pd.concat([names[_NAMES], pd.DataFrame(vectors).add_prefix("e")], axis=1))
    return pd.concat(parts, ignore_index=True)


def write_embeddings(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(table, path)
        return
    arrays: dict[str, Any] = {name: np.array(table[name].tolist()) for name in _NAMES}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, embeddings=table.drop(columns=_NAMES).to_numpy(), **arrays)


def draw_embeddings(table: pd.DataFrame, path: Path) -> None:
    if len(table) < 5:
        raise InputError(f"--plot needs at least 5 windows, and there are {len(table)}.")
    labels = {"class": table["label"].tolist(), "subject": table["subject"].tolist()}
    save_figure(tsne_figure(table.drop(columns=_NAMES).to_numpy(), labels), path)
