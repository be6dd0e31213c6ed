"""An optimiser step of Neuro-GPT at the paper's size, against the paper's literal form.

Both take the same batch, weights, dropout rates, gradient clipping and fused AdamW.
"""

import argparse
from functools import partial

import torch
from harness import in_turn, report
from torch.utils.flop_counter import FlopCounterMode

import neurofm
from tests.literal import literal_forward, literal_loss


def activation_bytes(network, loss_of):
    """The size of all that autograd keeps for the backward pass, apart from the weights."""
    weights = {weight.untyped_storage().data_ptr() for weight in network.parameters()}
    kept = {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss_of()
    return sum(size for pointer, size in kept.items() if pointer not in weights)


def finished(function, device):
    """A GPU returns before it has done the work."""
    return lambda: (function(), device.type == "cuda" and torch.cuda.synchronize())


def matmul_peak(device, size=2048):
    """The best rate of a large product, in FLOP/s: in float32, or on a GPU in float16."""
    dtype = torch.float16 if device.type == "cuda" else torch.float32
    a, b, out = torch.randn(3, size, size, dtype=dtype, device=device)
    product = finished(lambda: torch.mm(a, b, out=out), device)
    return 2 * size**3 / min(in_turn(1, mm=product)["mm"] for _ in range(10))


def compare(model, batch_size, rounds, device, profiled):
    """The literal form's time over ours, and the other figures. Both are in float32."""
    backbone = neurofm.create_model(model)
    config, network = backbone.metadata.model, backbone.module
    module = neurofm.PretrainModule("next-token", backbone).to(device)
    optimizer = module.configure_optimizers()["optimizer"]
    length = config.network.window_samples(config.network.n_chunks)
    batch = neurofm.EEGBatch.of(torch.randn(batch_size, 22, length)).to(device)
    losses = {
        "ours": lambda: module.training_step(batch, 0)["loss"],
        "literal": lambda: literal_loss(literal_forward(network, batch.signal, batch.lengths)),
    }

    def step(loss_of):
        optimizer.zero_grad()
        loss_of().backward()
        module.configure_gradient_clipping(optimizer)
        optimizer.step()

    with torch.no_grad():
        network.eval().encoder.norm.train()  # no dropout, but the statistics of training
        network.encoder.convolution.train()
        torch.testing.assert_close(
            losses["ours"](),
            losses["literal"](),
            rtol=1e-4 if device.type == "cpu" else 5e-3,
            atol=0,
        )
    network.train()
    memory = {name: activation_bytes(network, loss_of) for name, loss_of in losses.items()}
    with FlopCounterMode(display=False) as counter:
        step(losses["ours"])  # this also makes the optimiser's state
    steps = {name: finished(partial(step, each), device) for name, each in losses.items()}
    steps["literal"]()  # so that both are warm
    seconds = in_turn(rounds, **steps)
    if profiled:
        with torch.profiler.profile() as profile:
            step(losses["ours"])
        spent = f"self_{device.type}_time_total"
        print(profile.key_averages().table(sort_by=spent, row_limit=12))

    return seconds["literal"] / seconds["ours"], {
        "seconds": seconds["ours"],
        "literal_seconds": seconds["literal"],
        "activation_mb": memory["ours"] / 2**20,
        "literal_activation_mb": memory["literal"] / 2**20,
        "memory_share": memory["ours"] / memory["literal"],
        "step_gflop": counter.get_total_flops() / 1e9,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="neurogpt")
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--profile", action="store_true", help="also list our slowest operators")
    args = parser.parse_args()

    cpu = torch.device("cpu")
    ratio, figures = compare(args.model, args.batch, args.rounds, cpu, args.profile)
    peak = matmul_peak(cpu) / 1e9
    share = figures["step_gflop"] / figures["seconds"] / peak
    threads = torch.get_num_threads()
    report(ratio, **figures, matmul_peak_gflops=peak, share_of_peak=share, threads=threads)


if __name__ == "__main__":
    main()
