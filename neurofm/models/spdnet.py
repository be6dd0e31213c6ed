"""SPDNet (Huang and Van Gool 2017) and its batch norm (Brooks et al. 2019), from spd-learn.

BiMap's weights and batch norm's bias are parametrised, so plain Adam keeps them on their manifolds.
"""

from typing import Any, Literal, Self

import torch
from pydantic import Field, PositiveInt
from spd_learn.functional import matrix_exp, matrix_log, matrix_sqrt
from spd_learn.modules import BiMap, LogEig, ReEig, SPDBatchNormMean
from torch import Tensor, nn

from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.models.architecture import Architecture
from neurofm.models.network import Network
from neurofm.signal.trial_info import TrialInfo

_FLOOR = 1e-4  # of an eigenvalue. The input is whitened, so its mean one is 1
_PRIOR = 2  # how many trials the whole batch's mean counts for, in one session's


class SPDNetConfig(Architecture):
    """Covariances, BiMap and ReEig layers, a logarithm and a linear head.

    Attributes:
        covariance: `auto` is `xdawn` for P300 and c-VEP, and otherwise `plain`. With `built-in`
            the network takes signals, and does not recentre their covariances.
        n_filters: XDAWN's, for the last class.
        order, lag: Of the `augmented` covariance.
        widths: Of each BiMap. None is wider than its input.
        batch_norm: `shared` by all, or with a mean for each `subject` or `session`.
    """

    type: Literal["spdnet"]
    covariance: Literal["auto", "plain", "xdawn", "augmented", "built-in"] = "auto"
    n_filters: PositiveInt = 4
    order: PositiveInt = 3
    lag: PositiveInt = 2
    widths: tuple[PositiveInt, ...] = Field((32, 24, 16), min_length=1)
    batch_norm: Literal["shared", "subject", "session"] | None = None

    def front_end(self, info: TrialInfo) -> dict[str, dict[str, Any]]:
        if self.covariance == "built-in":
            return {}
        plain = {"estimator": "ledoit-wolf"}
        if self.covariance == "augmented":
            return {"covariance": {**plain, "order": self.order, "lag": self.lag}}
        evoked = self.covariance == "auto" and info.paradigm in ("p300", "cvep")
        if self.covariance == "xdawn" or evoked:
            xdawn = {"n_filters": self.n_filters, "templates": True, "last_class": True}
            return {"xdawn": xdawn, "covariance": plain}
        return {"covariance": plain}

    def standalone(self) -> Self:
        return self.replace(covariance="built-in")

    def classifier(self, info: TrialInfo, strategy: Strategy) -> "SPDNet":
        steps = self.front_end(info)
        n_rows = 2 * min(self.n_filters, info.n_chans) if "xdawn" in steps else info.n_chans
        return SPDNet(self, n_rows * steps.get("covariance", {}).get("order", 1), len(info.classes))


class SPDNet(Network):
    """The network. It maps covariances (batch, size, size) to logits."""

    def __init__(self, config: SPDNetConfig, size: int, n_outputs: int) -> None:
        super().__init__()
        self.takes_signals, self.layers = config.covariance == "built-in", nn.ModuleList()
        for width in config.widths:
            self.layers.append(Layer(size, size := min(size, width), config.batch_norm))
        self.logarithm = LogEig()
        self.head = nn.Linear(size * (size + 1) // 2, n_outputs)

    def tokens(self, batch: EEGBatch) -> Tensor:
        return self.own_embedding(batch)[:, None]

    def own_embedding(self, batch: EEGBatch) -> Tensor:
        known = [each for each in (batch.subject, batch.session) if each is not None]
        origins = torch.stack(known, dim=1) if len(known) == 2 else None
        with torch.autocast(batch.signal.device.type, enabled=False):  # `eigh` needs 32 bits
            x = batch.signal.to(next(self.head.parameters()).dtype)
            if self.takes_signals:
                x = x - x.mean(2, keepdim=True)
                x = x @ x.mT / (x.square().mean((1, 2), keepdim=True) * x.shape[2] + 1e-30)
            for layer in self.layers:
                x = layer(x, origins)
            return self.logarithm(x)


class Layer(nn.Module):
    def __init__(self, n_in: int, n_out: int, batch_norm: str | None) -> None:
        super().__init__()
        self.bimap, self.rectify = BiMap(n_in, n_out), ReEig(_FLOOR)
        self.norm = BatchNorm(n_out, batch_norm) if batch_norm else None

    def forward(self, x: Tensor, origins: Tensor | None) -> Tensor:
        x = self.rectify(self.bimap((x + x.mT) / 2))
        return self.norm(x, origins) if self.norm else x


class BatchNorm(SPDBatchNormMean):
    """SPD batch norm that can centre each subject or session on its own log-Euclidean mean.

    The running mean is always the whole batch's, until the network adapts to a session.
    """

    def __init__(self, size: int, by: str) -> None:
        super().__init__(size)
        self.column = {"subject": 0, "session": 1}.get(by)

    def forward(self, x: Tensor, origins: Tensor | None = None) -> Tensor:
        shared = super().forward(x)
        if self.column is None or origins is None or not self.training:
            return shared
        group = origins[:, self.column]
        weights = (group[:, None] == group).to(x.dtype) + _PRIOR / len(x)
        means = torch.tensordot(
            weights / weights.sum(1, keepdim=True), matrix_log.apply(x.detach()), 1
        )
        transport = matrix_sqrt.apply(self.bias) @ matrix_exp.apply(-means / 2)
        return transport @ x @ transport.mT
