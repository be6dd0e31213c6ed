"""A backbone and objectives from outside the package, as docs/extending.md describes them."""

import multiprocessing
import os
import signal
import subprocess

import numpy as np
import torch
from torch import nn


class Backbone(nn.Module):
    def __init__(self, n_chans, sfreq, width=8):
        super().__init__()
        self.width = width
        self.patches = nn.Conv1d(n_chans, width, round(sfreq / 5), round(sfreq / 5))
        self.layers = nn.ModuleList(
            [nn.Sequential(nn.GELU(), nn.Dropout(), nn.Linear(width, width))]
        )
        self.unused = nn.Linear(2, 2)

    def forward(self, signal):
        tokens = self.patches(signal).transpose(1, 2)
        for layer in self.layers:
            tokens = tokens + layer(tokens)
        return tokens


class BandPower(nn.Module):
    """Guesses a window's power from a noisy copy of it."""

    def __init__(self, backbone, noise=0.1):
        super().__init__()
        self.net, self.noise, self.readout = backbone, noise, nn.Linear(backbone.width, 1)

    def forward(self, batch):
        windows = batch.signal
        tokens = self.net(windows + self.noise * torch.randn_like(windows))
        guess = self.readout(tokens).mean((1, 2))
        error = guess - windows.square().mean((1, 2))
        return {"loss": error.square().mean(), "bias": error.mean()}


class Fragile(BandPower):
    """At its ninth step, it does what the environment variable MISHAP says."""

    def __init__(self, backbone):
        super().__init__(backbone)
        self.register_buffer("step", torch.tensor(0))

    def forward(self, batch):
        loss = super().forward(batch)["loss"]
        mishap = os.environ.get("MISHAP") if self.step == 8 else None
        if mishap == "kill while saving":
            torch.save = lambda _, file: (file.write(b"half"), file.flush(), _kill())
        if mishap == f"kill rank {os.environ.get('SLURM_PROCID', '0')}":
            _kill()
        if mishap == "time is up" and torch.distributed.get_rank() == 1:
            warn = "trap '' USR1; scancel --signal=USR1 $SLURM_JOB_ID; sleep 2"
            subprocess.run(["sh", "-c", warn], check=True)
        if mishap == "signal torchrun" and torch.distributed.get_rank() == 1:
            subprocess.run(
                ["sh", "-c", f"trap '' TERM; kill -USR1 {os.getppid()}; sleep 2"], check=True
            )
        if mishap == "full":
            raise torch.OutOfMemoryError
        if mishap == "signal all":
            for pid in (*(each.pid for each in multiprocessing.active_children()), os.getpid()):
                subprocess.run(["sh", "-c", f"kill -TERM {pid}; sleep 0.5"], check=True)
        return loss * torch.nan if mishap == "nan" else loss

    def after_step(self):
        self.step += 1


def _kill():
    os.kill(os.getpid(), signal.SIGKILL)


MODEL = {
    "network": {
        "type": "tests.own_model:Backbone",
        "options": {"width": "6"},
        "window_samples": 500,
    },
    "recipe": "neurogpt",
    "pretraining": {
        "objective": "tests.own_model:Fragile",
        "steps": 16,
        "batch_size": 4,
        "val_every": 5,
    },
    "finetuning": {"steps": 4, "batch_size": 4},
}


class Logits(nn.Module):
    """A whole classifier."""

    def __init__(self, n_chans, n_outputs, width=4):
        super().__init__()
        self.filters, self.last = nn.Conv1d(n_chans, width, 5), nn.Linear(width, n_outputs)

    def forward(self, trials):
        return self.last(self.filters(trials).square().mean(2).log1p())


def forest(n_trees=5):
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    return make_pipeline(FunctionTransformer(_spread), RandomForestClassifier(n_trees))


def _spread(X):
    if os.environ.get("MISHAP") == "raise":
        raise ZeroDivisionError("on purpose")
    return X.std(axis=2)


class NoModule:
    def __init__(self, **options):
        self.options = options


class HeadFirst(nn.Module):
    """A whole classifier whose layers are registered in another order than they run in."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.classify, self.spare = nn.Linear(5, n_outputs), nn.Linear(5, n_outputs)
        self.filters, self.norm = nn.Conv1d(n_chans, 5, 3), nn.BatchNorm1d(n_chans)

    def forward(self, trials):
        features = self.filters(self.norm(trials)).square().mean(2).log1p()
        logits, _ = self.classify(features), self.spare(features)
        return logits


class Headless(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(n_chans, n_outputs))

    def forward(self, trials):
        return trials.std(2).log() @ self.weight


class Buggy(Logits):
    """It fails in the phase that it is told."""

    def __init__(self, n_chans, n_outputs, phase):
        super().__init__(n_chans, n_outputs)
        self.phase = phase
        self.fail("building")

    def forward(self, trials):
        self.fail("training" if self.training else "")
        return super().forward(trials)

    def fail(self, phase):
        if phase == self.phase:
            raise ZeroDivisionError("on purpose")


class Difference:
    """A recipe's step: each sample, less the one `lag` seconds before."""

    def __init__(self, lag):
        self.history = lag

    def __call__(self, signal, info):
        lag = round(self.history * info.sfreq)
        return signal - np.pad(signal, ((0, 0), (lag, 0)))[:, : signal.shape[1]]


class Centred:
    """No step, since what it gives depends on where the signal is cut."""

    def __call__(self, signal, info):
        return signal - signal.mean(axis=1, keepdims=True)


class Blank:
    """No step, since it gives no numbers."""

    def __call__(self, signal, info):
        return signal * float("nan")
