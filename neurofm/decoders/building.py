"""Building a classifying network for some trials, or saying why it cannot take them."""

import warnings
from bisect import bisect_left
from dataclasses import replace

import torch

from neurofm.decoders.config import NetworkConfig
from neurofm.errors import InputError
from neurofm.models.network import Network
from neurofm.signal.context import Context

_LONGEST = 2**13  # samples; a network that fails on this many has another fault


def build_classifier(config: NetworkConfig, context: Context) -> Network:
    """With random weights, of which a frozen strategy trains only the head's."""
    strategy = config.finetuning.strategy
    if strategy == "encoder-gpt" and config.network.type != "neurogpt":
        raise InputError(f"{config.name} has no GPT. Use the strategy encoder or linear.")
    outcome = _attempt(config, context)
    if isinstance(outcome, Network):
        return outcome if strategy.startswith("encoder") else outcome.freeze()
    if fewest := _fewest_samples(config, context):
        raise InputError(
            f"{config.name} needs at least {fewest} samples, or {fewest / context.sfreq:.3g} s, "
            f"and gets {context.n_times}. Set a longer --task.window."
        )
    raise InputError(
        f"{config.name} cannot take {context.n_chans} channels of {context.n_times} samples at "
        f"{context.sfreq:g} Hz: {' '.join(str(outcome).split())[:300]}"
    )


def _attempt(config: NetworkConfig, context: Context) -> Network | Exception:
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            network = config.network.classifier(context, config.finetuning.strategy).eval()
            if config.network.front_end(context) or config.network.BY_CHANNEL:
                return network
            logits = network(torch.randn(2, context.n_chans, context.n_times))
        if logits.shape != (2, len(context.classes)):
            raise ValueError(f"for 2 trials it gives {tuple(logits.shape)}, not a logit a class")
    except InputError:
        raise
    except Exception as error:  # other people's networks fail in every way
        return error
    return network


def _fewest_samples(config: NetworkConfig, context: Context) -> int | None:
    def works(n_times: int) -> bool:
        return isinstance(_attempt(config, replace(context, n_times=n_times)), Network)

    high = 2 * context.n_times
    while not works(high):
        if (high := 2 * high) > _LONGEST:
            return None
    return bisect_left(range(high), True, lo=high // 2 + 1, key=works)
