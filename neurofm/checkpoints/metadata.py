"""A model's `config.json`: its settings, its input, its task, and the data that it has seen."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from neurofm.checkpoints.config import ModelConfig, config_class
from neurofm.config.settings import Settings
from neurofm.data.marks import as_text, from_text, shares_signal
from neurofm.data.people import cohort, people_of, plain_id
from neurofm.data.tasks import Task
from neurofm.signal.electrodes import Position, standard_positions
from neurofm.signal.trial_info import TrialInfo

if TYPE_CHECKING:
    from neurofm.data.selection import StoredRecording

VERSION = 3


def _readable_marks(text: str) -> str:
    from_text(text)  # a ValueError names what is wrong
    return text


class SeenData(Settings):
    """The data that shaped a model's weights: subjects by corpus, and recordings by content.

    Attributes:
        subjects: Their ids, by corpus.
        fingerprints: Hashes of their recordings.
        marks: Hashes of short stretches of those, which an edited copy shares, in Base64.
        corpora: Those trained on with no record of the subjects, so all of theirs count as seen.
        starts: For the recordings that were only seen from their start, the share that was.
        unnamed: It also learned from people of whom there is no record: trials from memory, or
            someone else's weights.
    """

    subjects: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    fingerprints: tuple[str, ...] = ()
    marks: Annotated[str, AfterValidator(_readable_marks)] = ""
    corpora: tuple[str, ...] = ()
    starts: dict[str, float] = Field(default_factory=dict)
    unnamed: bool = False

    def including(
        self, items: "Sequence[StoredRecording]", share: float | None = None
    ) -> "SeenData":
        subjects = {corpus: set(ids) for corpus, ids in self.subjects.items()}
        shares = dict.fromkeys(self.fingerprints, 1.0) | self.starts
        for item in items:
            subjects.setdefault(item.corpus, set()).update(
                {item.subject, item.person or item.subject}
            )
            shares[item.fingerprint] = max(shares.get(item.fingerprint, 0), share or 1)
        return self.replace(
            subjects={corpus: tuple(sorted(ids)) for corpus, ids in sorted(subjects.items())},
            fingerprints=tuple(sorted(shares)),
            marks=as_text(from_text(self.marks), *(item.marks()["hash"] for item in items)),
            starts={name: each for name, each in shares.items() if each < 1},
        )

    def joined(self, other: "SeenData") -> "SeenData":
        """What either has seen."""
        both = self, other
        subjects = {
            corpus: tuple(sorted({name for each in both for name in each.subjects.get(corpus, ())}))
            for corpus in sorted({*self.subjects, *other.subjects})
        }
        shares = [dict.fromkeys(each.fingerprints, 1.0) | each.starts for each in both]
        most = {name: max(each.get(name, 0) for each in shares) for name in shares[0] | shares[1]}
        return SeenData(
            subjects=subjects,
            fingerprints=tuple(sorted(most)),
            marks=as_text(from_text(self.marks), from_text(other.marks)),
            corpora=tuple(sorted({*self.corpora, *other.corpora})),
            starts={name: each for name, each in most.items() if each < 1},
            unnamed=self.unnamed or other.unnamed,
        )

    def among(self, items: "Sequence[StoredRecording]") -> "list[StoredRecording]":
        """The recordings of the people who were seen, under their own id or any other."""
        ids = {(cohort(corpus), id_) for corpus, own in self.subjects.items() for id_ in own}
        plain_ids = {(corpus, plain_id(id_)) for corpus, id_ in ids}
        prints, hashes = set(self.fingerprints), from_text(self.marks)

        def is_named(item: "StoredRecording") -> bool:
            corpus = cohort(item.corpus)
            if item.person:  # its manifest tells apart the ids that only look alike
                return (corpus, item.subject) in ids or (corpus, item.person) in ids
            return (corpus, plain_id(item.subject)) in plain_ids

        def is_known(item: "StoredRecording") -> bool:
            return item.fingerprint in prints or shares_signal(item.marks(), hashes)

        people = people_of(items)
        seen = {
            person
            for item, person in zip(items, people, strict=True)
            if item.corpus in self.corpora or is_named(item) or is_known(item)
        }
        return [item for item, person in zip(items, people, strict=True) if person in seen]


class TaskMetadata(Settings):
    """What a fitted model classifies. Its outputs follow the order of `task.classes`.

    Attributes:
        task: The task that it was fitted to.
        n_times: The samples in a trial, after the recipe.
    """

    task: Task
    n_times: int


def _model_config(values: Any) -> Any:
    return config_class(values).model_validate(values) if isinstance(values, Mapping) else values


class ModelMetadata(Settings):
    """All that is saved of a model, apart from its weights.

    Attributes:
        format, version: Of this file.
        model: Its settings.
        seen: The data that shaped its weights.
        channels, sfreq: The input, after the recipe. A forecaster has neither.
        positions: Where each channel sat in the training data. Version 1 goes by 10-05 names.
        estimated: The channels that some training recording did not measure.
        head: For a classifier, its task.
        tasks: For a backbone that was pretrained with labels, the task of each of its heads.
        step: The training step, for a model from the middle of a run.
    """

    format: Literal["neurofm-model"] = "neurofm-model"
    version: int = VERSION
    model: Annotated[ModelConfig, BeforeValidator(_model_config)]
    channels: tuple[str, ...] = ()
    positions: tuple[Position | None, ...] = ()
    estimated: tuple[str, ...] = ()
    sfreq: float = 0
    step: int | None = None
    head: TaskMetadata | None = None
    tasks: tuple[Task, ...] = ()
    seen: SeenData = SeenData()

    @property
    def heads(self) -> tuple[Task, ...]:
        """The task of each of its heads."""
        return (self.head.task,) if self.head else self.tasks

    @property
    def background(self) -> int | None:
        """The place of the class of unmarked time, if the model needs a threshold for events."""
        task = self.head and self.head.task
        if task and task.default and self.model.equal_priors and not self.model.is_zero_shot:
            return list(task.classes or ()).index(task.default)
        return None

    def head_for(self, classes: Iterable[str]) -> int | None:
        """The place of the first head that has all of these classes, by name."""
        wanted = set(classes)
        fitting = (n for n, task in enumerate(self.heads) if wanted <= set(task.classes or ()))
        return next(fitting, None)

    def causal(self) -> "ModelMetadata":
        """With its recipe's causal form, in which no sample depends on a later one."""
        return self.replace(
            model=self.model.replace(recipe=self.model.recipe.replace(filter="causal"))
        )

    def as_trained(self) -> "ModelMetadata":
        """The metadata to save. A zero-shot model keeps the strategy that its head came from."""
        if not self.model.is_zero_shot:
            return self
        schedule = self.model.as_network().finetuning
        schedule = schedule.replace(strategy=schedule.saved_strategy, saved_strategy=None)
        return self.replace(model=self.model.replace(finetuning=schedule))

    def trial_info(self, seed: int = 0, fold_seed: int = 42) -> TrialInfo:
        assert self.head is not None
        task, recipe = self.head.task, self.model.recipe
        facts = self.channels, self.sfreq, self.head.n_times, tuple(task.classes or ())
        places = self.positions or tuple(
            standard_positions().get(name, (0.0, 0.0, 0.0)) for name in self.channels
        )
        bands = len(recipe.bands), recipe.band
        return TrialInfo(*facts, task.paradigm, *bands, seed, fold_seed, places)
