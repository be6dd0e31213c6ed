"""Each paper-size model's pretraining on one GPU, and Neuro-GPT's step against its literal form.

The data are simulated. A run's figures are medians from its own metrics.csv, after its first steps.
With no GPU, small models take a few steps on the CPU, which shows only that this script works.
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd
import torch
from harness import report
from pretrain_step import compare, matmul_peak

import neurofm
from neurofm.devices import choose_device, device_name, peak_flops

PAPER_SIZE = ("neurogpt", "patch-mae-base", "anycap-base", "bfm-tiny", "fewshot-base")
SMALL = ("neurogpt-tiny", "patch-mae-tiny", "anycap-tiny", "bfm-nano", "fewshot-tiny")
MEASURES = ["samples_per_second", "eeg_hours_per_second", "share_of_peak_flops", "data_wait"]


def measure(model, shards, out, steps, trainer, overrides):
    overrides = {"pretraining.val_every": steps, "pretraining.val_windows": 8, **overrides}
    where = {"data": shards, "out": out / model, "cache": out / "cache"}
    if on_gpu := torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
    try:
        neurofm.pretrain(model=model, **where, steps=steps, trainer=trainer, overrides=overrides)
    except neurofm.InputError as error:  # such as a GPU that is too small
        return {"failed": str(error)}
    rows = pd.read_csv(out / model / "metrics.csv").dropna(subset="samples_per_second")
    figures = rows[len(rows) // 3 :][MEASURES].median().to_dict()
    figures |= {"memory_gb": torch.cuda.max_memory_allocated() / 2**30} if on_gpu else {}
    return {name: float(f"{value:.3g}") for name, value in figures.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, help="By default, 120 on a GPU and 2 on a CPU.")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument(
        "--profile", action="store_true", help="List Neuro-GPT's slowest operators."
    )
    args = parser.parse_args()

    device, trainer = choose_device(), {"compile": args.compile}
    on_gpu, name = device.type == "cuda", device_name(device)
    if not peak_flops(name, half=True):
        trainer["peak_tflops"] = matmul_peak(device, 8192 if on_gpu else 512) / 1e12
    models, steps = PAPER_SIZE if on_gpu else SMALL, args.steps or (120 if on_gpu else 2)
    overrides = {} if on_gpu else {"pretraining.batch_size": 4}
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        files = neurofm.simulate(out=root / "files", n_subjects=3, n_trials=40 if on_gpu else 16)
        shards = neurofm.prepare(files, out=root / "shards")
        for model in models:
            figures = measure(model, shards, root, steps, trainer, overrides)
            print(json.dumps({"model": model, "device": name, **figures}), flush=True)
    ratio, figures = compare(models[0], 4, 5 if on_gpu else 1, device, args.profile)
    report(ratio, device=name, **figures)


if __name__ == "__main__":
    main()
