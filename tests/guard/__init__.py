"""Importing this keeps the process, and the Python processes it starts, off the network."""

import os
from pathlib import Path

from tests.guard import sitecustomize  # noqa: F401

_paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
os.environ.update(
    PYTHONPATH=os.pathsep.join(filter(None, _paths)),
    GLOO_SOCKET_IFNAME="lo",
    LSLAPICFG=str(Path(__file__).with_name("lsl_api.cfg")),
    MOABB_DOWNLOAD_PROVIDER="upstream",
    WANDB_ERROR_REPORTING="false",
)
