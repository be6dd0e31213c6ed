import shutil
import sqlite3
from contextlib import closing

import matplotlib.image

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.data.windows import Windows
from tests.support import noise, patch_bytes, recording, store_of


def test_an_index_of_70000_recordings_opens_without_a_shard(tmp_path):
    store_of(tmp_path, recording(noise(2, 500)))
    (tmp_path / "shard-000000.tar").unlink()
    count = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < 70000)"
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as index, index:
        index.execute(
            f"{count} INSERT INTO recordings SELECT i, corpus, dataset, i, split, fingerprint, "
            "spans, info, checksum FROM n, recordings"
        )
        index.execute(
            f"{count} INSERT INTO arrays SELECT i, name, start, n_samples, n_columns, dtype, "
            "shard, offset, checksums FROM n, arrays"
        )
    assert Windows(select([Store(tmp_path)]), 100, 100, seed=0).per_epoch == 5 * 70_000
    assert len(neurofm.inspect(tmp_path)["recordings"]) == 70_000


def test_verify_names_a_shard_altered_outside_its_arrays(simulated, tmp_path, cli, refused):
    copy = shutil.copytree(simulated, tmp_path / "copy")
    assert "Every checksum is right" in cli("inspect", copy, "--verify")
    patch_bytes(copy / "shard-000000.tar", 520, b"!")
    assert "shard-000000.tar is damaged" in refused("inspect", copy, "--verify")


def test_a_recording_is_drawn(simulated, tmp_path, cli, refused):
    first, other = tmp_path / "first.png", tmp_path / "other.png"
    cli("inspect", simulated, "--plot", first)
    cli("inspect", simulated, "--plot", other, "--recording", "sim02_session2")
    assert matplotlib.image.imread(first).std() > 0.05
    assert first.read_bytes() != other.read_bytes()
    assert "--overwrite" in refused("inspect", simulated, "--plot", first)
    assert "No recording's path holds 'x'" in refused(
        "inspect", simulated, "--plot", first, "--recording=x", "--overwrite"
    )
