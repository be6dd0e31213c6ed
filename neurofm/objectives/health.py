"""Measures of whether pretraining learns, which its loss alone cannot tell."""

import math

import torch
from torch import Tensor

_LEAST_SKILL = 0.02
_LEAST_RANK = 1.5
_LEAST_SPREAD = 1e-3  # of the tokens' size
_GUESSES = {
    "neighbours": "interpolating between electrodes",
    "previous": "guessing the previous token",
    "mean": "guessing the mean token",
    "classical": "the classical decoder that it began as",
}
_FEWEST_TOKENS, _MOST_TOKENS = 8, 4096


def diversity(tokens: Tensor) -> dict[str, float]:
    """The size of tokens (n, width), their spread about the mean, and their effective rank.

    The rank is the exponential of the entropy of the singular values (Roy and Vetterli 2007).
    """
    if len(tokens) < _FEWEST_TOKENS:
        return {}
    tokens = tokens[:: 1 + len(tokens) // _MOST_TOKENS].double().nan_to_num(0, 0, 0)
    centred = tokens - tokens.mean(0)
    values = torch.linalg.svdvals(centred)
    return {
        "token_size": float(tokens.square().mean().sqrt()),
        "token_spread": float(centred.square().mean().sqrt()),
        "effective_rank": float(torch.special.entr(values / values.sum().clamp(1e-30)).sum().exp()),
    }


def faults(found: dict[str, float], where: str) -> dict[str, str]:
    """What is wrong, in plain words."""
    texts: dict[str, str] = {}
    if not found.keys() & {"token_spread", "skill_classical"}:  # there were too few tokens to tell
        return texts
    spread, rank = found.get("token_spread", math.inf), found.get("effective_rank", math.inf)
    if spread <= _LEAST_SPREAD * found.get("token_size", 0) or rank < _LEAST_RANK:
        texts["collapse"] = (
            f"the tokens have collapsed: they hardly depend on the signal (spread {spread:.2g}, "
            f"effective rank {rank:.1f}). Try a lower learning rate"
        )
    for name, guess in _GUESSES.items():
        if not (value := found.get(f"skill_{name}", 1)) >= _LEAST_SKILL:
            texts["skill"] = (
                f"the model has no skill on {where}: it does no better than {guess} "
                f"(skill {value:.3f}). It may need more data or more steps"
            )
    return texts
