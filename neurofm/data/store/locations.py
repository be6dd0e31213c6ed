"""Where a store's files lie on this machine: in its folder, or as copies in a bounded cache."""

import os
from dataclasses import dataclass, field
from io import BufferedReader
from pathlib import Path

from neurofm.data.store.index import DRAFT, INDEX, damaged
from neurofm.errors import InputError

Shard = tuple[str, int, str]
"""A shard's name, size and SHA-256."""


def default_cache() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("NEUROFM_CACHE") or home / "neurofm")


@dataclass(frozen=True)
class Cache:
    """A folder for what can be made again.

    Copies of remote shards may take `limit` bytes, and so may filtered trials. Past that, the least
    recently used go.
    """

    folder: Path = field(default_factory=default_cache)
    limit: float = 50 * 2**30


def cache_at(folder: str | Path | None, gigabytes: float) -> Cache:
    return Cache(Path(folder or default_cache()), gigabytes * 2**30)


def is_url(location: object) -> bool:
    return "://" in str(location)


class Folder:
    def __init__(self, path: str | Path) -> None:
        self.path, self.name = Path(path), str(path)

    def index(self) -> Path:
        if (self.path / INDEX).is_file():
            return self.path / INDEX
        if not self.path.exists():
            problem = "does not exist. Give the folder that `neurofm prepare` wrote"
        elif (self.path / DRAFT).exists():
            problem = "is unfinished. Run the same `neurofm prepare` again to finish it"
        else:
            problem = (
                f"holds no shards ({INDEX} is missing). "
                "Make them with `neurofm prepare SOURCE --out DIR`, and give that folder"
            )
        raise InputError(f"{self.name} {problem}.")

    def check(self, shard: str, size: int) -> None:
        if not (self.path / shard).exists():
            raise damaged(self.path / shard, "it is missing")
        if (found := (self.path / shard).stat().st_size) != size:
            raise damaged(self.path / shard, f"it has {found} bytes, not {size}")

    def open(self, shard: str, size: int, sha256: str) -> BufferedReader:
        try:
            return open(f"{self.path}/{shard}", "rb")  # noqa: PTH123, as it runs for each window
        except FileNotFoundError:
            raise damaged(self.path / shard, "it is missing") from None

    def read_into(self, content: memoryview, shard: Shard, offset: int) -> bool:
        """Fill `content` from a shard. False if that ends too soon."""
        with self.open(*shard) as file:
            file.seek(offset)
            return file.readinto(content) == len(content)

    def forget(self, sha256: str) -> bool:
        """Nothing is cached, so there is nothing to fetch again."""
        return False
