"""20 paths of 64 steps from 512 samples of real EEG, against `ChronosPipeline.predict`.

Both have `bfm-tiny`'s size, the same random weights, and our default, that any token may be drawn.
`--top-k 50` gives both Chronos's default. Memory is the rise of the peak in a fresh process.
"""

import argparse
import multiprocessing
import tempfile
from functools import partial
from pathlib import Path

import mne
import torch
from chronos import ChronosPipeline
from harness import DATA, in_turn, report

from neurofm.checkpoints.spec import load_spec
from neurofm.studies.forecasting.forecasters import load_network
from neurofm.studies.forecasting.sampler import Sampler


def ours(folder, top_k):
    network = load_network(load_spec(folder, {"network.top_k": top_k}))
    return lambda contexts: Sampler(network).sample(contexts, 64)


def chronos(folder, top_k, n_paths=20):
    return partial(
        ChronosPipeline.from_pretrained(folder).predict,
        prediction_length=64,
        num_samples=n_paths,
        top_k=top_k or 0,  # transformers then skips the filter
    )


def peak_rise_mb(make, folder, top_k, contexts):
    sample = make(folder, top_k)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    before = peak_mb()
    sample(contexts)
    return peak_mb() - before


def peak_mb():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=8)
    parser.add_argument("--top-k", type=int)
    parser.add_argument("--profile", action="store_true", help="also list our slowest operators")
    args = parser.parse_args()

    raw = mne.io.read_raw_edf(DATA / "eegmat/Subject00_1.edf", verbose="error")
    contexts = torch.tensor(raw.get_data(units="uV", stop=512)[: args.series]).float()
    network = load_spec("bfm-tiny").config.network.backbone(1, 0)
    network.t5.config.chronos_config = network.config.chronos()
    with torch.no_grad():
        network.t5.shared.weight *= 0.02  # or else every path would repeat its first token
    with tempfile.TemporaryDirectory() as folder:
        network.t5.save_pretrained(folder)
        assert torch.equal(
            ours(folder, 1)(contexts[:2])[:, :1], chronos(folder, 1, 1)(contexts[:2])
        )
        runs = {
            make.__name__: partial(make(folder, args.top_k), contexts) for make in (ours, chronos)
        }
        seconds = in_turn(3, **runs)
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            memory = pool.starmap(
                peak_rise_mb, [(make, folder, args.top_k, contexts) for make in (ours, chronos)], 1
            )
    if args.profile:
        with torch.profiler.profile() as profile:
            runs["ours"]()
        print(profile.key_averages().table(sort_by="self_cpu_time_total", row_limit=10))
    report(
        seconds["chronos"] / seconds["ours"],
        seconds=seconds["ours"],
        chronos_seconds=seconds["chronos"],
        memory_mb=memory[0],
        chronos_memory_mb=memory[1],
        threads=torch.get_num_threads(),
    )


if __name__ == "__main__":
    main()
