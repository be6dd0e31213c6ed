import logging
from pathlib import Path

from neurofm.config.settings import checked
from neurofm.errors import InputError
from neurofm.outputs import OutputFile
from neurofm.workflows.arguments import Names

log = logging.getLogger(__name__)


@checked
def export(
    model: str | Path,
    *,
    out: str | Path,
    channels: Names | None = None,
    montage: str | None = None,
    trust_code: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a classifying network as ONNX, or a BFM as a Chronos checkpoint.

    The ONNX model takes trials that have been through the recipe in its metadata, and gives
    probabilities. It is checked against PyTorch before it is kept.

    Args:
        model: A folder that finetune wrote, or for BFM one that pretrain wrote.
        out: An .onnx file, or for a pretrained BFM a new folder.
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
    from neurofm.estimators.factory import load_estimator
    from neurofm.inference.export import ONNX, write_onnx
    from neurofm.inference.loading import saved_model
    from neurofm.signal.electrodes import named_montage
    from neurofm.studies.forecasting.forecasters import write_chronos

    checkpoint, path = saved_model(model, trust_code), Path(out)
    if checkpoint.metadata.heads or checkpoint.metadata.channels or path.suffix.lower() == ".onnx":
        estimator = load_estimator(checkpoint, "cpu")
        cap = named_montage(channels, montage) if channels or montage else None
        with OutputFile(path, ONNX, overwrite=overwrite).writing():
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
