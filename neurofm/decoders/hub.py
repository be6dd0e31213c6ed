"""Models on the Hugging Face Hub: `hf:OWNER/NAME`."""

from pathlib import Path

from huggingface_hub import snapshot_download

from neurofm.errors import InputError

PREFIX = "hf:"
_FILES = ["config.json", "model.safetensors", "model/*", "*pytorch_model.bin"]


def download(name: str) -> Path:
    """The model's folder in the Hub's cache. `@REVISION` may follow the name."""
    repository, _, revision = name.removeprefix(PREFIX).partition("@")
    try:
        return Path(snapshot_download(repository, revision=revision or None, allow_patterns=_FILES))
    except Exception as error:  # the Hub's client has many, and so has the network
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"Cannot get {name} from Hugging Face: {cause}") from None
