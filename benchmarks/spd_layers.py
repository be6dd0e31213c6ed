"""A step of the SPD networks with our matrix functions, against the same with spd-learn's.

It also counts the reads of a tensor's value, each of which would wait for a GPU.
"""

import argparse
from contextlib import ExitStack
from functools import partial
from unittest import mock

import torch
from harness import in_turn, report
from spd_learn import functional

from neurofm.checkpoints.spec import load_spec
from neurofm.data.batch import EEGBatch
from neurofm.models.networks import spdnet

HOST_READS = ("aten::_local_scalar_dense", "aten::nonzero")


def their_power(x, exponent):
    if exponent < 0:
        return functional.matrix_inv_sqrt.apply(x)
    return functional.matrix_power.apply(x, exponent)


def their_layer(layer, x, others):
    x = layer.rectify(layer.bimap((x + x.mT) / 2))
    return layer.norm(x, others) if layer.norm else x


def steps(network, covariances, count, *, theirs):
    """The first layer's gradient, after so many passes forward and back."""
    with ExitStack() as patches:
        if theirs:
            maps = {"_exp": functional.matrix_exp.apply, "_log": functional.matrix_log.apply}
            patches.enter_context(mock.patch.multiple(spdnet, _power=their_power, **maps))
            patches.enter_context(mock.patch.object(spdnet.Layer, "forward", their_layer))
        for _ in range(count):
            network.zero_grad()
            network(covariances).square().sum().backward()
    return next(network.parameters()).grad.clone()


def host_reads(step):
    with torch.profiler.profile() as profile:
        step()
    return sum(each.count for each in profile.key_averages() if each.key in HOST_READS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="spdbnnet")
    parser.add_argument("--channels", type=int, default=32)
    args = parser.parse_args()
    torch.manual_seed(0)
    network = spdnet.SPDNet(load_spec(args.model).config.network, args.channels).train()
    signal = torch.randn(64, args.channels, 99)
    run = partial(steps, network, EEGBatch.of(signal @ signal.mT / 99))
    ours, theirs = partial(run, theirs=False), partial(run, theirs=True)
    torch.testing.assert_close(ours(1), theirs(1), atol=1e-2, rtol=1e-2)
    seconds = in_turn(9, ours=partial(ours, 10), theirs=partial(theirs, 10))
    report(
        seconds["theirs"] / seconds["ours"],
        host_reads=host_reads(partial(ours, 1)),
        their_host_reads=host_reads(partial(theirs, 1)),
    )


if __name__ == "__main__":
    main()
