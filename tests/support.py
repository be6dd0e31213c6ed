"""Small models, files and stores for tests."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import product
from unittest import mock

import edfio
import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.numpy import load_file

from neurofm.checkpoints.spec import load_spec
from neurofm.data.codes import code_bits
from neurofm.data.cutting import cut_trials
from neurofm.data.io.entry import Entry
from neurofm.data.selection import select
from neurofm.data.store.build import Packing, build_store
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.estimators.factory import make_estimator, training_origins
from neurofm.files import publish
from neurofm.models.building import build_classifier, input_with_no_task
from neurofm.models.metadata import ModelMetadata
from neurofm.models.settings import NetworkConfig
from neurofm.parallel import one_blas_thread
from neurofm.preprocessing.channels import complete_recipe
from neurofm.preprocessing.input_spec import InputSettings, ModelInput, resolve_input
from neurofm.results.curves import SPEEDS
from neurofm.results.tables import ROW, joined_tables
from neurofm.signal.recipe import Recipe
from neurofm.signal.recording import Origin, Recording, RecordingInfo
from neurofm.signal.tasks import load_task

SMALL = {
    "base": "neurogpt-tiny",
    "network": {"n_chunks": 3, "encoder_width": 8, "gpt_width": 16, "gpt_layers": 1},
    "pretraining": {"steps": 6, "batch_size": 4},
    "finetuning": {"steps": 4, "batch_size": 4},
}
SMALL_CONV = {
    "base": "simpleconv",
    "network": {"width": 6, "n_blocks": 1},
    "finetuning": {"steps": 4},
}
SMALL_FEWSHOT = {
    "base": "fewshot-tiny",
    "network": {"width": 8, "depth": 1, "window_seconds": 30},
    "pretraining": {"steps": 4, "batch_size": 2, "val_windows": 2},
}
SMALL_BFM = {
    "base": "bfm-nano",
    "network": {
        "width": 16,
        "ff_width": 32,
        "layers": 1,
        "decoder_layers": 1,
        "heads": 2,
        "horizon": 16,
    },
    "pretraining": {"steps": 6, "batch_size": 4, "val_windows": 8},
    "finetuning": {"steps": 2, "batch_size": 2},
}
SMALL_PATCH = {
    "base": "bfm-patch-tiny",
    "network": {"width": 16, "n_layers": 1, "context": 64, "horizon": 16, "ar_order": 4},
    "pretraining": {"steps": 6, "batch_size": 4, "val_windows": 4},
}
SMALL_ANYCAP = {
    "base": "anycap-tiny",
    "network": {"n_filters": 6, "width": 8, "window_seconds": 2},
    "pretraining": {"steps": 6, "batch_size": 4, "val_windows": 8},
    "finetuning": {"steps": 4, "batch_size": 4},
}
SMALL_MAE = {
    **SMALL_ANYCAP,
    "base": "patch-mae-tiny",
    "network": {"width": 16, "n_layers": 1, "window_seconds": 2},
}
AWKWARD_NAMES = [
    "=1+1",
    "<script>alert(1)</script>",
    "'quoted",
    "$\\oops{$",
    "@x",
    "NA",
    "01",
    "_a|b&c%",
    "脑电",
]
EIGHT = ("FC1", "FC2", "C3", "Cz", "C4", "CP1", "CP2", "Pz")
TEN_TWENTY = tuple("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())  # noqa: SIM905
_TUH = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 A1 A2 FZ CZ PZ ROC LOC EKG1 T1 T2"
TUH_REF = tuple(f"EEG {name}-REF" for name in _TUH.split())


def noise(n_channels, n_samples, seed=0):
    """Microvolts, with more power in slow waves, as EEG has."""
    white = np.random.default_rng(seed).normal(size=(n_channels, n_samples))
    spectrum = np.fft.rfft(white) / np.sqrt(1 + np.fft.rfftfreq(n_samples) * 200)
    return (60 * np.fft.irfft(spectrum, n_samples)).astype(np.float32)


def recording(samples, sfreq=100.0, **fields):
    defaults = {
        "path": "a.edf",
        "corpus": "lab",
        "dataset": "lab",
        "subject": "01",
        "channels": TEN_TWENTY[: len(samples) - len(fields.get("eog", ()))],
        "spans": [(0, samples.shape[1])],
    }
    info = RecordingInfo(**defaults | fields, sfreq=sfreq, n_samples=samples.shape[1])
    return Recording(info, lambda start, stop: samples[:, start:stop])


def whole(recording):
    return np.hstack([block for _, block in recording.blocks()])


def entries_of(*recordings):
    return [
        Entry(
            Origin(**{name: getattr(each.info, name) for name in Origin.model_fields}),
            lambda _, each=each: [each],
        )
        for each in recordings
    ]


def store_of(folder, *recordings, **packing):
    """Store the recordings, and give them back as items."""
    build_store(entries_of(*recordings), folder, Packing(**{"recipe": Recipe(), **packing}))
    return select([Store(folder)])


def files_of_one_class(items):
    """For each of eegmmidb's runs and each hand, a session of those trials and nothing else."""
    margin, length = 8, 656
    for item, name in product(items, ("left_hand", "right_hand")):
        info, read = item.info(), item.recording().read
        onsets = [at - margin for at, _, each in info.events if each == name]
        if onsets := [at for at in onsets if at + length <= info.n_samples]:
            signal = np.hstack([read(at, at + length) for at in onsets])
            events = [(margin + length * n, 0, name) for n in range(len(onsets))]
            facts = {"channels": info.channels, "events": events, "path": f"{info.path}/{name}"}
            yield recording(signal, info.sfreq, **facts, session=facts["path"])


def results_of(*rows):
    blank = dict.fromkeys(ROW, "x") | {
        "seed": 0,
        "metric": "roc_auc",
        "score": 0.7,
        "chance": 0.5,
    }
    blank |= {"n_train": 8, "n_test": 2, "fit_seconds": 1.0, "n_channels": 8}
    return joined_tables([{"results": pd.DataFrame([blank | row for row in rows])}])["results"]


def trials_of(shards, task, *subjects):
    return find_trials(select([Store(shards)], subjects or None), load_task(task))


def plain_input(trials, recipe):
    """The input of a model that has one montage, and asks for nothing but a recipe."""
    settings = InputSettings(name="", recipe=complete_recipe(recipe, trials.infos))
    return resolve_input(ModelInput(settings), trials.task, trials.infos, trials.closed)


def classifier(network, n_chans, n_times, n_outputs, strategy="encoder", sfreq=250):
    """A new `Model` from a `network` section. `n_chans` may be the channels' names."""
    channels = [*TEN_TWENTY, *EIGHT[:2], "Oz"][:n_chans] if isinstance(n_chans, int) else n_chans
    settings = {"name": "net", "network": network, "finetuning": {"strategy": strategy}}
    config = NetworkConfig.build(settings | {"recipe": {"channels": channels, "sfreq": sfreq}}, "")
    spec = input_with_no_task(config, n_times, n_outputs)
    return build_classifier(ModelMetadata.of_classifier(config, spec)).train()


class Fitting:
    """A model, and a task's trials through its recipe."""

    def __init__(self, spec, trials, overrides=None):
        self.model, self.trials = load_spec(spec, overrides), trials
        self.metadata = self.model.metadata(trials.task, trials.infos, trials.closed)
        self.X, self.y = (
            cut_trials(trials, self.metadata.input),
            trials.table["y"].to_numpy(),
        )

    def fit(self, rows=slice(None), X=None, y=None, grouping=("person", "session")):
        X, y = self.X if X is None else X, self.y if y is None else y
        estimator = make_estimator(self.metadata, self.model.checkpoint, code_bits(self.trials))
        with one_blas_thread():
            return estimator.fit(X[rows], y[rows], self.origins(rows, grouping))

    def origins(self, rows, grouping=()):
        return training_origins(self.metadata.model, self.trials.table.iloc[rows], grouping)


def write_edf(path, labels=TEN_TWENTY, seconds=10, sfreq=100, seed=0, events=(), unit="uV"):
    """Write noise as an EDF file, and give it in the file's unit. `sfreq` may be a list."""
    rates = np.broadcast_to(sfreq, len(labels))
    rows = [noise(1, round(seconds * rate), [seed, n])[0] for n, rate in enumerate(rates)]
    signals = [
        edfio.EdfSignal(
            row.astype(float),
            float(rate),
            label=label,
            physical_dimension=unit,
            physical_range=(-500, 500),
        )
        for row, rate, label in zip(rows, rates, labels, strict=True)
    ]
    annotations = [edfio.EdfAnnotation(onset, None, name) for onset, name in events] or None
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, annotations=annotations).write(path)
    return rows


def patch_bytes(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def start(*words):
    """Start a command in a process of its own."""
    command = [sys.executable, "-m", "neurofm", *map(str, words)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    )


def download(name):
    """Fetch one of the named models, in a process outside the socket guard."""
    assert name in ("google-t5/t5-small", "amazon/chronos-bolt-tiny")
    code = f"from neurofm.checkpoints.hub import fetch; fetch('hf:{name}')"
    env = os.environ | {"PYTHONPATH": ""}
    return subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)


def wait_for(condition, process, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.005)


def finish(process, status=0):
    """Wait for a command, and for every process that it started, and give its output."""
    output = process.communicate(timeout=240)[0]
    assert status is None or process.returncode == status, output
    return output


def weights(run):
    return load_file(run / "model" / "model.safetensors")


def curves(run):
    """A run's metrics, without the timings."""
    return pd.read_csv(run / "metrics.csv").drop(columns=list(SPEEDS), errors="ignore")


def assert_same_run(one, other):
    np.testing.assert_equal(weights(one), weights(other))
    pd.testing.assert_frame_equal(curves(one), curves(other), check_exact=True, check_like=True)


@contextmanager
def stopped_at(step):
    """Interrupt a run, as Ctrl-C would, once it has saved this step."""

    def publish_and_stop(draft, path):
        publish(draft, path)
        if torch.load(path, weights_only=True)["global_step"] >= step:
            raise KeyboardInterrupt

    with (
        mock.patch("neurofm.training.callbacks.publish", publish_and_stop),
        pytest.raises(KeyboardInterrupt),
    ):
        yield
