"""A classifying network as an ONNX graph."""

import json
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neurofm.config.imports import optional
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError
from neurofm.estimators.base import Estimator
from neurofm.estimators.cvep import CodeEstimator
from neurofm.estimators.neural import NeuralEstimator
from neurofm.files import atomic
from neurofm.inference.windows import NoWindowsError, each_windows
from neurofm.preprocessing.alignment import Affine
from neurofm.signal.electrodes import Montage
from neurofm.signal.recording import Recording
from neurofm.signal.trial_info import TrialInfo

log = logging.getLogger(__name__)

TOLERANCE = 1e-4  # on a probability


class _Probabilities(nn.Module):
    """The saved alignment, the network, and a softmax or a regression's scale."""

    def __init__(self, neural: NeuralEstimator, info: TrialInfo, alignment: Affine | None) -> None:
        super().__init__()
        self.network, self.sfreq = neural.model.cpu(), info.sfreq
        self.regression, self.target = info.regression, neural.target.tolist()
        self.threshold = (
            None if neural.threshold is None else torch.tensor(neural.threshold).float()
        )
        self.positions = torch.tensor(info.montage.array(info.n_bands))
        self.affine = [torch.tensor(each, dtype=torch.float32) for each in alignment or ()]

    def forward(self, trials: Tensor) -> Tensor:
        if self.affine:
            trials = self.affine[0] @ trials + self.affine[1][:, None]
        output = self.network.logits(EEGBatch.of(trials, self.positions, self.sfreq))
        if self.threshold is not None:
            output = output + self.threshold
        return output * self.target[1] + self.target[0] if self.regression else output.softmax(1)


def calibrate_for_export(
    estimator: Estimator, recordings: Sequence[Recording], cap: Montage | None, *, may_slide: bool
) -> Montage | None:
    """Adapt to a recording as `predict --calibrate all` does, and give the cap for the graph."""
    if len(recordings) != 1:
        raise InputError(f"--calibrate takes one recording, and was given {len(recordings)}.")
    if cap:
        recipe = estimator.input.recipe.replace(channels=cap.channels, fill="none")
        estimator.input = estimator.input.replace(recipe=recipe)
    try:
        (windows,) = each_windows(recordings, estimator, None, None, "all", may_slide=may_slide)
    except NoWindowsError:  # a recording at rest, say
        seconds = estimator.input.n_times / estimator.input.sfreq
        (windows,) = each_windows(recordings, estimator, seconds, None, "all")
    if cap and windows.montage.channels != cap.channels:
        raise InputError(
            f"{windows.info.path} lacks some of --channels, so it cannot calibrate them."
        )
    return windows.montage if estimator.metadata.model.takes_positions else None


def write_onnx(estimator: Estimator, path: Path, cap: Montage | None = None) -> float:
    """Write the graph, and give its largest difference from PyTorch's probabilities.

    Args:
        cap: For a network that takes any, the one to build it for. By default, its own.
    """
    neural, name = getattr(estimator, "inner", estimator), estimator.metadata.model.name
    if not isinstance(neural, NeuralEstimator) or neural.before or neural.after:
        raise InputError(
            f"{name} cannot be exported: ONNX holds networks alone, with no classical step and no "
            "eigendecomposition. Use it through neurofm.Classifier.load."
        )
    onnx, runtime, _ = (
        optional(each, "onnx", "export") for each in ("onnx", "onnxruntime", "onnxscript")
    )
    trial_info = replace(neural.info, **cap._asdict()) if cap else neural.info
    alignment = estimator.aligner.map_for(trial_info.channels)
    if estimator.input.alignment.maps_signals and not alignment:
        raise InputError(
            f"{name} aligns each session, and has no statistics for this cap, so its graph would "
            "give wrong answers. Name a recording of the session to decode with --calibrate."
        )
    if estimator.input.recipe.steps:
        raise InputError(f"{name} cannot be exported: the `steps` of its recipe are code.")
    module = _Probabilities(neural, trial_info, alignment).eval()
    random = torch.Generator().manual_seed(0)
    trials = torch.randn(5, trial_info.n_chans, trial_info.n_times, generator=random)
    if alignment:  # so that they are of a usual size once they are aligned
        trials = torch.linalg.pinv(module.affine[0]) @ trials
    with atomic(path) as draft:
        try:
            graph = _traced(module, trials[:2])
            onnx.helper.set_model_props(graph, _metadata(estimator, trial_info))
            # The basic level folds constants and batch norm, and keeps to the standard operators.
            options = runtime.SessionOptions()
            options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_ENABLE_BASIC
            options.optimized_model_filepath, options.log_severity_level = str(draft), 4
            runtime.InferenceSession(graph.SerializeToString(), options, ["CPUExecutionProvider"])
            session = runtime.InferenceSession(str(draft), providers=["CPUExecutionProvider"])
            found = [
                session.run(None, {"trials": each.numpy()})[0] for each in trials.split([1, 4])
            ]
        except Exception as error:  # the exporter and the runtime each have many
            cause = " ".join(str(error.__cause__ or error).split())[:200]
            raise InputError(f"{name} cannot be exported to ONNX: {cause}") from None
        with torch.no_grad():
            difference = float(np.abs(np.concatenate(found) - module(trials).numpy()).max())
        if not difference <= TOLERANCE * neural.target[1]:
            raise InputError(
                f"{name} cannot be exported: in ONNX its output differs by {difference:.2g}."
            )
    return difference


def _traced(module: nn.Module, example: Tensor) -> Any:
    with _quiet(), torch.no_grad():
        program = torch.onnx.export(
            module,
            (example,),
            input_names=["trials"],
            output_names=["probabilities"],
            dynamic_shapes=({0: "batch"},),
            verbose=False,
        )
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # they hold stack traces, with this machine's paths
    return program.model_proto


def _metadata(estimator: Estimator, trial_info: TrialInfo) -> dict[str, str]:
    """For c-VEP the input is a frame's window, and the classes are its two bits."""
    recipe = estimator.input.recipe
    if recipe.keeps_montage:
        recipe = recipe.replace(channels=trial_info.channels)
    facts = {
        "channels": trial_info.channels,
        "sfreq": trial_info.sfreq,
        "n_times": trial_info.n_times,
        "classes": trial_info.classes,
        "recipe": recipe.model_dump(mode="json"),
        "task": estimator.input.task.model_dump(mode="json"),
        "unit": "uV",
    }
    codes = (
        {"codes": estimator.frames.bits.tolist()} if isinstance(estimator, CodeEstimator) else {}
    )
    return {name: json.dumps(value) for name, value in (facts | codes).items()}


@contextmanager
def _quiet() -> Iterator[None]:
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
