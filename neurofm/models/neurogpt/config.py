"""Neuro-GPT's settings. The defaults are the paper's."""

import math
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from neurofm.models.architecture import Architecture, Strategy
from neurofm.settings import Share
from neurofm.signal.context import Context

if TYPE_CHECKING:
    from neurofm.models.neurogpt.networks import NeuroGPT, NeuroGPTClassifier


class NeuroGPTConfig(Architecture):
    """Lengths count samples at the recipe's rate."""

    type: Literal["neurogpt"]
    n_chunks: int = Field(32, ge=2)
    chunk_samples: PositiveInt = 500
    overlap: Share = 0.1

    encoder_width: PositiveInt = 40
    encoder_layers: int = Field(6, ge=0)
    encoder_heads: PositiveInt = 10
    encoder_dropout: Share = 0.5
    kernel_samples: PositiveInt = 25
    pool_samples: PositiveInt = 75
    pool_stride: PositiveInt = 15

    gpt_width: PositiveInt = 1024
    gpt_layers: PositiveInt = 6
    gpt_heads: PositiveInt = 16
    gpt_dropout: Share = 0.1
    gpt_positions: PositiveInt = 512

    head_widths: tuple[PositiveInt, ...] = (256, 32)
    head_dropout: Share = 0.5

    OBJECTIVES = ("next-token", "next-token-ema")
    ADJUSTABLE = frozenset(
        {"n_chunks", "overlap", "encoder_dropout", "gpt_dropout", "head_widths", "head_dropout"}
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for part in ("encoder", "gpt"):
            width, heads = getattr(self, f"{part}_width"), getattr(self, f"{part}_heads")
            if width % heads:
                raise ValueError(f"{part}_heads ({heads}) must divide {part}_width ({width}).")
        if self.chunk_samples < (least := self.kernel_samples + self.pool_samples - 1):
            raise ValueError(
                f"chunk_samples must be at least {least}, for the kernel and the pool."
            )
        if self.n_chunks > self.gpt_positions:
            raise ValueError(f"n_chunks must be at most gpt_positions ({self.gpt_positions}).")
        return self

    def classifier(self, context: Context, strategy: Strategy) -> "NeuroGPTClassifier":
        from neurofm.models.neurogpt.networks import NeuroGPTClassifier

        shape = context.n_chans, context.n_times, len(context.classes)
        return NeuroGPTClassifier(self, strategy, *shape)

    def backbone(self, n_chans: int, sfreq: float) -> "NeuroGPT":
        from neurofm.models.neurogpt.networks import NeuroGPT

        return NeuroGPT(self, n_chans)

    def window_lengths(self) -> tuple[int, int]:
        return self.window_samples(self.n_chunks), self.window_samples(2)

    @property
    def hop(self) -> int:
        return max(1, round(self.chunk_samples * (1 - self.overlap)))

    @property
    def token_width(self) -> int:
        convolved = self.chunk_samples - self.kernel_samples + 1
        return ((convolved - self.pool_samples) // self.pool_stride + 1) * self.encoder_width

    def window_samples(self, n_chunks: int) -> int:
        """The length that `n_chunks` overlapping chunks cover."""
        return self.chunk_samples + (n_chunks - 1) * self.hop

    def trial_chunks(self, n_times: int, hop: int) -> int:
        """How many chunks a trial fills.

        A task's window includes its end, so 4 s at 250 Hz are 1,001 samples. That one extra
        sample earns no chunk of its own.
        """
        return 1 + max(0, math.ceil((n_times - 1 - self.chunk_samples) / hop))
