"""A person's calibration: fewshot-v1's one pass, against fine-tuning anycap-v1.

Both fit 240 trials of 32 channels on one core, through `Classifier`, which also measures their
quality and filters them. The trials are real, from the first PhysioNet subjects.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

from functools import partial

import numpy as np
from harness import in_turn, physionet, report

import neurofm

N_TRIALS, N_CHANNELS, MARGIN = 240, 32, 0.5
# For each paradigm, its window and its classes. Only the time is measured, so any labels serve.
TASKS = {
    "p300": ((0, 0.8), ["non_target"] * 5 + ["target"]),
    "motor-imagery": ((0, 3), ["left_hand", "right_hand"]),
    "ssvep": ((0, 2), ["8", "10", "12", "15"]),
}


def calibration(shards, model, paradigm):
    (start, stop), classes = TASKS[paradigm]
    window = [start - MARGIN, stop + MARGIN]
    trials = neurofm.TrialDataset(shards, {"base": "left-right-all", "window": window})
    X = np.stack([trials[row].signal[::2][:N_CHANNELS] for row in range(N_TRIALS)])
    facts = {"sfreq": trials.info.sfreq, "channels": trials.info.channels[::2][:N_CHANNELS]}
    classifier = neurofm.Classifier(
        model, paradigm=paradigm, **facts, tmin=window[0], window=(start, stop)
    )
    return partial(classifier.fit, X, np.resize(classes, N_TRIALS))


with physionet() as shards:
    fits = {paradigm: calibration(shards, "fewshot-v1", paradigm) for paradigm in TASKS}
    in_turn(1, **fits)  # to warm up
    seconds = in_turn(5, **fits)
    peer = calibration(shards, "anycap-v1", "p300")
    neurofm.Classifier(
        **peer.func.__self__.get_params() | {"overrides": {"finetuning.steps": 2}}
    ).fit(*peer.args)
    both = in_turn(3, ours=fits["p300"], peer=peer)
    figures = {f"{name}_seconds": each for name, each in seconds.items()}
    report(both["peer"] / both["ours"], **figures, anycap_p300_seconds=both["peer"])
