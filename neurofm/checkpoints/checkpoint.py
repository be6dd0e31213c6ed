"""A saved model: `config.json` and `model.safetensors`, which can hold no code, and a card."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from neurofm.checkpoints import hub
from neurofm.checkpoints.card import CARD, card_text
from neurofm.config.settings import PACKAGED, PACKAGED_FOLDER, resolve
from neurofm.errors import DamagedError, InputError, check_version, warn_once
from neurofm.files import atomic, file_digest, holds, is_sealed, remove, write_sealed
from neurofm.migrate import VERSION, upgraded_name
from neurofm.models.metadata import ModelMetadata, SeenData, read_metadata
from neurofm.models.settings import NetworkConfig
from neurofm.signal import Array
from neurofm.text import read_text

MODEL_FOLDER, STATE = "model", "last.ckpt"
METADATA, WEIGHTS, TORCH_WEIGHTS = "config.json", "model.safetensors", "pytorch_model.bin"
_DIGEST = "weights_sha256"
MODEL_FILES = (CARD, METADATA, WEIGHTS)
_is_torch_archive = holds(rb"\APK.*\0neurofm", within=2**25)


@dataclass(frozen=True)
class Checkpoint:
    """A model's metadata, and the file that holds its weights.

    Attributes:
        source: Finds it again from any folder.
        maker: Whose names its weights have: ours, those of Neuro-GPT's authors, or a T5's.
        expected: The hash that its weights were saved with, if that is known.
        loaded: The weights of a resume state, read at once, since its run may replace the file.
        version: Of the format that its file is in.
    """

    source: str
    file: Path
    metadata: ModelMetadata
    maker: Literal["neurofm", "neurogpt", "t5"] = "neurofm"
    expected: str | None = None
    loaded: dict[str, Array] | None = field(default=None, repr=False, compare=False)
    version: int = VERSION

    @property
    def folder(self) -> Path:
        return self.file.parent

    def arrays(self) -> dict[str, Array]:
        if self.loaded is not None:
            return self.loaded
        if self.maker != "neurofm":
            from neurofm.checkpoints.foreign import converted_weights

            return converted_weights(self.file, self.metadata)
        try:
            arrays = load_file(self.file)
        except (SafetensorError, OSError) as error:
            raise self.damaged(str(error)) from None
        if self.expected not in (None, self.digest):
            raise self.damaged("its checksum has changed")
        if self.version < VERSION and self.metadata.model.KIND == "network":
            kind = self.metadata.model.as_network().network.type
            return {upgraded_name(name, kind): each for name, each in arrays.items()}
        return arrays

    @cached_property
    def digest(self) -> str:
        """A hash of the weights."""
        if self.loaded is None:
            return file_digest(self.file)
        return self.expected or hashlib.sha256(_serialised(self.loaded)).hexdigest()

    def damaged(self, cause: str) -> DamagedError:
        return DamagedError(f"{self.file} is damaged: {cause}. Restore it from a copy.")


def save_checkpoint(folder: Path, metadata: ModelMetadata, arrays: Mapping[str, Array]) -> None:
    if any(not isinstance(each, np.ndarray) for each in arrays.values()):
        raise InputError("Your own estimator can be scored, but not saved.")
    weights = _serialised(arrays)
    values = {
        **metadata.model_dump(mode="json"),
        "version": VERSION,
        _DIGEST: hashlib.sha256(weights).hexdigest(),
    }
    with atomic(folder) as draft:
        draft.mkdir()
        (draft / WEIGHTS).write_bytes(weights)
        (draft / METADATA).write_text(json.dumps(values, indent=2) + "\n", encoding="utf-8")
        write_sealed(draft / CARD, card_text(metadata, arrays))
        remove_model(folder)


def _serialised(arrays: Mapping[str, Array]) -> bytes:
    return save({name: np.asarray(each, order="C") for name, each in arrays.items()})


def remove_model(folder: Path) -> None:
    """Delete a model that a run has kept, unless a user has added to it or edited its card."""
    for path in folder.glob("*"):
        if path.name not in MODEL_FILES or (path.name == CARD and not is_sealed(path)):
            raise InputError(f"{path} is not as neurofm wrote it. Move or delete it.")
    remove(folder)


def is_checkpoint(spec: str | Path) -> bool:
    path = Path(spec)
    weights = path.is_file() and path.suffix in (".bin", ".pt", ".pth", ".safetensors", ".ckpt")
    named = spec in PACKAGED or hub.is_name(spec)
    return named or path.is_dir() or weights or _is_torch_archive(path)


def load_checkpoint(spec: str | Path) -> Checkpoint:
    """Open a model or run folder, Neuro-GPT's published weights or a T5; here or on the Hub."""
    path, source = hub.fetch(spec), str(spec if hub.is_name(spec) else Path(spec).resolve())
    if spec in PACKAGED:
        if path.is_dir() and path.resolve() != (PACKAGED_FOLDER / spec).resolve():
            warn_once(f"{spec} means the packaged model. For the folder here, write ./{spec}.")
        path, source = PACKAGED_FOLDER / spec, str(spec)
    finished = (path.parent / MODEL_FOLDER / METADATA).exists() and path.name == STATE
    if finished or (path.name == WEIGHTS and (path.parent / METADATA).exists()):
        path = path.parent
    if (
        (path / STATE).is_file()
        and not (path / METADATA).exists()
        and not (path / MODEL_FOLDER).exists()
    ):
        path /= STATE
    if path.is_file() and (path.suffix == ".ckpt" or _is_torch_archive(path)):
        from neurofm.checkpoints.resume_state import model_in_file

        metadata, arrays = model_in_file(path)
        return Checkpoint(source, path, metadata, loaded=arrays)
    folder = path if (path / METADATA).exists() else path / MODEL_FOLDER
    values = read_config(folder)
    if values.get("format") == "neurofm-model":
        check_version(folder, version := values.get("version", "none"), VERSION)
        expected = values.pop(_DIGEST, None)
        metadata = read_metadata(values, folder / METADATA)
        return Checkpoint(source, folder / WEIGHTS, metadata, expected=expected, version=version)
    if values.get("model_type") == "t5":
        return Checkpoint(source, weights_file(folder), _t5_metadata(values, spec), "t5")
    theirs = (
        [path] if path.is_file() else [*path.glob(TORCH_WEIGHTS), *path.glob(f"*/{TORCH_WEIGHTS}")]
    )
    if theirs:
        from neurofm.checkpoints.foreign import check_is_authors

        check_is_authors(theirs[0])
        return Checkpoint(source, theirs[0], _authors_metadata(), "neurogpt")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if any(path.glob("*.unfinished")):
        raise InputError(f"The run in {path} is unfinished, and has saved nothing yet.")
    problem = "is not a neurofm model" if values else "holds no model"
    raise InputError(f"{path} {problem}. Give a folder that pretrain or finetune wrote.")


def read_config(folder: Path) -> dict[str, Any]:
    """A folder's `config.json`, or nothing if it has none."""
    try:
        values = json.loads(read_text(folder / METADATA)) if (folder / METADATA).is_file() else {}
    except (json.JSONDecodeError, RecursionError) as error:
        raise DamagedError(f"{folder / METADATA} is damaged: {error}. Restore a copy.") from None
    return values if isinstance(values, dict) else {}


def weights_file(folder: Path) -> Path:
    """Of a model in Hugging Face's layout."""
    for name in (WEIGHTS, TORCH_WEIGHTS):
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"{folder} has neither {WEIGHTS} nor {TORCH_WEIGHTS}.")


def _authors_metadata() -> ModelMetadata:
    values = {**resolve("model", "neurogpt"), "name": "neurogpt-authors"}
    model = NetworkConfig.build(values, "neurogpt")
    return ModelMetadata(model=model, seen=SeenData(corpora=("tuh",)))


def _t5_metadata(values: Mapping[str, Any], spec: str | Path) -> ModelMetadata:
    """Our own exports also say what they have seen."""
    from neurofm.models.networks.bfm import BFMConfig

    own = {"name": Path(spec).name, "network": BFMConfig.from_t5(values, spec)}
    own |= {"recipe": values["neurofm_recipe"]} if "neurofm_recipe" in values else {}
    model = NetworkConfig.build(resolve("model", "bfm-tiny") | own, spec)
    return ModelMetadata(
        model=model, seen=SeenData.build(values.get("neurofm_seen", {"unnamed": True}), spec)
    )
