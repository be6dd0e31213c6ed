import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import NonNegativeFloat

from neurofm.config.settings import Seconds, checked
from neurofm.outputs import PREDICTIONS, OutputFile
from neurofm.workflows.arguments import Names

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@checked
def predict(
    model: str | Path,
    recording: Any,
    *,
    out: str | Path | None = None,
    task: str | None = None,
    step: Seconds | None = None,
    events: Names | None = None,
    calibrate: NonNegativeFloat | Literal["all"] | None = None,
    causal: bool = False,
    keep_faults: bool = False,
    device: str = "auto",
    trust_code: bool = False,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Classify a recording at its events, or in sliding windows.

    The model's own recipe does all of the preprocessing.

    Args:
        model: anycap-v1, or a folder that finetune or labelled pretraining wrote.
        recording: A file, or any source of prepare. In Python, also an mne.io.Raw.
        out: A .csv file for the predictions. With none, they are printed.
        task: Which of the model's heads, if it has several. By default, the first.
        step: Slide a window by this many seconds, rather than cut at events.
        events: Cut at these events. By default, at those of the model's task.
        calibrate: Adapt a model that aligns sessions to the recording's first so many seconds, or
            to all of it, or with 0 not at all. By default, all, if the model has no statistics
            for this cap.
        causal: Use the recipe's causal form, as stream does.
        keep_faults: Find no bad channel, and answer for every window.
        device: For a network: cpu, cuda, cuda:NUMBER or mps. auto is CUDA if there is a GPU.
        trust_code: Follow import paths in the model.
        overwrite: Replace the file.

    Returns:
        A row for each window: its onset in seconds, the prediction, each class's probability, and
        its quality. Where the input cannot carry an answer there is none, and `reason` says why.

    Example:
        >>> table = neurofm.predict("runs/tuned", "path/to/new.edf", step=0.5)
    """
    import pandas as pd

    from neurofm.checkpoints.spec import saved_checkpoint
    from neurofm.estimators.factory import load_estimator
    from neurofm.inference.inputs import open_recordings
    from neurofm.inference.loading import as_classifier
    from neurofm.inference.windows import each_windows
    from neurofm.results.tables import write_csv

    file = OutputFile(out, PREDICTIONS, overwrite=overwrite) if out else None
    checkpoint = saved_checkpoint(model, trust_code)
    estimator = load_estimator(as_classifier(checkpoint, task, causal=causal), device)
    may_slide = not checkpoint.metadata.is_fitted  # a pretrained head's events are another lab's
    recordings = open_recordings(recording, keep_faults=keep_faults)
    found = each_windows(recordings, estimator, step, events, calibrate, may_slide=may_slide)
    table = pd.concat(
        [each.predictions().assign(path=each.info.path) for each in found], ignore_index=True
    )
    if len(reasons := table["reason"][table["reason"] != ""]):
        commonest = reasons.mode()[0]
        log.warning(
            "%d of %d windows have no answer, as for %s.", len(reasons), len(table), commonest
        )
    if table["path"].nunique() == 1:
        del table["path"]
    if file:
        with file.writing() as path:
            write_csv(table, path)
        log.info("Wrote %d predictions to %s.", len(table), path)
    return table
