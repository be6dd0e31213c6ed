"""SPDNet (Huang and Van Gool 2017) and its batch norm (Brooks et al. 2019), from spd-learn.

BiMap's weights and batch norm's bias are parametrised, so plain Adam keeps them on their manifolds.
The layers keep spd-learn's weights. Their functions of eigenvalues are ours, since spd-learn's read
tensors on the host several times a layer. On a GPU, `eigh` itself still waits once for its status.
"""

from collections.abc import Callable
from typing import Any, Literal, Self

import torch
from pydantic import Field, PositiveInt
from spd_learn.functional import get_epsilon
from spd_learn.modules import BiMap, LogEig, ReEig, SPDBatchNormMean
from torch import Tensor, nn

from neurofm.config.strategies import Strategy
from neurofm.data.batch import EEGBatch
from neurofm.devices import full_precision
from neurofm.models.architecture import NETWORKS, Architecture
from neurofm.signal.paradigms import EVOKED
from neurofm.signal.trial_info import TrialInfo

_FLOOR = 1e-4  # of an eigenvalue. The input is whitened, so its mean one is 1
_PRIOR = 2  # how many trials the whole batch's mean counts for, in one session's


@NETWORKS.register("spdnet")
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
        evoked = self.covariance == "auto" and info.paradigm in EVOKED
        if self.covariance == "xdawn" or evoked:
            xdawn = {"n_filters": self.n_filters, "templates": True, "last_class": True}
            return {"xdawn": xdawn, "covariance": plain}
        return {"covariance": plain}

    def standalone(self) -> Self:
        return self.replace(covariance="built-in")

    def backbone_for(self, info: TrialInfo, strategy: Strategy) -> nn.Module:
        steps = self.front_end(info)
        n_rows = 2 * min(self.n_filters, info.n_chans) if "xdawn" in steps else info.n_chans
        return SPDNet(self, n_rows * steps.get("covariance", {}).get("order", 1))

    def head(self, backbone: "SPDNet", info: TrialInfo) -> nn.Module:
        return nn.Linear(backbone.width, len(info.classes))


class SPDNet(nn.Module):
    """The network. It maps covariances (batch, size, size) to one token, their logarithm."""

    def __init__(self, config: SPDNetConfig, size: int) -> None:
        super().__init__()
        self.takes_signals, self.layers = config.covariance == "built-in", nn.ModuleList()
        for width in config.widths:
            self.layers.append(Layer(size, min(size, width), config.batch_norm))
            size = min(size, width)
        self.logarithm = LogEig()  # saved models hold its buffer
        self.width = size * (size + 1) // 2

    def forward(self, batch: EEGBatch) -> Tensor:
        known = [each for each in (batch.subject, batch.session) if each is not None]
        origins = torch.stack(known, dim=1) if len(known) == 2 else None
        with full_precision(batch.signal.device):
            x = batch.signal.to(next(self.parameters()).dtype)
            if self.takes_signals:
                x = x - x.mean(2, keepdim=True)
                x = x @ x.mT / (x.square().mean((1, 2), keepdim=True) * x.shape[2] + 1e-30)
            for layer in self.layers:
                x = layer(x, origins)
            rows, columns = torch.triu_indices(*x.shape[1:], device=x.device)
            weights = 1 + (2**0.5 - 1) * (rows != columns).to(x.dtype)  # these stand for two
            return (_log(x)[:, rows, columns] * weights)[:, None]


class Layer(nn.Module):
    def __init__(self, n_in: int, n_out: int, batch_norm: str | None) -> None:
        super().__init__()
        self.bimap, self.rectify = BiMap(n_in, n_out), ReEig(_FLOOR)
        self.norm = BatchNorm(n_out, batch_norm) if batch_norm else None

    def forward(self, x: Tensor, origins: Tensor | None) -> Tensor:
        x = _Spectral.apply(self.bimap((x + x.mT) / 2), lambda values: values.clamp(min=_FLOOR))
        return self.norm(x, origins) if self.norm else x


class BatchNorm(SPDBatchNormMean):
    """SPD batch norm that can centre each subject or session on its own log-Euclidean mean.

    The running mean is always the whole batch's, until the network adapts to a session.
    """

    running_mean: Tensor

    def __init__(self, size: int, by: str) -> None:
        super().__init__(size)
        self.column = {"subject": 0, "session": 1}.get(by)

    def forward(self, x: Tensor, origins: Tensor | None = None) -> Tensor:
        mean = self._batch_mean(x.detach()) if self.training else self.running_mean
        if self.column is None or origins is None or not self.training:
            return self._transported(x, _power(mean, -0.5))
        group = origins[:, self.column]
        weights = (group[:, None] == group).to(x.dtype) + _PRIOR / len(x)
        means = torch.tensordot(weights / weights.sum(1, keepdim=True), _log(x.detach()), 1)
        return self._transported(x, _exp(-means / 2))

    def _batch_mean(self, x: Tensor) -> Tensor:
        """One Karcher step from the arithmetic mean. The running mean moves towards it."""
        mean = _around(x.mean(0, keepdim=True), x, lambda y: _exp(_log(y).mean(0, keepdim=True)))
        self.running_mean = _around(self.running_mean, mean, lambda y: _power(y, self.momentum))
        return mean

    def _transported(self, x: Tensor, whitener: Tensor) -> Tensor:
        log_bias = self.parametrizations["bias"].original
        transport = _exp((log_bias + log_bias.mT) / 4) @ whitener
        return transport @ x @ transport.mT


class _Spectral(torch.autograd.Function):
    """A function of symmetric matrices' eigenvalues, whose gradient is finite where two are equal.

    That is the formula of Daleckii and Krein, where autograd's own would divide by zero.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        values, axes = torch.linalg.eigh(x)
        ctx.function = function
        ctx.save_for_backward(values, axes)
        return (axes * function(values)[..., None, :]) @ axes.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        values, axes = ctx.saved_tensors
        with torch.enable_grad():
            changed = ctx.function(free := values.detach().requires_grad_())
            (slopes,) = torch.autograd.grad(changed.sum(), free)
        runs, rises = (each[..., None] - each[..., None, :] for each in (values, changed.detach()))
        nearest = get_epsilon(values.dtype, "loewner_equal") * values.abs().max().clamp(min=1)
        tangents = (slopes[..., None] + slopes[..., None, :]) / 2
        ratios = tangents.where(runs.abs() < nearest, rises / runs)
        return axes @ (ratios * (axes.mT @ ((gradient + gradient.mT) / 2) @ axes)) @ axes.mT, None


def _exp(x: Tensor) -> Tensor:
    return _Spectral.apply(x, torch.exp)


def _log(x: Tensor) -> Tensor:
    least = get_epsilon(x.dtype, "eigval_log")
    return _Spectral.apply(x, lambda values: values.clamp(min=least).log())


def _power(x: Tensor, exponent: float) -> Tensor:
    least = get_epsilon(x.dtype, "eigval_inv_sqrt" if exponent < 0 else "eigval_sqrt")
    return _Spectral.apply(x, lambda values: values.clamp(min=least) ** exponent)


def _around(centre: Tensor, x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """A function of matrices, applied where `centre` is the identity."""
    root, whitener = _power(centre, 0.5), _power(centre, -0.5)
    return root @ function(whitener @ x @ whitener) @ root
