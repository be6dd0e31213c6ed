"""One trial through exported SimpleConv, against braindecode's port in PyTorch, on one thread.

Both get a real trial at 80 Hz. Only ours also aligns it and takes the softmax. Then a recording is
played live over LSL on loopback, and each probability is timed from the push of its last sample.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import onnxruntime
import psutil
import torch
from harness import DATA, in_turn, physionet, report

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.estimators.factory import load_estimator
from tests.player import Player
from tests.reference import braindecode_twin
from tests.support import Fitting, trials_of

CHUNK = 8  # samples at 160 Hz, or 50 ms


def stream_figures(model, seconds):
    """Milliseconds at the signal's own pace. Then 20 minutes are played at once, for the memory."""
    raw = mne.io.read_raw_edf(DATA / "eegmmidb/S002/S002R04.edf", verbose="error")
    samples, delays = raw.get_data(units="uV"), []
    n_live = round(seconds * 160 / CHUNK) * CHUNK
    total = (n_live + 10 * 19_200) / 160
    player = Player(model, raw.ch_names, 160, step=0.05, calibrate=0, seconds=total - 1e-6).start()
    for at in range(0, n_live, CHUNK):
        began = time.perf_counter()
        player.play(samples[:, at : at + CHUNK], CHUNK)
        if at >= 480:
            player.take(1)
            delays.append(1e3 * (time.perf_counter() - began))
        time.sleep(max(0, began + CHUNK / 160 - time.perf_counter()))
    memory = []
    for _ in range(10):
        player.play(samples[:, :19_200], 160)
        player.take(19_200 // CHUNK)
        memory.append(psutil.Process().memory_info().rss / 2**20)
    player.task.result(20)
    median, worst = np.percentile(delays, [50, 99])
    return {
        "stream_median_ms": median,
        "stream_p99_ms": worst,
        "mb_after_4_minutes": memory[1],
        "mb_after_20_minutes": memory[-1],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="simpleconv")
    parser.add_argument(
        "--seconds", type=float, default=30, help="of live streaming; 0 leaves it out"
    )
    args = parser.parse_args()

    with physionet() as shards, tempfile.TemporaryDirectory() as scratch:
        run = neurofm.finetune(
            model=args.model, data=shards, task="left-right", subjects="S001", steps=20, out=scratch
        )
        trial = Fitting(args.model, trials_of(shards, "left-right", "S002")).X[:1]
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        torch.set_num_threads(1)
        session = onnxruntime.InferenceSession(
            neurofm.export(run, out=Path(scratch, "m.onnx")), options
        )
        estimator = load_estimator(load_checkpoint(run))
        with warnings.catch_warnings(action="ignore"):
            port = braindecode_twin(estimator.model, estimator.metadata.model.network).eval()
        aligned = torch.tensor(estimator.aligned(trial))
        with torch.inference_mode():
            np.testing.assert_allclose(
                session.run(None, {"trials": trial})[0], port(aligned).softmax(1), atol=1e-5
            )
            seconds = in_turn(
                2000, ours=lambda: session.run(None, {"trials": trial}), port=lambda: port(aligned)
            )
        live = stream_figures(run, args.seconds) if args.seconds else {}
    report(
        seconds["port"] / seconds["ours"],
        ms=1e3 * seconds["ours"],
        port_ms=1e3 * seconds["port"],
        **live,
    )


if __name__ == "__main__":
    main()
