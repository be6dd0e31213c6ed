"""Models on the Hugging Face Hub."""

import re
from pathlib import Path

from neurofm.errors import InputError

_PREFIX = "hf:"
_FILES = ["config.json", "model.safetensors", "model/*"]


def is_name(spec: str | Path) -> bool:
    """`hf:OWNER/NAME`; or `OWNER/NAME`, where no folder here is called OWNER."""
    bare = re.fullmatch(r"(\w[\w.-]*)/[\w.-]+(@\S+)?", spec) if isinstance(spec, str) else None
    if bare and Path(spec).suffix not in (".yaml", ".yml", ".bin", ".safetensors"):
        return not Path(bare[1]).exists()
    return str(spec).startswith(_PREFIX)


def fetch(spec: str | Path) -> Path:
    """A path as it is, or a Hub model's folder in the cache. `@REVISION` may follow its name."""
    if not is_name(spec):
        return Path(spec)
    from huggingface_hub import snapshot_download

    name, _, revision = str(spec).removeprefix(_PREFIX).partition("@")
    try:
        folder = Path(snapshot_download(name, revision=revision or None, allow_patterns=_FILES))
        if not any(folder.rglob("model.safetensors")):
            snapshot_download(name, revision=revision or None, allow_patterns="*pytorch_model.bin")
    except Exception as error:  # the Hub's client has many, and so has the network
        cause = " ".join(str(error).split())[:600]  # the Hub gives its reason on a later line
        here = "" if str(spec).startswith(_PREFIX) else " There is no such folder here, either."
        raise InputError(f"Cannot get {spec} from Hugging Face: {cause}{here}") from None
    return folder


def upload(folder: Path, name: str, *, public: bool) -> str:
    """Put a folder's files into the Hub model `OWNER/NAME`, and give its address."""
    from huggingface_hub import CommitOperationAdd, HfApi

    name, api = name.removeprefix(_PREFIX), HfApi()
    try:
        address = api.create_repo(name, private=not public, exist_ok=True)
        operations = [CommitOperationAdd(each.name, each) for each in sorted(folder.iterdir())]
        api.create_commit(address.repo_id, operations, commit_message="Add a neurofm model")
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"Cannot push to {name}: {cause} `hf auth login` logs you in.") from None
    return str(address)


def check_free(name: str, *, public: bool, overwrite: bool) -> None:
    """Refuse to replace files unasked, or to push to a model that is not as private as is meant."""
    from huggingface_hub import HfApi
    from huggingface_hub.errors import RepositoryNotFoundError

    try:
        found = HfApi().model_info(name.removeprefix(_PREFIX))
    except RepositoryNotFoundError:
        return
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"Cannot look for {name} on Hugging Face: {cause}") from None
    if bool(found.private) == public:
        state, fix = ("private", "Leave out") if found.private else ("public", "Pass")
        raise InputError(f"{name} is {state} on the Hub. {fix} --public, or change that there.")
    if {each.rfilename for each in found.siblings or ()} - {".gitattributes"} and not overwrite:
        raise InputError(f"{name} is on the Hub already. Choose another name, or pass --overwrite.")
