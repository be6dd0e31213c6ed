"""Each paper-size model's pretraining on one GPU, and Neuro-GPT's step against its literal form.

The data are simulated: noise on a cap of 64 channels. A run's figures are medians from its own
metrics.csv, after its first steps. With no GPU, small models take a few steps on the CPU, which
shows only that this script works.
"""

import argparse
import json
import tempfile
from pathlib import Path

import lightning
import pandas as pd
import torch
from harness import report
from pretrain_step import compare, matmul_peak

import neurofm
from neurofm.devices import choose_device, device_name, peak_flops
from neurofm.signal.electrodes import montage_positions
from tests.support import noise, recording, store_of

# Each with a batch for one large GPU.
PAPER_SIZE = {
    "neurogpt": 256,
    "patch-mae-base": 128,
    "fewshot-base": 128,
    "anycap-base": 256,
    "bfm-tiny": 256,
}
SMALL = {"neurogpt-tiny": 2, "patch-mae-tiny": 2}
MEASURES = ["samples_per_second", "eeg_hours_per_second", "share_of_peak_flops", "data_wait"]
SFREQ, N_PEOPLE, N_PROFILED = 200, 3, 3


class Profile(lightning.Callback):
    """Writes a table of some steps' slowest operators, and a trace for ui.perfetto.dev."""

    def __init__(self, stem, first, last):
        self.stem, self.first, self.last = stem, first, last

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.first:
            self.profile = torch.profiler.profile()
            self.profile.start()

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == self.last:
            self.profile.stop()
            spent = f"self_{module.device.type}_time_total"
            table = self.profile.key_averages().table(sort_by=spent, row_limit=25)
            Path(f"{self.stem}.txt").write_text(table)
            self.profile.export_chrome_trace(f"{self.stem}.json.gz")


def simulated_shards(folder, seconds):
    cap = tuple(montage_positions("biosemi64"))
    people = (
        recording(noise(len(cap), SFREQ * seconds, int(n)), SFREQ, channels=cap, subject=n, path=n)
        for n in map(str, range(N_PEOPLE))
    )
    store_of(folder, *people)
    return folder


def measure(model, batch_size, shards, steps, trainer, profiles):
    overrides = {"pretraining.batch_size": batch_size, "pretraining.val_every": steps}
    overrides |= {"pretraining.val_windows": 2}
    run = shards.with_name(model)
    last = max(1, steps // 6)  # the profiled steps are slow, and are not among those that count
    profile = [Profile(profiles / model, max(1, last + 1 - N_PROFILED), last)] if profiles else []
    if on_gpu := torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
    try:
        neurofm.pretrain(
            model=model,
            data=shards,
            out=run,
            cache=shards.with_name("cache"),
            steps=steps,
            trainer=trainer,
            overrides=overrides,
            callbacks=profile,
        )
    except neurofm.InputError as error:  # such as a GPU that is too small
        return {"failed": str(error)}
    rows = pd.read_csv(run / "metrics.csv").dropna(subset="samples_per_second")
    figures = rows[len(rows) // 3 :][MEASURES].median().to_dict()
    figures |= {"memory_gb": torch.cuda.max_memory_allocated() / 2**30} if on_gpu else {}
    return {name: float(f"{value:.3g}") for name, value in figures.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, help="By default, 60 on a GPU and 2 on a CPU.")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--profiles", type=Path, help="A folder for each model's profile.")
    args = parser.parse_args()

    device, trainer = choose_device(), {"compile": args.compile}
    on_gpu, name = device.type == "cuda", device_name(device)
    if not peak_flops(name, half=True):
        trainer["peak_tflops"] = matmul_peak(device, 8192 if on_gpu else 512) / 1e12
    models, steps = PAPER_SIZE if on_gpu else SMALL, args.steps or (60 if on_gpu else 2)
    if args.profiles:
        args.profiles.mkdir(parents=True, exist_ok=True)
    n_failed = 0
    with tempfile.TemporaryDirectory() as scratch:
        shards = simulated_shards(Path(scratch, "shards"), 600 if on_gpu else 40)
        for model, size in models.items():
            figures = measure(model, size, shards, steps, trainer, args.profiles)
            facts = {"model": model, "device": name, "batch_size": size}
            print(json.dumps(facts | figures), flush=True)
            n_failed += "failed" in figures
    ratio, figures = compare(next(iter(models)), 4, 5 if on_gpu else 1, device, profiled=False)
    report(ratio, device=name, **figures)
    return int(n_failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
