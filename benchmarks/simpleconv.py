"""A cross-subject fold of `simpleconv`, against braindecode's port in a bare loop.

Both get four real subjects' trials, already at 80 Hz, and the same size, steps, batch and mixup.
Only ours also aligns the sessions, trains the subject head and runs under Lightning.
"""

import argparse
import warnings

import torch
from harness import in_turn, physionet, report
from torch.nn import functional

from tests.reference import braindecode_twin
from tests.support import Fitting, trials_of


def bare_loop(network, X, y, steps, size):
    optimizer = torch.optim.Adam(network.train().parameters(), 1e-3)
    order = torch.cat([torch.randperm(len(y)) for _ in range(1 + steps * size // len(y))])
    for rows in order.split(size)[:steps]:
        share, others = torch.rand(()), rows[torch.randperm(size)]
        logits = network(share * X[rows] + (1 - share) * X[others])
        loss = share * functional.cross_entropy(logits, y[rows])
        loss += (1 - share) * functional.cross_entropy(logits, y[others])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()

    with physionet() as shards:
        trials = trials_of(shards, "left-right-all", "S001", "S002", "S003", "S004")
        fitting = Fitting("simpleconv", trials, {"finetuning.epochs": args.epochs})
        estimator = Fitting("simpleconv", trials, {"finetuning.steps": 2}).fit()
    config = fitting.metadata.model
    X = torch.tensor(estimator.aligned(fitting.X))
    y = torch.tensor(fitting.y)
    with warnings.catch_warnings(action="ignore"):
        port = braindecode_twin(estimator.model, config.network)
    torch.testing.assert_close(
        port.eval()(X[:8]), estimator.model.eval()(X[:8]), rtol=1e-4, atol=1e-5
    )
    size = config.finetuning.batch_size
    steps = -(-args.epochs * len(y) // size)
    seconds = in_turn(
        args.rounds, ours=fitting.fit, port=lambda: bare_loop(port, X, y, steps, size)
    )
    report(
        seconds["port"] / seconds["ours"],
        seconds=seconds["ours"],
        port_seconds=seconds["port"],
        steps=steps,
        threads=torch.get_num_threads(),
    )


if __name__ == "__main__":
    main()
