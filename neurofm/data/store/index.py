"""The index's format. docs/formats.md describes it; a change to `SCHEMA` needs a new `VERSION`."""

import sqlite3
from pathlib import Path

import xxhash

from neurofm.errors import DamagedError, check_version

VERSION = 1
INDEX = "index.sqlite"
DRAFT = "index.unfinished"
BLOCK_BYTES = 2**16
CHECKSUM_BYTES = 8

SCHEMA = """
CREATE TABLE store (version INTEGER, recipe TEXT, dtype TEXT);
CREATE TABLE shards (id INTEGER PRIMARY KEY, name TEXT, bytes INTEGER, sha256 TEXT);
CREATE TABLE inputs (
    dataset TEXT, path TEXT, subject TEXT, stamp TEXT, skipped TEXT, PRIMARY KEY (dataset, path)
) WITHOUT ROWID;
CREATE TABLE recordings (
    id INTEGER PRIMARY KEY, corpus TEXT, dataset TEXT, subject TEXT, split TEXT,
    fingerprint TEXT, spans TEXT, info TEXT, checksum TEXT
);
CREATE TABLE arrays (
    recording INTEGER, name TEXT, start INTEGER, n_samples INTEGER, n_columns INTEGER, dtype TEXT,
    shard INTEGER, offset INTEGER, checksums BLOB
);
CREATE UNIQUE INDEX arrays_in_order ON arrays (recording, name, start);
"""
# A store may lack these tables, or some of their rows, which can be worked out from the signal.
OPTIONAL_TABLES = (
    "CREATE TABLE IF NOT EXISTS marks (recording INTEGER PRIMARY KEY, marks BLOB)",
    """CREATE TABLE IF NOT EXISTS quality (
        recording INTEGER PRIMARY KEY, is_applied INTEGER, verdict TEXT, details BLOB
    )""",
)


def checksums(content: memoryview) -> bytes:
    """The XXH3-64 digest of each block of `content`, joined."""
    starts = range(0, len(content), BLOCK_BYTES)
    return b"".join(xxhash.xxh3_64_digest(content[at : at + BLOCK_BYTES]) for at in starts)


def text_checksum(text: str) -> str:
    return xxhash.xxh3_64_hexdigest(text.encode())


def connect(path: Path, *, write: bool = False) -> sqlite3.Connection:
    """Open an index without SQLite's locks, which cluster file systems often lack."""
    options = "nolock=1" if write else "immutable=1"
    connection = sqlite3.connect(
        f"{path.resolve().as_uri()}?{options}", uri=True, check_same_thread=False
    )
    connection.execute("PRAGMA trusted_schema = OFF")
    return connection


def read_header(connection: sqlite3.Connection, path: Path) -> tuple[str, str]:
    """The store's recipe, as JSON, and its dtype."""
    try:
        (version,) = connection.execute("SELECT version FROM store").fetchone()
        check_version(path, version, VERSION)
        return connection.execute("SELECT recipe, dtype FROM store").fetchone()
    except (sqlite3.DatabaseError, TypeError) as error:
        raise damaged(path, str(error)) from None


def damaged(path: Path | str, cause: str) -> DamagedError:
    fix = "add --repair to its prepare" if str(path).endswith(".tar") else "prepare a new store"
    return DamagedError(f"{path} is damaged: {cause}. Restore it from a copy, or {fix}.")
