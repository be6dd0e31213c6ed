"""A saved model: `config.json` and `model.safetensors`. Neither can hold code."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from neurofm.data.selection import Item
from neurofm.data.tasks import Task
from neurofm.decoders import hub
from neurofm.decoders.authors import authors_weights
from neurofm.decoders.config import ModelConfig, NetworkConfig, config_class
from neurofm.errors import DamagedError, InputError, check_version
from neurofm.files import atomic, remove
from neurofm.models.neurogpt.config import NeuroGPTConfig
from neurofm.settings import Settings, resolve
from neurofm.signal import Array
from neurofm.text import read_text

VERSION = 1
MODEL_FOLDER = "model"
_CARD, _WEIGHTS, _THEIRS = "config.json", "model.safetensors", "pytorch_model.bin"


class Seen(Settings):
    """The data that shaped a model's weights: subjects by corpus, and recordings by content.

    `corpora` were trained on with no record of the subjects, so all of theirs count as seen.
    """

    subjects: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    fingerprints: tuple[str, ...] = ()
    corpora: tuple[str, ...] = ()

    def including(self, items: Sequence[Item]) -> "Seen":
        subjects = {corpus: set(ids) for corpus, ids in self.subjects.items()}
        for item in items:
            subjects.setdefault(item.corpus, set()).add(item.subject)
        return self.replace(
            subjects={corpus: tuple(sorted(ids)) for corpus, ids in sorted(subjects.items())},
            fingerprints=tuple(sorted({*self.fingerprints, *(item.fingerprint for item in items)})),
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
    """What a fine-tuned model classifies. Its outputs follow the order of `task.classes`."""

    task: Task
    n_times: int


def _model_config(values: Any) -> Any:
    return config_class(values).model_validate(values) if isinstance(values, Mapping) else values


class Card(Settings):
    """`config.json`. `channels` and `sfreq` describe the input, after the recipe."""

    format: Literal["neurofm-model"] = "neurofm-model"
    version: int = VERSION
    model: Annotated[ModelConfig, BeforeValidator(_model_config)]
    channels: tuple[str, ...]
    sfreq: float
    head: Head | None = None
    seen: Seen


@dataclass(frozen=True)
class Checkpoint:
    """`source` finds it again from any folder. `file` is ours, or that of Neuro-GPT's authors."""

    source: str
    file: Path
    card: Card
    ours: bool = True

    @property
    def folder(self) -> Path:
        return self.file.parent

    def arrays(self) -> dict[str, Array]:
        if not self.ours:
            return authors_weights(
                self.file, NeuroGPTConfig(type="neurogpt"), len(self.card.channels)
            )
        try:
            return load_file(self.file)
        except (SafetensorError, OSError) as error:
            raise self.damaged(str(error)) from None

    def digest(self) -> str:
        """A hash of the weights."""
        with self.file.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def damaged(self, cause: str) -> DamagedError:
        return DamagedError(f"{self.file} is damaged: {cause}. Restore it from a copy.")


def save_checkpoint(folder: Path, card: Card, arrays: Mapping[str, Array]) -> None:
    with atomic(folder) as draft:
        draft.mkdir()
        (draft / _WEIGHTS).write_bytes(save(dict(arrays)))
        (draft / _CARD).write_text(card.model_dump_json(indent=2) + "\n", encoding="utf-8")
        remove(folder)


def is_checkpoint(spec: str | Path) -> bool:
    path = Path(spec)
    weights = path.is_file() and path.suffix in (".bin", ".pt", ".pth", ".safetensors", ".ckpt")
    return str(spec).startswith(hub.PREFIX) or path.is_dir() or weights


def load_checkpoint(spec: str | Path) -> Checkpoint:
    """Open a model or run folder, the weights of Neuro-GPT's authors, or either on the Hub."""
    from_hub = str(spec).startswith(hub.PREFIX)
    path = hub.download(str(spec)) if from_hub else Path(spec)
    if path.name in (_WEIGHTS, "last.ckpt") and any(path.parent.glob("config.*")):
        path = path.parent
    folder = path if (path / _CARD).exists() else path / MODEL_FOLDER
    source = str(spec) if from_hub else str(path.resolve())
    theirs = [path] if path.is_file() else [*path.glob(_THEIRS), *path.glob(f"*/{_THEIRS}")]
    if theirs and not (folder / _WEIGHTS).exists():
        return Checkpoint(source, theirs[0], _authors_card(), ours=False)
    if not (folder / _CARD).exists():
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if any(path.glob("*.unfinished")):
            raise InputError(f"The run in {path} is unfinished. Finish it with --resume.")
        raise InputError(f"{path} holds no model. Give a folder that pretrain or finetune wrote.")
    try:
        values = json.loads(read_text(folder / _CARD))
    except json.JSONDecodeError as error:
        raise DamagedError(f"{folder / _CARD} is damaged: {error}. Restore a copy.") from None
    if not isinstance(values, dict) or values.get("format") != "neurofm-model":
        raise InputError(f"{folder} is not a neurofm model. Give one that neurofm trained.")
    check_version(folder, values.get("version"), VERSION)
    return Checkpoint(source, folder / _WEIGHTS, Card.build(values, folder / _CARD))


def _authors_card() -> Card:
    model = NetworkConfig.build(
        {**resolve("model", "neurogpt"), "name": "neurogpt-authors"}, "neurogpt"
    )
    channels, sfreq = model.recipe.channels or (), model.recipe.sfreq or 0
    return Card(model=model, channels=channels, sfreq=sfreq, seen=Seen(corpora=("tuh",)))
