import logging
from pathlib import Path
from typing import Any

from neurofm.config.settings import checked
from neurofm.errors import InputError
from neurofm.outputs import GRAPHS, OutputFile
from neurofm.workflows.arguments import Names

log = logging.getLogger(__name__)


@checked
def export(
    model: str | Path,
    *,
    out: str | Path,
    task: str | None = None,
    calibrate: Any = None,
    channels: Names | None = None,
    montage: str | None = None,
    trust_code: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a classifying network as ONNX, or a BFM as a Chronos checkpoint.

    The ONNX model takes trials that have been through the recipe in its metadata, and gives
    probabilities. It is checked against PyTorch before it is kept.

    Args:
        model: anycap-v1, or a folder that finetune or pretrain wrote.
        out: An .onnx file, or for a pretrained BFM a new folder.
        task: Which of the model's heads, if it has several. By default, the first.
        calibrate: A recording of the session to decode, whose statistics go into the graph, as
            under `predict --calibrate all`. A network that takes any cap also takes its channels.
        channels: For a network that takes any cap, the one to export it for.
        montage: One of MNE's, for channels that have no 10-05 names.
        trust_code: Follow import paths in the model.
        overwrite: Replace an earlier export.

    Returns:
        What was written.

    Example:
        >>> file = neurofm.export("runs/conv", out="conv.onnx")
    """
    from neurofm.checkpoints.checkpoint import read_config
    from neurofm.checkpoints.spec import saved_checkpoint
    from neurofm.estimators.factory import load_estimator
    from neurofm.inference.export import calibrate_for_export, write_onnx
    from neurofm.inference.inputs import open_recordings
    from neurofm.inference.loading import as_classifier
    from neurofm.signal.electrodes import named_montage
    from neurofm.studies.forecasting.forecasters import write_chronos

    checkpoint, path = saved_checkpoint(model, trust_code), Path(out)
    saved = checkpoint.metadata
    if saved.heads or saved.model.montage_kind != "single" or path.suffix.lower() == ".onnx":
        file = OutputFile(path, GRAPHS, overwrite=overwrite)
        estimator = load_estimator(as_classifier(checkpoint, task), "cpu")
        cap = named_montage(channels, montage) if channels or montage else None
        if cap and not saved.model.takes_positions:
            raise InputError(f"{saved.model.name} has a fixed montage, so it takes no --channels.")
        if calibrate is not None:
            recordings = list(open_recordings(calibrate))
            cap = calibrate_for_export(estimator, recordings, cap, may_slide=not saved.is_fitted)
        with file.writing():
            difference = write_onnx(estimator, path, cap)
        log.info("Wrote %s. Its probabilities are within %.1g of PyTorch's.", path, difference)
        return path
    if path.is_file() or any(path.glob("*")):
        if "neurofm_recipe" not in read_config(path):
            raise InputError(f"{path} exists, and is no earlier export. Choose another --out.")
        if not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or pass --overwrite.")
    write_chronos(checkpoint, path.resolve())
    log.info("Wrote %s, for ChronosPipeline.from_pretrained.", path)
    return path
