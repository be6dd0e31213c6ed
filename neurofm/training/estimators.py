"""A decoder that can be fitted, for any model, and what it is fitted to."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from neurofm.data.cutting import cut_trials, trial_shape
from neurofm.data.splits import table_origins, validation_split
from neurofm.data.streaming import StreamedTrials
from neurofm.data.trials import Trials
from neurofm.decoders.card import Card
from neurofm.decoders.checkpoint import Checkpoint
from neurofm.decoders.config import ModelConfig, NetworkConfig
from neurofm.decoders.decoder import Core, Decoder
from neurofm.signal import Array
from neurofm.signal.context import Context, Origins
from neurofm.signal.recipe import Recipe

if TYPE_CHECKING:
    from neurofm.training.run import Run

_MOST_BYTES = 2**30


def make_decoder(
    card: Card,
    checkpoint: Checkpoint | None = None,
    bits: Array | None = None,
    seed: int = 0,
    fold_seed: int = 42,
    run: "Run | None" = None,
) -> Decoder:
    def network(config: NetworkConfig, context: Context) -> Core:
        from neurofm.training.finetuning import TrainableCore  # Lightning is slow to import

        return TrainableCore(config, context, checkpoint, run)

    return Decoder(card, card.context(seed, fold_seed), bits, network)


def model_input(trials: Trials, recipe: Recipe, rows: Array) -> Any:
    """The trials of ascending `rows`. A large `recording` task stays in its shards until read."""
    n_bytes = 4 * len(rows) * int(np.prod(trial_shape(trials, recipe)))
    if trials.task.paradigm == "recording" and n_bytes > _MOST_BYTES:
        return StreamedTrials(trials, recipe)[rows]
    return cut_trials(trials, recipe, rows)


def training_origins(
    config: ModelConfig,
    table: pd.DataFrame,
    grouping: Sequence[str],
    val_subjects: Sequence[str] | None = None,
    kept: Collection[str] = (),
    use_split: bool = False,
) -> Origins:
    """A network that stops early, or is given subjects to validate on, has some held out.

    With `use_split`, those are the trials of the data's validation split, if it has one.
    """
    schedule = config.schedule
    marked = "split" in table and validation_split(table).any() and use_split
    validates = schedule and (schedule.patience or val_subjects or marked)
    share = schedule.val_share if schedule and validates else None
    if not use_split:
        table = table.drop(columns="split", errors="ignore")
    return table_origins(table, grouping, share, val_subjects, kept)
