"""EEG foundation models: from raw files to an honest comparison with the simple methods.

The names here are the whole public API. There is a function for each command, and the parts
that those are built from: data sets, a batch type, backbones and Lightning modules.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from neurofm.errors import InputError
from neurofm.version import __version__ as __version__
from neurofm.workflows.avalanches import avalanches
from neurofm.workflows.benchmark import benchmark
from neurofm.workflows.check import check
from neurofm.workflows.demo import demo
from neurofm.workflows.doctor import doctor
from neurofm.workflows.embed import embed
from neurofm.workflows.explain import explain
from neurofm.workflows.export import export
from neurofm.workflows.finetune import finetune
from neurofm.workflows.forecast import forecast
from neurofm.workflows.inspect import inspect
from neurofm.workflows.list_presets import list_presets
from neurofm.workflows.predict import predict
from neurofm.workflows.prepare import prepare
from neurofm.workflows.pretrain import pretrain
from neurofm.workflows.push import push
from neurofm.workflows.report import report
from neurofm.workflows.simulate import simulate
from neurofm.workflows.stream import stream

if TYPE_CHECKING:
    from neurofm.checkpoints.loading import create_model, list_models, load_backbone, load_model
    from neurofm.data.batch import EEGBatch, collate
    from neurofm.data.trial_dataset import TrialDataset
    from neurofm.data.window_dataset import WindowDataset
    from neurofm.inference.classifier import Classifier
    from neurofm.models.model import Model
    from neurofm.training.data import EEGDataModule
    from neurofm.training.finetuning import FinetuneModule
    from neurofm.training.pretraining import PretrainModule
else:
    # These need torch or scikit-learn, which `--help` is not to wait for.
    _LATE = {
        "checkpoints.loading": ("create_model", "list_models", "load_backbone", "load_model"),
        "data.batch": ("EEGBatch", "collate"),
        "data.trial_dataset": ("TrialDataset",),
        "data.window_dataset": ("WindowDataset",),
        "inference.classifier": ("Classifier",),
        "models.model": ("Model",),
        "training.data": ("EEGDataModule",),
        "training.finetuning": ("FinetuneModule",),
        "training.pretraining": ("PretrainModule",),
    }

    def __getattr__(name: str) -> object:
        for module, names in _LATE.items():
            if name in names:
                return getattr(import_module(f"neurofm.{module}"), name)
        raise AttributeError(f"module 'neurofm' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Classifier",
    "EEGBatch",
    "EEGDataModule",
    "FinetuneModule",
    "InputError",
    "Model",
    "PretrainModule",
    "TrialDataset",
    "WindowDataset",
    "avalanches",
    "benchmark",
    "check",
    "collate",
    "create_model",
    "demo",
    "doctor",
    "embed",
    "explain",
    "export",
    "finetune",
    "forecast",
    "inspect",
    "list_models",
    "list_presets",
    "load_backbone",
    "load_model",
    "predict",
    "prepare",
    "pretrain",
    "push",
    "report",
    "simulate",
    "stream",
]
