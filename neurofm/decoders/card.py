"""A model's `config.json`: its settings, its input, its task, and the data that it has seen."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from neurofm.data.selection import Item
from neurofm.data.tasks import Task
from neurofm.decoders.config import ModelConfig, config_class
from neurofm.settings import Settings
from neurofm.signal.context import Context

VERSION = 1


class Seen(Settings):
    """The data that shaped a model's weights: subjects by corpus, and recordings by content.

    Attributes:
        corpora: Those trained on with no record of the subjects, so all of theirs count as seen.
        starts: For the recordings that were only seen from their start, the share that was.
        unnamed: It was also fitted to trials from memory, which name no subject.
    """

    subjects: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    fingerprints: tuple[str, ...] = ()
    corpora: tuple[str, ...] = ()
    starts: dict[str, float] = Field(default_factory=dict)
    unnamed: bool = False

    def including(self, items: Sequence[Item], share: float | None = None) -> "Seen":
        subjects = {corpus: set(ids) for corpus, ids in self.subjects.items()}
        shares = dict.fromkeys(self.fingerprints, 1.0) | self.starts
        for item in items:
            subjects.setdefault(item.corpus, set()).add(item.subject)
            shares[item.fingerprint] = max(shares.get(item.fingerprint, 0), share or 1)
        return self.replace(
            subjects={corpus: tuple(sorted(ids)) for corpus, ids in sorted(subjects.items())},
            fingerprints=tuple(sorted(shares)),
            starts={name: each for name, each in shares.items() if each < 1},
        )

    def among(self, items: Iterable[Item]) -> set[str]:
        """The subjects of `items` that were seen, under their own id or any other."""
        people = {(corpus, id_) for corpus, ids in self.subjects.items() for id_ in ids}
        prints = set(self.fingerprints)
        return {
            item.subject
            for item in items
            if (item.corpus, item.subject) in people
            or item.fingerprint in prints
            or item.corpus in self.corpora
        }


class Head(Settings):
    """What a fitted model classifies. Its outputs follow the order of `task.classes`."""

    task: Task
    n_times: int


def _model_config(values: Any) -> Any:
    return config_class(values).model_validate(values) if isinstance(values, Mapping) else values


class Card(Settings):
    """`channels` and `sfreq` describe the input, after the recipe. A forecaster has neither."""

    format: Literal["neurofm-model"] = "neurofm-model"
    version: int = VERSION
    model: Annotated[ModelConfig, BeforeValidator(_model_config)]
    channels: tuple[str, ...] = ()
    sfreq: float = 0
    head: Head | None = None
    seen: Seen = Seen()

    def causal(self) -> "Card":
        """With its recipe's causal form, in which no sample depends on a later one."""
        return self.replace(
            model=self.model.replace(recipe=self.model.recipe.replace(filter="causal"))
        )

    def context(self, seed: int = 0, fold_seed: int = 42) -> Context:
        assert self.head is not None
        task, recipe = self.head.task, self.model.recipe
        facts = self.channels, self.sfreq, self.head.n_times, tuple(task.classes or ())
        return Context(*facts, task.paradigm, len(recipe.bands), recipe.band, seed, fold_seed)
