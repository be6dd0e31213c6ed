"""Whether a pretraining run learns. Its loss cannot tell, as the target moves with it."""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn

from neurofm.baselines.linear import per_class
from neurofm.config.settings import Spec
from neurofm.data.cutting import check_recipe, complete_recipe, lazy_trials, within_task_band
from neurofm.data.order import permutation
from neurofm.data.selection import for_training, is_test, select, without_people
from neurofm.data.store.reader import Store
from neurofm.data.tasks import load_task
from neurofm.data.trials import Trials, find_trials
from neurofm.data.windows import Windows
from neurofm.errors import InputError
from neurofm.objectives.next_token import NextToken, Prediction
from neurofm.results.metrics import main_score
from neurofm.signal.recipe import Recipe
from neurofm.training.batches import Batch, in_batches
from neurofm.training.callbacks import Monitor
from neurofm.training.modules import TrainingModule

log = logging.getLogger(__name__)

_LEAST_SKILL = 0.02
_LEAST_RANK = 1.5
_LEAST_SPREAD = 1e-3  # of the tokens' size
_FEWEST_TOKENS, _MOST_TOKENS = 8, 4096
_MOST_PROBED, _N_FOLDS, _BATCH = 1000, 3, 32


class Health(Monitor):
    """Measures fixed windows, spread evenly over an epoch of `windows`.

    Args:
        prefix: `val_` if the windows are of held-out subjects, or else `train_`.
        probe: Scores the backbone's tokens on a labelled task.
    """

    def __init__(
        self,
        backbone: nn.Module,
        windows: Windows,
        count: int,
        batch_size: int,
        prefix: str,
        probe: Callable[[nn.Module, torch.device], float] | None = None,
    ) -> None:
        self.backbone, self.windows, self.prefix, self.probe = backbone, windows, prefix, probe
        self.count, self.batch_size = min(count, windows.per_epoch), batch_size
        self._warned: set[str] = set()

    @cached_property
    def _batches(self) -> list[Batch]:
        numbers = [k * self.windows.per_epoch // self.count for k in range(self.count)]
        return in_batches(self.windows, numbers, self.batch_size)

    def measure(self, module: TrainingModule) -> dict[str, float]:
        batches = ((x.to(module.device), n.to(module.device)) for x, n in self._batches)
        if isinstance(module.objective, NextToken):
            parts = [module.objective.predict(*batch) for batch in batches]
            result = Prediction(*(torch.cat(each).cpu() for each in zip(*parts, strict=True)))
            found, tokens = skill(result), result.target[result.valid]
        else:
            found, tokens = self._of_any_objective(module, list(batches))
        if len(tokens) >= _FEWEST_TOKENS:
            self._warn(found := found | diversity(tokens), module)
        else:
            found = {"loss": found["loss"]}
        probed = {"probe_score": self.probe(self.backbone, module.device)} if self.probe else {}
        return {self.prefix + name: value for name, value in found.items()} | probed

    def _of_any_objective(
        self, module: TrainingModule, batches: list[Batch]
    ) -> tuple[dict[str, float], Tensor]:
        tokens = torch.cat([self.backbone(x).flatten(0, -2).float().cpu() for x, _ in batches])
        torch.manual_seed(0)  # the same masks each time, if it draws any
        metrics, sizes = [module(batch) for batch in batches], [len(x) for x, _ in batches]
        means = {
            name: float(np.average([float(each[name]) for each in metrics], weights=sizes))
            for name in metrics[0]
        }
        return means, tokens

    def _warn(self, found: dict[str, float], module: TrainingModule) -> None:
        """Once for each fault, from half-way on, and again at the end if it lasts."""
        step, steps = module.global_step, module.schedule.steps
        if 2 * step < steps or not module.trainer.is_global_zero:
            return
        where = "held-out subjects" if self.prefix == "val_" else "its own training data"
        for fault, text in faults(found, where).items():
            if fault not in self._warned or step == steps:
                log.warning("At step %d, %s.", step, text)
            self._warned.add(fault)


def skill(result: Prediction) -> dict[str, float]:
    """One less the model's error over a trivial guess's: 1 is perfect, and 0 no better."""
    loss = result.error(result.predicted)
    guesses = {"mean": result.average(result.target), "previous": result.tokens[:, :-1]}
    return {"loss": float(loss)} | {
        f"skill_{name}": float(1 - loss / result.error(guess)) for name, guess in guesses.items()
    }


def diversity(tokens: Tensor) -> dict[str, float]:
    """Of tokens (n, width): their size, their spread about the mean, and their effective rank.

    The rank is the exponential of the entropy of the singular values (Roy and Vetterli 2007).
    """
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
    texts = {}
    spread, rank = found["token_spread"], found["effective_rank"]
    if spread <= _LEAST_SPREAD * found["token_size"] or rank < _LEAST_RANK:
        texts["collapse"] = (
            f"the tokens have collapsed: they hardly depend on the signal (spread {spread:.2g}, "
            f"effective rank {rank:.1f}). Try a lower learning rate"
        )
    for name in ("previous", "mean"):
        if not (value := found.get(f"skill_{name}", 1)) >= _LEAST_SKILL:
            texts["skill"] = (
                f"the model has no skill on {where}: it does no better than guessing the {name} "
                f"token (skill {value:.3f}). It may need more data or more steps"
            )
    return texts


class Probe:
    """Logistic regression on the mean token, cross-validated across subjects, if several."""

    def __init__(self, trials: Trials, recipe: Recipe) -> None:
        self.task = trials.task.model_dump(mode="json")
        self.items = trials.items
        rows = np.sort(permutation(len(trials.table), "probe")[:_MOST_PROBED])
        table = trials.table.iloc[rows]
        self.y, subjects = table["y"].to_numpy(), table["person"].to_numpy()
        n_folds = min(_N_FOLDS, len(set(subjects)))
        if n_folds > 1:
            self.folds = list(StratifiedGroupKFold(n_folds).split(rows, self.y, subjects))
        elif np.bincount(self.y).min() >= _N_FOLDS:
            self.folds = list(StratifiedKFold(_N_FOLDS).split(rows, self.y))
        else:
            self.folds = []
        if {len(set(self.y[train])) for train, _ in self.folds} != {len(trials.classes)}:
            raise InputError("The probe's data has too few trials of a class. Add more subjects.")
        recipe = within_task_band(complete_recipe(recipe, trials.infos), trials.task, trials.infos)
        check_recipe(trials, recipe)
        self.X = torch.from_numpy(np.asarray(lazy_trials(trials, recipe)[rows]))

    def __call__(self, backbone: nn.Module, device: torch.device) -> float:
        """The task's main metric."""
        pooled = [backbone(x.to(device)).mean(1).float().cpu() for x in self.X.split(_BATCH)]
        features = torch.cat(pooled).nan_to_num(0, 0, 0).numpy()
        model = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=1000))
        decisions = cross_val_predict(
            model, features, self.y, cv=self.folds, method="decision_function"
        )
        return main_score(self.y, per_class(decisions))


def load_probe(
    stores: Sequence[Store], task: Spec, recipe: Recipe, excluded: Sequence[Store]
) -> Probe:
    """A run may be chosen by its probe, which therefore reads no test subject's labels."""
    items = for_training(stores, None, None)
    held = [item for store in excluded for item in select([store]) if is_test(item.split)]
    items = without_people(items, held)
    return Probe(find_trials(items, load_task(task)), recipe)
