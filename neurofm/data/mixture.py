"""Several corpora in one sequence of samples."""

from collections.abc import Sequence

import numpy as np

from neurofm.data.windows import Windows
from neurofm.signal import Array

_PERIOD = 10_000


class Mixture:
    """Interleaves windows evenly, so that every stretch of samples has the given proportions."""

    def __init__(self, corpora: Sequence[Windows], weights: Sequence[float]) -> None:
        self.corpora = corpora
        self._counts = [max(1, round(_PERIOD * weight / sum(weights))) for weight in weights]
        turns = [
            ((rank + 0.5) / count, corpus, rank)
            for corpus, count in enumerate(self._counts)
            for rank in range(count)
        ]
        self._turns = np.array([turn[1:] for turn in sorted(turns)])

    def __getitem__(self, k: int) -> tuple[Array, int]:
        windows, number = self._locate(k)
        return windows[number]

    def path(self, k: int) -> str:
        windows, number = self._locate(k)
        return windows.path(number)

    def _locate(self, k: int) -> tuple[Windows, int]:
        period, position = divmod(k, len(self._turns))
        corpus, rank = self._turns[position].tolist()
        return self.corpora[corpus], period * self._counts[corpus] + rank
