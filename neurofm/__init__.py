"""EEG foundation models: from raw files to an honest comparison with the simple methods.

The names here are the whole public API. Each function is also a command.
"""

from importlib.metadata import version
from typing import TYPE_CHECKING

from neurofm.errors import InputError
from neurofm.workflows.avalanches import avalanches
from neurofm.workflows.benchmark import benchmark
from neurofm.workflows.demo import demo
from neurofm.workflows.embed import embed
from neurofm.workflows.export import export
from neurofm.workflows.finetune import finetune
from neurofm.workflows.forecast import forecast
from neurofm.workflows.inspect import inspect
from neurofm.workflows.predict import predict
from neurofm.workflows.prepare import prepare
from neurofm.workflows.pretrain import pretrain
from neurofm.workflows.report import report
from neurofm.workflows.simulate import simulate
from neurofm.workflows.stream import stream

if TYPE_CHECKING:
    from neurofm.inference.classifier import Classifier
else:

    def __getattr__(name: str) -> type:
        """`Classifier` needs scikit-learn, which `--help` is not to wait for."""
        if name != "Classifier":
            raise AttributeError(f"module 'neurofm' has no attribute '{name}'")
        from neurofm.inference.classifier import Classifier

        return Classifier


__all__ = [
    "Classifier",
    "InputError",
    "avalanches",
    "benchmark",
    "demo",
    "embed",
    "export",
    "finetune",
    "forecast",
    "inspect",
    "predict",
    "prepare",
    "pretrain",
    "report",
    "simulate",
    "stream",
]
__version__ = version("neurofm")
