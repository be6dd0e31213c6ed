"""Writes small samples of every stored format, from simulated data: `python make.py FOLDER`."""

import json
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import neurofm
from neurofm.files import publish

RECIPE = {
    "base": "neurogpt",
    "channels": ["C3", "Cz", "C4"],
    "band": [1, 40],
    "notch": False,
    "sfreq": 100,
}
GPT = {
    "base": "neurogpt-tiny",
    "recipe": RECIPE,
    "network": {
        "n_chunks": 2,
        "encoder_width": 4,
        "encoder_layers": 1,
        "kernel_samples": 5,
        "gpt_width": 4,
        "gpt_layers": 1,
        "gpt_positions": 4,
        "head_widths": [4],
    },
    "pretraining": {"steps": 4, "batch_size": 2},
    "finetuning": {"steps": 2},
}
BFM = {
    "base": "bfm-nano",
    "network": {
        "width": 8,
        "ff_width": 8,
        "layers": 1,
        "decoder_layers": 1,
        "heads": 1,
        "n_tokens": 32,
    },
    "pretraining": {"steps": 2, "batch_size": 2},
}
FITTED = {
    "ts-svm": {"base": "ts-svm", "alignment": {"method": "euclidean"}},
    "fbcsp-lda": "fbcsp-lda",
    "simpleconv": {"base": "simpleconv", "network": {"width": 4}, "finetuning": {"steps": 2}},
    "spdbnnet": {"base": "spdbnnet", "finetuning": {"steps": 2}},
    "neurogpt": GPT,
}


def publish_and_stop(draft, path):
    publish(draft, path)
    raise KeyboardInterrupt


def main(folder, scratch):
    files = neurofm.simulate(out=scratch / "simulated", n_subjects=2, n_sessions=1, n_trials=4)
    header, *rows = (files / "manifest.csv").read_text().splitlines()
    (files / "manifest.csv").write_text(
        "\n".join([f"{header},channels", *(f"{row},C3 Cz C4" for row in rows)])
    )
    shards = neurofm.prepare(files, out=folder / "shards")
    common, expected = {"data": shards, "task": "left-right"}, {}
    for name, model in FITTED.items():
        saved = shutil.copytree(
            neurofm.finetune(model=model, out=scratch / name, **common), folder / "models" / name
        )
        expected[name] = neurofm.predict(saved, shards)["p_left_hand"].tolist()
    bfm = shutil.copytree(
        neurofm.pretrain(model=BFM, data=shards, out=scratch / "bfm"), folder / "models/bfm"
    )
    expected["bfm"] = neurofm.embed(bfm, shards, window=1, step=10)["e0"].tolist()
    with (
        suppress(KeyboardInterrupt),
        mock.patch("neurofm.training.callbacks.publish", publish_and_stop),
    ):
        neurofm.pretrain(model=GPT, data=shards, checkpoint_every=2, out=folder / "unfinished")
    (folder / "unfinished/pretrain.unfinished/.keep").touch()
    expected["results"] = neurofm.benchmark(models="mdm,ts-svm", out=folder / "results", **common)[
        "score"
    ].tolist()
    (folder / "results/report.html").unlink()
    for path in folder.glob("*/config.yaml"):
        path.write_text(path.read_text().replace(f"{folder}{os.sep}", ""))
    for path in folder.rglob("*.lock"):
        path.unlink()
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).resolve(), Path(scratch))
