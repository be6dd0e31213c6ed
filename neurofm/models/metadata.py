"""A model's `config.json`: its settings, its input, its task, and the data that it has seen."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError

from neurofm.config.settings import Settings
from neurofm.data.marks import as_text, from_text, shares_signal
from neurofm.data.people import cohort, people_of, plain_id
from neurofm.errors import DamagedError, InputError, joined, summary
from neurofm.migrate import VERSION, upgraded_metadata
from neurofm.models.settings import ModelConfig, config_class
from neurofm.preprocessing.input_spec import InputSpec

if TYPE_CHECKING:
    from neurofm.data.selection import StoredRecording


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
        new = [item for item in items if item.fingerprint not in shares or not self.marks]
        for item in items:
            subjects.setdefault(item.corpus, set()).update(
                {item.subject, item.person or item.subject}
            )
            shares[item.fingerprint] = max(shares.get(item.fingerprint, 0), share or 1)
        return self.replace(
            subjects={corpus: tuple(sorted(ids)) for corpus, ids in sorted(subjects.items())},
            fingerprints=tuple(sorted(shares)),
            marks=as_text(from_text(self.marks), *(item.marks()["hash"] for item in new)),
            starts={name: each for name, each in shares.items() if each < 1},
        )

    def joined(self, other: "SeenData") -> "SeenData":
        """What either has seen."""
        if other in (self, SeenData()):
            return self
        if self == SeenData():
            return other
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


def _model_config(values: Any) -> Any:
    return config_class(values).model_validate(values) if isinstance(values, Mapping) else values


class ModelMetadata(Settings):
    """All that is saved of a model, apart from its weights.

    Attributes:
        format, version: Of this file.
        model: Its settings.
        seen: The data that shaped its weights.
        heads: The task of each of its heads, and the input that it takes.
        is_fitted: It is a classifier, with one head. Otherwise it is a pretrained backbone, whose
            heads, if it had labels, are each one layer on the mean token.
        step: The training step, for a model from the middle of a run.
    """

    format: Literal["neurofm-model"] = "neurofm-model"
    version: int = VERSION
    model: Annotated[ModelConfig, BeforeValidator(_model_config)]
    heads: tuple[InputSpec, ...] = ()
    is_fitted: bool = False
    step: int | None = None
    seen: SeenData = SeenData()

    @classmethod
    def of_classifier(cls, config: ModelConfig, spec: InputSpec) -> "ModelMetadata":
        """A model with one head. If it trains on another task, it starts from this one's input."""
        config = config.replace(recipe=spec.recipe, alignment=spec.alignment)
        return cls.model_construct(model=config, heads=(spec,), is_fitted=True)

    @property
    def input(self) -> InputSpec:
        """What a classifier takes."""
        return self.heads[0]

    @property
    def tasks(self) -> list[str]:
        return [head.task.name for head in self.heads]

    @property
    def background(self) -> int | None:
        """The place of the class of unmarked time, if the model needs a threshold for events."""
        default = self.input.task.default if self.is_fitted else None
        if default and self.model.equal_priors and not self.model.is_zero_shot:
            return self.input.classes.index(default)
        return None

    def head_number(self, task: str | None) -> int:
        """The place of the head that a user names. By default, the first."""
        if not self.heads:
            raise InputError(f"{self.model.name} is only pretrained. Run finetune on it first.")
        if task is None:
            return 0
        for names in (self.tasks, [head.task.base_name for head in self.heads]):
            if task in names:
                return names.index(task)
        raise InputError(
            f"{self.model.name} has no head for the task '{task}'. It has {joined(self.tasks)}."
        )

    def with_input(self, spec: InputSpec) -> "ModelMetadata":
        """A classifier, under another input."""
        return self.of_classifier(self.model, spec).replace(seen=self.seen, step=self.step)

    def causal(self) -> "ModelMetadata":
        """A classifier, with its recipe's causal form."""
        return self.with_input(self.input.causal())

    def as_trained(self) -> "ModelMetadata":
        """The metadata to save. A zero-shot model keeps the strategy that its head came from."""
        if not self.model.is_zero_shot:
            return self
        schedule = self.model.as_network().finetuning
        schedule = schedule.replace(strategy=schedule.saved_strategy, saved_strategy=None)
        return self.replace(model=self.model.replace(finetuning=schedule))


def read_metadata(values: Mapping[str, Any], where: object) -> ModelMetadata:
    """From a `config.json` of any version."""
    try:
        values = upgraded_metadata(values)
    except (LookupError, TypeError, ValidationError) as error:
        raise DamagedError(f"{where} is damaged: {summary(error)}. Restore a copy.") from None
    return ModelMetadata.build(values, where)
