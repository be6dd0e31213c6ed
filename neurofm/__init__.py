"""EEG foundation models: from raw files to an honest comparison with the simple methods.

The names here are the whole public API. Each function is also a command.
"""

from importlib.metadata import version

from neurofm.errors import InputError
from neurofm.workflows.benchmark import benchmark
from neurofm.workflows.demo import demo
from neurofm.workflows.finetune import finetune
from neurofm.workflows.inspect import inspect
from neurofm.workflows.prepare import prepare
from neurofm.workflows.pretrain import pretrain
from neurofm.workflows.report import report

__all__ = [
    "InputError",
    "benchmark",
    "demo",
    "finetune",
    "inspect",
    "prepare",
    "pretrain",
    "report",
]
__version__ = version("neurofm")
