"""A search space: the values that `--search` may give each key, and which of them to try next."""

import math
import random
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

from pydantic import PositiveFloat, model_validator

from neurofm.config.imports import with_import_paths
from neurofm.config.settings import Settings, parse_yaml
from neurofm.errors import InputError

Choice = dict[str, Any]
"""One value for each key of a space."""

Rounds = Generator[list[Choice], list[float], None]
"""Gives the choices of each round, and is sent their scores. A failed one scores NaN."""

_LARGEST_GRID = 10_000
# Optuna draws its first round at random, and each later one from the scores so far. The sizes do
# not depend on --jobs or on the budget, so neither changes what is tried first.
_FIRST_ROUND, _LATER_ROUNDS = 10, 5
_EXAMPLE = "'{finetuning.lr: [1e-4, 1e-3], recipe.band: [[8, 30], [4, 40]]}'"


class Range(Settings):
    """The numbers that a key may take.

    Attributes:
        low, high: The ends, which are included. If both are whole, so are the values, unless the
            model has a fraction there.
        log: Draw evenly on a logarithmic scale, as suits a learning rate.
        step: Draw only `low` plus multiples of this.
    """

    low: float
    high: float
    log: bool = False
    step: PositiveFloat | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be under high.")
        if self.log and (self.low <= 0 or self.step):
            raise ValueError("with log, low must be above 0, and there can be no step.")
        return self

    def draw(self, trial: Any, key: str, usual: Any) -> float:
        """A value from one of Optuna's trials. `usual` is the model's own."""
        is_whole = all(float(each).is_integer() for each in (self.low, self.high, self.step or 1))
        if is_whole and not isinstance(usual, float):
            step = int(self.step or 1)
            return trial.suggest_int(key, int(self.low), int(self.high), step=step, log=self.log)
        value = trial.suggest_float(key, self.low, self.high, step=self.step, log=self.log)
        return float(f"{value:.6g}")  # the last digits may differ between the machines of an array


@dataclass(frozen=True)
class Space:
    """The values of each dotted key.

    Attributes:
        budget: The most choices to try. With none, all are tried.
    """

    values: Mapping[str, list[Any] | Range]
    budget: int | None = None

    @property
    def has_ranges(self) -> bool:
        return any(isinstance(each, Range) for each in self.values.values())

    def of_keys(self, keys: list[str]) -> "Space":
        return Space({key: self.values[key] for key in keys}, self.budget)

    def spec(self) -> dict[str, Any]:
        """Its values, in the form that `load_space` takes."""
        return {
            key: each.model_dump(exclude_defaults=True) if isinstance(each, Range) else each
            for key, each in self.values.items()
        }

    def rounds(self, usual: Choice, seed: int) -> Rounds:
        """The choices to try. With the same scores, they are the same in every run.

        Args:
            usual: The model's own value for each key.
        """
        if self.has_ranges:
            yield from self._from_optuna(usual, seed)
            return
        grid = [dict(zip(self.values, row, strict=True)) for row in product(*self.values.values())]
        if self.budget and self.budget < len(grid):
            random.Random(seed).shuffle(grid)
        yield grid[: self.budget]

    def _from_optuna(self, usual: Choice, seed: int) -> Rounds:
        """The study lives in memory. A rerun makes it again, from the scores in the fits' cache."""
        import optuna

        assert self.budget is not None
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(n_startup_trials=_FIRST_ROUND, seed=seed)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        while left := self.budget - len(study.trials):
            size = _LATER_ROUNDS if study.trials else _FIRST_ROUND
            trials = [study.ask() for _ in range(min(size, left))]
            scores = yield [self._drawn(trial, usual) for trial in trials]
            for trial, score in zip(trials, scores, strict=True):
                study.tell(trial, -math.inf if math.isnan(score) else score)

    def _drawn(self, trial: Any, usual: Choice) -> Choice:
        choice = {}
        for key, values in self.values.items():
            if isinstance(values, Range):
                choice[key] = values.draw(trial, key, usual.get(key))
            else:  # by its place, as Optuna takes no list for a value
                choice[key] = values[trial.suggest_categorical(key, range(len(values)))]
        return choice


def load_space(spec: str | Mapping[str, Any] | None, budget: int | None) -> Space | None:
    """A space from a mapping of keys, or from its YAML."""
    if spec is None:
        if budget:
            raise InputError("--search-budget needs --search.")
        return None
    given = parse_yaml(spec, "--search") if isinstance(spec, str) else _plain(spec)
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"--search must give keys their values, as in {_EXAMPLE}.")
    space = Space(dict(_entries(given)), budget)
    if space.has_ranges and not budget:
        raise InputError("A range needs --search-budget, the number of settings to try.")
    size = math.prod(len(each) for each in space.values.values() if isinstance(each, list))
    if size > _LARGEST_GRID and not space.has_ranges:
        raise InputError(f"--search has {size:,} combinations. List fewer values, or give ranges.")
    return space


def _plain(value: Any) -> Any:
    """Values from Python as YAML would give them, with no class, tuple or NumPy number."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "dtype") else with_import_paths(value)


def _entries(given: Mapping[str, Any], section: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key with its values. Keys may also be written in sections."""
    for name, values in given.items():
        key = f"{section}{name}"
        is_section = isinstance(values, Mapping) and any(
            isinstance(each, Mapping | list) for each in values.values()
        )
        if is_section:
            yield from _entries(values, f"{key}.")
        elif isinstance(values, Mapping):
            yield key, Range.build(values, f"--search: the range of {key}")
        elif isinstance(values, list) and values:
            yield key, [each for at, each in enumerate(values) if each not in values[:at]]
        else:
            raise InputError(
                f"--search: {key} needs a list of values, or a range such as {{low: 1, high: 9}}."
            )
