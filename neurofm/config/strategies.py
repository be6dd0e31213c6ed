"""Fine-tuning strategies, as a table: what trains, at what rate, and for how long."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

Pooling = Literal["mean", "flatten", "attention"]


class Stage(NamedTuple):
    """A stretch of fine-tuning, with its own warm-up and decay.

    Attributes:
        trains: The `head` alone, `all` of the network, or low-rank `adapters` and the head.
        share: Of the steps.
        rate: As a share of the learning rate.
    """

    trains: Literal["head", "all", "adapters"]
    share: float = 1.0
    rate: float = 1.0


@dataclass(frozen=True)
class Strategy:
    """A way to get a classifier from a network.

    Attributes:
        stages: What trains by gradient steps, in order. It may be nothing.
        head: The network's `own`, one `linear` layer, a classical `pipeline` on the frozen
            network, the one that a checkpoint has `saved`, or the `decoder` that the network gives.
        pipeline: That pipeline's steps. By default, those of `finetuning.head`.
        with_gpt: Keep Neuro-GPT's GPT, and put the head on its CLS token.
    """

    stages: tuple[Stage, ...] = ()
    head: Literal["own", "linear", "pipeline", "saved", "decoder"] = "own"
    pipeline: Mapping[str, Any] | None = None
    with_gpt: bool = False

    @property
    def trains_body(self) -> bool:
        return any(stage.trains == "all" for stage in self.stages)


_SVM = {"C": [0.5, 1, 1.5], "kernel": ["rbf", "linear"]}
STRATEGIES = {
    "encoder": Strategy((Stage("all"),)),
    "encoder-gpt": Strategy((Stage("all"),), with_gpt=True),
    "linear": Strategy((Stage("head"),)),
    "probe": Strategy((Stage("head"),), "linear"),
    "probe-tune": Strategy((Stage("head", 0.3), Stage("all", 0.7, rate=0.3)), "linear"),
    "lora": Strategy((Stage("adapters"),)),
    "one-pass": Strategy(head="decoder"),
    "zero-shot": Strategy(head="saved"),
    "frozen": Strategy(head="pipeline"),
    "frozen-lr": Strategy(head="pipeline", pipeline={"standardise": {}, "logistic": {}}),
    "frozen-svm": Strategy(head="pipeline", pipeline={"standardise": {}, "svm": _SVM}),
    "frozen-ts": Strategy(
        head="pipeline", pipeline={"covariance": {}, "tangent": {}, "logistic": {}}
    ),
}
