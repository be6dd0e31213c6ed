"""Writes samples of fine-tuning and of labelled pretraining: `python make_training.py FOLDER`.

It takes the shards of `v2`. `training-v2` is what it gave under the release 40e2ea0.
"""

import json
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import lightning
import pandas as pd
import torch

import neurofm
from neurofm.files import publish

STORED = Path(__file__).resolve().parent
DATA = {"data": "shards", "task": "left-right"}
CONV = {
    "base": "simpleconv",
    "network": {"width": 4},
    "finetuning": {"steps": 4, "epochs": None, "val_every": 1, "patience": 9},
}
ANYCAP = {"base": "anycap-tiny", "network": {"n_filters": 2, "width": 4, "timed_steps": 2}}


def own_loop(steps, checkpoint=None):
    """LoRA under a stock trainer, as docs/library.md had it. Gives the trainer and a logit."""
    backbone = neurofm.load_backbone("labelled")
    task = {"base": "left-right", "window": [0, 2], "band": [8, 32]}
    trials = neurofm.TrialDataset(
        "shards", task, recipe=backbone.recipe, alignment=backbone.alignment
    )
    module = neurofm.FinetuneModule(
        backbone, 2, "lora", lr=0.01, warmup=0, decay=None, transforms=[]
    )
    trainer = lightning.Trainer(max_steps=steps, barebones=True)
    torch.manual_seed(0)
    trainer.fit(module, neurofm.EEGDataModule(trials, batch_size=4), ckpt_path=checkpoint)
    return trainer, module.eval()(neurofm.collate(trials))[:, 0].tolist()


def stop_after_two(draft, path):
    publish(draft, path)
    raise KeyboardInterrupt


def main(folder):
    shutil.copytree(STORED / "v2/shards", "shards")
    how = {"model": CONV, "val_subjects": "sim02", "checkpoint_every": 2, **DATA}
    neurofm.finetune(**how, out="whole")
    expected = {"losses": pd.read_csv("whole/metrics.csv")["loss"].tolist()}
    expected["tuned"] = neurofm.predict("whole", "shards")["p_left_hand"].tolist()
    with (
        suppress(KeyboardInterrupt),
        mock.patch("neurofm.training.callbacks.publish", stop_after_two),
    ):
        neurofm.finetune(**how, out="unfinished")
    Path("unfinished/finetune.unfinished/.keep").touch()
    config = Path("unfinished/config.yaml")
    config.write_text(config.read_text().replace(f"{Path.cwd()}{os.sep}", ""))

    model = neurofm.pretrain(model=ANYCAP, objective="supervised", steps=9, out="pre", **DATA)
    shutil.copytree(model, "labelled")
    expected["labelled"] = neurofm.predict(model, "shards", calibrate="all")["p_left_hand"].tolist()
    own_loop(2)[0].save_checkpoint("own-loop.ckpt")
    expected["own-loop"] = own_loop(4, "own-loop.ckpt")[1]

    for name in ("unfinished", "labelled"):
        shutil.copytree(name, folder / name)
    shutil.copy("own-loop.ckpt", folder)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(target)
