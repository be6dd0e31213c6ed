"""A network as a decoder's core. `neurofm.training` adds the fitting."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from pyriemann.geometry.base import invsqrtm
from torch import Tensor

from neurofm.baselines.pipeline import Pipeline, within
from neurofm.data.order import key
from neurofm.decoders.building import build_classifier
from neurofm.decoders.config import NetworkConfig
from neurofm.decoders.weights import get_weights, set_weights
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.context import Context, Origins
from neurofm.signal.geometry import chart_at_mean

CLASSICAL_HEADS: dict[str, dict[str, dict[str, Any]]] = {
    "frozen-lr": {"standardise": {}, "logistic": {}},
    "frozen-svm": {"standardise": {}, "svm": {"C": [0.5, 1, 1.5], "kernel": ["rbf", "linear"]}},
    "frozen-ts": {"covariance": {}, "tangent": {}, "logistic": {}},
}
_MOST_VALUES = 2**22  # of the input, in one batch that batch norm adapts to
_MOST_MATRICES = 4096


class NetworkCore:
    """A network, with any classical steps on either side of it.

    Attributes:
        before: For an SPD network, the steps that make its covariances, which `whitener` recentres.
        after: For a frozen network, the classical head that takes the place of its own.
    """

    def __init__(self, config: NetworkConfig, context: Context) -> None:
        self.config, self.context = config, context
        before = config.network.front_end(context)
        after = CLASSICAL_HEADS.get(config.finetuning.strategy)
        self.before = Pipeline(before, context) if before else None
        self.after = Pipeline(after, context) if after else None
        self.whitener = np.eye(0)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(key(context.seed, "weights"))
            self.network = build_classifier(config, context)

    @property
    def search(self) -> list[tuple[dict[str, Any], float]]:
        return self.after.search if self.after else []

    @property
    def chosen(self) -> dict[str, Any]:
        return self.after.chosen if self.after else {}

    def fit(self, X: Any, y: Array, origins: Origins) -> None:
        raise NotImplementedError

    def tune(self, X: Any, y: Array, origins: Origins) -> None:
        raise NotImplementedError

    def adapt(self, X: Any) -> None:
        if self.before and self.config.alignment.covariances:
            self.whitener = whitener(self.before.scores(X))
        if self.config.alignment.batch_norm and not self.after:
            X = self.inputs(X)
            n_batches = min(
                -(-len(X) * int(np.prod(X.shape[1:])) // _MOST_VALUES), max(1, len(X) // 2)
            )
            self.network.adapt([self._tensor(X[at::n_batches]) for at in range(min(n_batches, 16))])

    def scores(self, X: Any) -> Array:
        if self.after:
            return self.after.scores(self.features(self.inputs(X)))
        return self._run(self.network, self.inputs(X))

    def embed(self, X: Any) -> Array:
        return self._run(self.network.embed, self.inputs(X))

    def inputs(self, X: Any) -> Any:
        """What the network itself takes."""
        return self.whitener @ self.before.scores(X) @ self.whitener if self.before else X

    def features(self, inputs: Any) -> Array:
        """What a classical head takes: embeddings, or the tokens as (trial, width, token)."""
        if self.config.finetuning.strategy != "frozen-ts":
            return self._run(self.network.embed, inputs)
        if (tokens := self._run(self.network.tokens, inputs)).shape[1] < 2:
            raise InputError(f"{self.config.name} gives one token, which has no covariance.")
        return tokens.mT

    def arrays(self) -> dict[str, Array]:
        return get_weights(self.network) | self.side_arrays()

    def side_arrays(self) -> dict[str, Array]:
        """All but the network's own weights."""
        steps = {
            f"{name}.{k}": each for name, part in self._parts() for k, each in part.arrays().items()
        }
        return steps | ({"whitener": self.whitener} if self.before else {})

    def restore(self, arrays: Mapping[str, Array]) -> None:
        set_weights(self.network, arrays)
        for name, part in self._parts():
            part.restore(within(arrays, name))
        self.whitener = arrays["whitener"] if self.before else self.whitener

    def _parts(self) -> Iterator[tuple[str, Pipeline]]:
        yield from [("before", self.before)] if self.before else []
        yield from [("after", self.after)] if self.after else []

    @torch.no_grad()
    def _run(self, function: Callable[[Tensor], Tensor], X: Any) -> Array:
        self.network.eval()
        size = self.config.finetuning.batch_size
        outputs = (function(self._tensor(X[at : at + size])) for at in range(0, len(X), size))
        return np.concatenate([each.cpu().numpy() for each in outputs], dtype=float)

    def _tensor(self, X: Any) -> Tensor:
        device = "cuda" if torch.cuda.is_available() else "cpu"
        if next(self.network.parameters()).device.type != device:
            self.network.to(device)
        return torch.tensor(np.asarray(X), dtype=torch.float32, device=device)


def whitener(covariances: Array) -> Array:
    """It takes their Riemannian mean to the identity."""
    return invsqrtm(chart_at_mean(covariances[:: 1 + len(covariances) // _MOST_MATRICES]).point)
