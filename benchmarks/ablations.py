"""What makes anycap transfer: one change at a time, on eegmmidb's validation subjects.

Give it raw shards of eegmmidb. Each variant trains on S006 to S047, and is scored by ROC-AUC on
S048 to S067: on three caps, without the first second, and with each trial aligned by itself. A
variant such as `anycap-300-power` has the labels of five subjects, for 300 steps, after masked
pretraining on all 42.
"""

import argparse
import json
import logging
import time
from functools import cache

import harness  # noqa: F401
import lightning
import numpy as np
import torch
from sklearn.metrics import roc_auc_score

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.data.transforms import SelfAlign
from neurofm.results.statistics import seeded_test

TRAIN, VALIDATION = (tuple(f"S{n:03}" for n in range(*ends)) for ends in ((6, 48), (48, 68)))
TEST = tuple(f"S{n:03}" for n in range(68, 100) if n not in (88, 92))
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
CONDITIONS = {"64": (None, 0), "19": (TEN_TWENTY, 0), "3": ("C3 Cz C4", 0), "late": (None, 1)}
TRANSFORMS = ["crop", "sub-cap", "self-align", "position-jitter", "mirror"]
VARIANTS = {
    "all": {},
    **{f"no {name}": {"transforms": [t for t in TRANSFORMS if t != name]} for name in TRANSFORMS},
    "no waveforms": {"network": {"n_waveforms": 0}},
    "no times": {"network": {"timed_steps": 0}},
    "no blocks": {"network": {"n_blocks": 0}},
    "trained without the first second": {"start": 1},
}
MASKS = {"options": {"patches": 1, "metres": 1, "share": 0.25}, "lr": 1e-3}  # whole moments
for steps in (100, 300, 800):
    twin = {"labelled": TRAIN[:5], "steps": steps}
    VARIANTS[f"anycap-{steps}"] = twin
    VARIANTS[f"anycap-{steps}-waveform"] = twin | {"objective": "masked-waveform"}
    VARIANTS[f"anycap-{steps}-power"] = twin | {"objective": "masked-power"}
    VARIANTS[f"anycap-{steps}-moments"] = twin | {"objective": "masked-power", "pretraining": MASKS}


@cache
def trials(shards, subjects, aligned, channels=None, start=0):
    task = {"base": "left-right", "window": [start, 4], "band": [8, 30]}
    recipe = {"filter": "iir", "sfreq": 100, "channels": channels and channels.split()}
    recipe |= {"fill": "none"} if channels else {}
    alignment = {"method": "euclidean"} if aligned else None
    return neurofm.TrialDataset(shards, task, recipe=recipe, alignment=alignment, subjects=subjects)


def fit(module, data, steps, batch_size, seed):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_steps=steps, enable_model_summary=False, **quiet)
    trainer.fit(module, neurofm.EEGDataModule(data, batch_size=batch_size, seed=seed, steps=steps))


@cache
def pretrained_weights(shards, model, objective, seed, changes):
    """From the training subjects' windows, with no label."""
    torch.manual_seed(seed)
    backbone = neurofm.create_model(model, overrides=json.loads(changes))
    schedule, recipe = backbone.metadata.model.pretraining, backbone.recipe.replace(band=(8, 30))
    windows = neurofm.WindowDataset(
        shards, 4, recipe=recipe, alignment=backbone.alignment, subjects=TRAIN
    )
    module = neurofm.PretrainModule(objective, backbone)
    fit(module, windows, schedule.steps, schedule.batch_size, seed)
    return backbone.state_dict()


@torch.no_grad()
def score(network, data, change=lambda batch: batch):
    subjects, scores = np.array([each.subject for each in data]), []
    for subject in np.unique(subjects):
        batch = neurofm.collate([data[row] for row in np.flatnonzero(subjects == subject)])
        scores.append(roc_auc_score(batch.target, network(change(batch)).diff()[:, 0]))
    return np.array(scores)


def run(
    shards,
    seed,
    model="anycap-tiny",
    steps=800,
    labelled=TRAIN,
    objective=None,
    scored=VALIDATION,
    start=0,
    **changes,
):
    settings = {"transforms": changes.pop("transforms", TRANSFORMS)}
    config = load_spec(model, changes).config
    aligned = config.alignment.maps_signals
    weights = objective and pretrained_weights(shards, model, objective, seed, json.dumps(changes))
    torch.manual_seed(seed)
    backbone = neurofm.create_model(model, overrides=changes)
    if weights:
        backbone.load_state_dict(weights)
    module, data = (
        neurofm.FinetuneModule(backbone, 2, **settings),
        trials(shards, labelled, aligned, None, start),
    )
    began = time.perf_counter()
    fit(module, data, steps, config.finetuning.batch_size, seed)
    found, network = {"seconds": time.perf_counter() - began}, module.model.eval()
    for name, condition in CONDITIONS.items():
        found[name] = score(network, trials(shards, scored, aligned, *condition))
    alone = SelfAlign(type="self-align", share=1)
    whole = trials(shards, scored, aligned, *CONDITIONS["64"])
    return found | {"alone": score(network, whole, lambda batch: alone(batch, None))}


def compare(shards, names, n_seeds, scored):
    """Each variant's means, and on 64 channels its two-sided test against the first variant."""
    first = None
    for name in names:
        runs = [run(shards, seed, scored=scored, **VARIANTS[name]) for seed in range(n_seeds)]
        figures = {key: np.mean([each[key] for each in runs]) for key in runs[0]}
        scores = np.array([each["64"] for each in runs])
        if first is None:
            first = scores
        else:
            p, margin = seeded_test(scores, first)
            figures |= {"gain": (scores - first).mean(), "margin": margin, "p": 2 * min(p, 1 - p)}
        rounded = {key: round(float(value), 3) for key, value in figures.items()}
        print(json.dumps({"variant": name, **rounded}), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards")
    parser.add_argument("variants", nargs="*", help=f"By default, all of: {'; '.join(VARIANTS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--test", action="store_true", help="Score a final choice on test subjects."
    )
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    scored = TEST if arguments.test else VALIDATION
    compare(arguments.shards, arguments.variants or VARIANTS, arguments.seeds, scored)


if __name__ == "__main__":
    main()
