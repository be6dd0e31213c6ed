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


def matmul_peak(size=2048):
    """The best rate of a large float32 product, in FLOP/s."""
    a, b, out = torch.randn(3, size, size)
    best = min(in_turn(1, mm=lambda: torch.mm(a, b, out=out))["mm"] for _ in range(10))
    return 2 * size**3 / best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="neurogpt")
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--profile", action="store_true", help="also list our slowest operators")
    args = parser.parse_args()

    backbone = neurofm.create_model(args.model)
    config, network = backbone.metadata.model, backbone.module
    module = neurofm.PretrainModule("next-token", backbone)
    optimizer = module.configure_optimizers()["optimizer"]
    length = config.network.window_samples(config.network.n_chunks)
    batch = neurofm.EEGBatch.of(torch.randn(args.batch, 22, length))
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
        torch.testing.assert_close(losses["ours"](), losses["literal"](), rtol=1e-4, atol=0)
    network.train()
    memory = {name: activation_bytes(network, loss_of) for name, loss_of in losses.items()}
    with FlopCounterMode(display=False) as counter:
        step(losses["ours"])  # this also makes the optimiser's state
    seconds = in_turn(args.rounds, **{name: partial(step, each) for name, each in losses.items()})
    if args.profile:
        with torch.profiler.profile() as profile:
            step(losses["ours"])
        print(profile.key_averages().table(sort_by="self_cpu_time_total", row_limit=12))

    peak = matmul_peak()
    report(
        seconds["literal"] / seconds["ours"],
        seconds=seconds["ours"],
        literal_seconds=seconds["literal"],
        activation_mb=memory["ours"] / 2**20,
        literal_activation_mb=memory["literal"] / 2**20,
        memory_share=memory["ours"] / memory["literal"],
        step_gflop=counter.get_total_flops() / 1e9,
        matmul_peak_gflops=peak / 1e9,
        share_of_peak=counter.get_total_flops() / seconds["ours"] / peak,
        threads=torch.get_num_threads(),
    )


if __name__ == "__main__":
    main()
