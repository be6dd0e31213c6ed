import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import NonNegativeFloat

from neurofm.config.settings import Seconds, Spec, checked
from neurofm.errors import InputError
from neurofm.outputs import EMBEDDINGS, PICTURES, OutputFile
from neurofm.workflows.arguments import Names

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_SECONDS = 4.0


@checked
def embed(
    model: str | Path,
    source: Any,
    *,
    out: str | Path | None = None,
    task: Spec | None = None,
    window: Seconds | None = None,
    step: Seconds | None = None,
    events: Names | None = None,
    subjects: Names | None = None,
    split: str | None = None,
    calibrate: NonNegativeFloat | Literal["all"] | None = None,
    plot: str | Path | None = None,
    device: str = "auto",
    trust_code: bool = False,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Give the vector that a model's classifier sees, for each trial or window.

    Args:
        model: A folder that pretrain or finetune wrote.
        source: A folder of raw shards, or any source of prepare. In Python, also an mne.io.Raw.
        out: A .csv file, or an .npz with the array `embeddings` and one for each other column.
        task: For a model that is only pretrained, a task whose trials to embed, or a head's name.
        window: For such a model and no task, the seconds in a window. By default, 4.
        step: Slide a window by this many seconds, rather than cut at events.
        events: Cut at these events. By default, at those of the task.
        subjects: Only these subjects.
        split: Only this split.
        calibrate: Adapt a model that aligns sessions to each recording's first so many seconds, or
            to all of it, or with 0 not at all. By default, as in predict.
        plot: Draw a t-SNE map, by class and by subject, into this .png, .pdf or .svg file.
        device: For a network: cpu, cuda, cuda:NUMBER or mps. auto is CUDA if there is a GPU.
        trust_code: Follow import paths in the model.
        overwrite: Replace the files.

    Returns:
        A row for each window: its path, subject, session, onset and label, then e0, e1 and so on.

    Example:
        >>> table = neurofm.embed("runs/pre", "shards/study", task="left-right")
    """
    from neurofm.checkpoints.spec import saved_checkpoint
    from neurofm.data.trials import selected_by
    from neurofm.estimators.factory import load_estimator
    from neurofm.inference.inputs import open_recordings
    from neurofm.inference.loading import backbone_estimator
    from neurofm.inference.windows import (
        draw_embeddings,
        each_windows,
        embedding_table,
        write_embeddings,
    )
    from neurofm.preprocessing.input_spec import in_learned_window, named_task
    from neurofm.signal.tasks import Task

    file = OutputFile(out, EMBEDDINGS, overwrite=overwrite) if out else None
    picture = OutputFile(plot, PICTURES, overwrite=overwrite) if plot else None
    checkpoint = saved_checkpoint(model, trust_code)
    saved = checkpoint.metadata
    if saved.is_fitted and (window or task not in (None, *saved.tasks)):
        raise InputError(
            f"{model} has its own task and window. Choose where it cuts with --events or --step."
        )
    if saved.is_fitted:
        estimator = load_estimator(checkpoint, device)
        recordings = open_recordings(source, subjects, split)
    else:
        listed = list(open_recordings(source, subjects, split))
        goal = named_task(saved.heads, task) if task else window or _SECONDS
        if isinstance(goal, Task):
            goal = in_learned_window(goal, [saved.heads], (each.info for each in listed))
            listed = [listed[n] for n in selected_by(goal, [each.info for each in listed])]
        estimator = backbone_estimator(checkpoint, goal, [each.info for each in listed], device)
        recordings = iter(listed)
    table = embedding_table(each_windows(recordings, estimator, step, events, calibrate))
    if picture:
        with picture.writing() as path:
            draw_embeddings(table, path)
    if file:
        with file.writing() as path:
            write_embeddings(table, path)
        log.info("Wrote %d embeddings to %s.", len(table), path)
    return table
