"""The layers that learn: they read a classical decoder's weights, and say how to change them."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from neurofm.devices import distances
from neurofm.signal.headmodel import CENTRE, NEIGHBOUR_RADIUS

_WAVES = (1.5, 3.0, 6.0)  # radians for each radius of the head
_N_POSITION_FEATURES = 4 + 6 * len(_WAVES)
_LARGEST_CAP = 64  # that pretraining meets
_N_HEADS = 4
_KERNEL = 5  # samples


class Corrector(nn.Module):
    """A network over a grid, whose rows are electrodes and whose columns are times or electrodes.

    It does not depend on the electrodes' order or number. Untrained, all its outputs are zero.

    Args:
        n_inputs, n_outputs: The values in each cell.
        n_facts: The values that hold for a whole grid, such as the number of trials.
        over_time: The columns are times. Otherwise they are the electrodes again.
    """

    def __init__(
        self, n_inputs: int, n_facts: int, n_outputs: int, width: int, depth: int, over_time: bool
    ) -> None:
        super().__init__()
        self.over_time = over_time
        self.cells = nn.Linear(n_inputs, width)
        self.facts = _two_layers(n_facts + 1, width)
        self.positions = _two_layers(_N_POSITION_FEATURES, width)
        self.blocks = nn.ModuleList(_Block(width, over_time) for _ in range(depth))
        self.norm = nn.LayerNorm(width)
        self.output = nn.Linear(width, n_outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, cells: Tensor, facts: Tensor, positions: Tensor, likeness: Tensor) -> Tensor:
        """Map cells (grid, row, column, input) to (grid, row, column, output).

        Args:
            facts: (grid, fact).
            positions: (grid, electrode, 3), with NaN where they are not known.
            likeness: (grid, electrode, electrode), how the electrodes' noise is correlated.
        """
        facts = functional.pad(facts, (0, 1), value=math.log(min(cells.shape[1], _LARGEST_CAP) / 8))
        places = self.positions(_position_features(positions))
        hidden = self.cells(cells) + self.facts(facts)[:, None, None] + places[:, :, None]
        if not self.over_time:
            hidden = hidden + places.flip(-1)[:, None]  # flipped, to tell a column from a row
        alike = likeness / likeness.norm(dim=2, keepdim=True).clamp(min=1e-6)
        mixers = torch.stack([_neighbours(positions), alike], dim=1)
        for block in self.blocks:
            hidden = block(hidden, mixers)
        return self.output(self.norm(hidden)).float()


class _Block(nn.Module):
    """Each cell hears from its row, from its column and from the whole grid."""

    def __init__(self, width: int, over_time: bool) -> None:
        super().__init__()
        half = width // 2
        self.norm = nn.LayerNorm(width)
        self.split = nn.Linear(width, 2 * half + 3 * _N_HEADS)
        self.in_time = (
            nn.Conv2d(half, half, (1, _KERNEL), padding="same", groups=half) if over_time else None
        )
        self.join = nn.Linear(width + 2 * half + _N_HEADS, 2 * width)
        self.of_row = nn.Linear(width, 2 * width, bias=False)
        self.of_column = nn.Linear(width, 2 * width, bias=False)
        self.of_grid = nn.Linear(width, 2 * width, bias=False)
        self.back = nn.Linear(width, width)

    def forward(self, hidden: Tensor, mixers: Tensor) -> Tensor:
        cells = self.norm(hidden)
        half = cells.shape[3] // 2
        along, across, heads = self.split(cells).split([half, half, 3 * _N_HEADS], dim=3)
        heard = [cells, self._along_rows(along), _mixed(mixers, across), _attended(heads)]
        rows, columns = cells.mean(2, keepdim=True), cells.mean(1, keepdim=True)
        context = self.of_row(rows) + self.of_grid(rows.mean(1, keepdim=True))
        joined = self.join(torch.cat(heard, dim=3)) + context + self.of_column(columns)
        return hidden + self.back(functional.glu(joined))

    def _along_rows(self, cells: Tensor) -> Tensor:
        if self.in_time is not None:
            return self.in_time(cells.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        own = cells.diagonal(dim1=1, dim2=2).mT  # each electrode with itself
        return cells.transpose(1, 2) + own[:, :, None]


def _mixed(mixers: Tensor, cells: Tensor) -> Tensor:
    """Each of the mixers (grid, mixer, row, row) blends the rows of its own share of the width."""
    shares = cells.unflatten(3, (mixers.shape[1], -1))
    return torch.einsum("gmij,gjcmw->gicmw", mixers, shares).flatten(3)


def _attended(heads: Tensor) -> Tensor:
    """Linear attention between rows. It brings out what few sources could explain."""
    queries, keys, values = heads.permute(0, 3, 1, 2).chunk(3, dim=1)
    n_rows, n_columns = values.shape[2:]
    attended = (queries @ keys.mT / n_columns) @ values / math.sqrt(n_rows)
    return attended.permute(0, 2, 3, 1)


def _position_features(positions: Tensor) -> Tensor:
    """Waves over the head. They are zero where a position is not known."""
    is_known = positions.isfinite().all(2, keepdim=True)
    offsets = torch.stack([positions[..., axis] - CENTRE[axis] for axis in range(3)], dim=2)
    directions = functional.normalize(offsets.nan_to_num(), dim=2)
    angles = torch.cat([wave * directions for wave in _WAVES], dim=2)
    features = [torch.ones_like(angles[..., :1]), directions, angles.sin(), angles.cos()]
    return torch.cat(features, dim=2) * is_known


def _neighbours(positions: Tensor) -> Tensor:
    """Weights (grid, electrode, electrode) for the mean of those nearby."""
    metres = distances(positions, positions)
    nearness = (-((metres / NEIGHBOUR_RADIUS) ** 2)).exp().nan_to_num()
    return nearness / nearness.sum(2, keepdim=True).clamp(min=1)


def _two_layers(n_inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(n_inputs, width), nn.GELU(), nn.Linear(width, width))
