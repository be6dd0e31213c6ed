import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest

import neurofm
from neurofm.data.cutting import lazy_trials
from neurofm.data.derive import with_recipe
from neurofm.data.selection import select
from neurofm.data.store import remote
from neurofm.data.store.locations import Cache
from neurofm.data.store.reader import Store
from neurofm.data.trials import find_trials
from neurofm.errors import DamagedError, InputError
from neurofm.signal.recipe import Recipe
from neurofm.signal.tasks import load_task
from tests.servers import s3_server, until
from tests.support import (
    SMALL,
    SMALL_ANYCAP,
    SMALL_MAE,
    assert_same_run,
    noise,
    patch_bytes,
    plain_input,
    recording,
    store_of,
    whole,
)


class Handler(BaseHTTPRequestHandler):
    """Every third answer breaks off half-way, and every fifth request gets none."""

    def do_HEAD(self):
        self.do_GET(body=False)

    def do_GET(self, body=True):
        name, _, query = self.path.lstrip("/").partition("?")
        server, path = self.server, self.server.folder / name
        server.requests.append(path.name)
        if len(server.requests) % 5 == 0:
            return
        if not path.is_file() or query != server.signature:
            self.send_error(403 if path.is_file() else 404)
            return
        content = path.read_bytes()
        wanted = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        content = content[int(wanted[1]) : int(wanted[2]) + 1] if wanted else content
        self.send_response(206 if wanted else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if body:
            self.wfile.write(
                content[: len(content) // 2] if len(server.requests) % 3 == 0 else content
            )

    def log_message(self, *_):
        pass


@pytest.fixture
def server(simulated_files, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_PAUSES", (0,) * 12)
    monkeypatch.setattr(remote, "_PIECE_BYTES", 500_000)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder = neurofm.prepare(
            simulated_files, out=tmp_path / "served", recipe="neurogpt", shard_mb=1
        )
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests = []
        server.ranges, server.signature = True, ""
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "ranges"), [(0, True), (2, True), (1, False)])
def test_training_over_a_bad_connection_equals_training_from_disk(
    server, tmp_path, workers, ranges
):
    server.ranges = ranges
    neurofm.pretrain(model=SMALL, data=server.folder, out=tmp_path / "disk")
    small = {"cache": tmp_path / "cache", "trainer": {"cache_gb": 4.5 / 1024}}
    neurofm.pretrain(model=SMALL, data=server.url, out=tmp_path / "http", workers=workers, **small)
    assert_same_run(tmp_path / "http", tmp_path / "disk")
    assert len(list((tmp_path / "cache").rglob("*.tar"))) == (0 if ranges else 2)  # of 1.8 MiB each


@pytest.mark.parametrize("ranges", [True, False])
def test_a_shard_is_fetched_once_whether_or_not_the_server_knows_ranges(server, tmp_path, ranges):
    server.ranges = ranges
    store = Store(server.url, Cache(tmp_path / "cache"))
    expected = whole(Store(server.folder).recording(2))
    assert set(server.requests) == {"index.sqlite"}
    np.testing.assert_array_equal(whole(store.recording(2)), expected)
    server.requests.clear()
    np.testing.assert_array_equal(whole(store.recording(2)), expected)
    assert not server.requests


def test_an_altered_or_missing_remote_file_is_named(server, tmp_path):
    store = Store(server.url, Cache(tmp_path / "cache"))
    patch_bytes(server.folder / "shard-000000.tar", 600, b"!")
    (server.folder / "shard-000001.tar").unlink()
    with pytest.raises(DamagedError, match=r"shard-000000\.tar is damaged"):
        store.read(1, 0, 10)
    with pytest.raises(InputError, match=r"Cannot fetch http.*shard-000001\.tar"):
        store.read(2, 0, 10)
    assert not list((tmp_path / "cache").rglob("*.tar*"))
    with pytest.raises(InputError, match=r"Cannot fetch http.*/nothing/index\.sqlite"):
        neurofm.inspect(f"{server.url}/nothing")


def test_any_fsspec_url_serves_and_a_changed_index_is_fetched_anew(simulated_files, tmp_path):
    folder = neurofm.prepare(simulated_files, out=tmp_path / "s", limit=1)
    assert len(neurofm.inspect(folder.as_uri(), verify=True)["recordings"]) == 1
    neurofm.prepare(simulated_files, out=folder, limit=2)
    assert len(neurofm.inspect(folder.as_uri())["recordings"]) == 2
    assert neurofm.inspect(f"file://{folder}") == neurofm.inspect(folder)
    with pytest.raises(InputError, match="Protocol not known"):
        Store("nonsense://bucket/shards")


def test_a_shard_that_did_not_arrive_is_not_remembered_as_unusable(simulated_files, tmp_path):
    folder = neurofm.prepare(simulated_files, out=tmp_path / "s", limit=2, shard_mb=0.1)
    items = select([Store(folder.as_uri(), Cache(tmp_path / "cache"))])
    away = (shard := folder / "shard-000001.tar").rename(tmp_path / "away")
    with pytest.raises(InputError, match="Cannot fetch"):
        with_recipe(items, Recipe(zscore=True), tmp_path / "cache", workers=1)
    away.rename(shard)
    assert len(with_recipe(items, Recipe(zscore=True), tmp_path / "cache", workers=1)) == 2


def test_trials_are_not_streamed_through_a_cache_that_is_too_small(simulated, tmp_path):
    items = select([Store(simulated.as_uri(), Cache(tmp_path, limit=2**20))])
    trials = find_trials(items, load_task("left-right"))
    with pytest.raises(InputError, match="more than the cache may"):
        lazy_trials(trials, plain_input(trials, Recipe()), trials.table.index.to_numpy())


def test_a_signature_goes_with_each_request_and_into_no_message(server, tmp_path):
    server.signature = "sig=a%2Fb%3D&until=9"
    store = Store(f"{server.url}/?{server.signature}", Cache(tmp_path / "cache"))
    np.testing.assert_array_equal(store.read(2, 0, 9), Store(server.folder).read(2, 0, 9))
    with pytest.raises(InputError, match=r"403.*signature") as refusal:
        Store(f"{server.url}?sig=secret")
    assert "secret" not in str(refusal.value)
    with pytest.raises(InputError, match="opens one file"):
        Store(f"{server.url}/index.sqlite?X-Amz-Signature=1")


@pytest.fixture(scope="module")
def s3(simulated_files, tmp_path_factory):
    """A folder of six shards, its copy in S3, and a function that gives the bytes sent so far."""
    folder = tmp_path_factory.mktemp("s3") / "shards"
    neurofm.prepare(simulated_files, out=folder, recipe={"sfreq": 250}, shard_mb=1)
    with s3_server() as sent:
        fsspec.filesystem("s3").put(f"{folder}/", "bucket/shards", recursive=True)
        yield SimpleNamespace(folder=folder, url="s3://bucket/shards", sent=sent)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SMALL_MAE, SMALL_ANYCAP], ids=["plain", "aligned"])
def test_training_from_s3_equals_training_from_disk(s3, tmp_path, model):
    recipe = {"recipe": Store(s3.folder).recipe.model_dump()}
    for name, data in {"disk": s3.folder, "s3": s3.url}.items():
        arguments = {"data": data, "out": tmp_path / name, "cache": tmp_path / "cache"}
        neurofm.pretrain(model=model | recipe, **arguments)
    assert_same_run(tmp_path / "s3", tmp_path / "disk")
    assert not list((tmp_path / "cache").rglob("*.tar"))  # so short a run needs no whole shard


@pytest.mark.slow
def test_two_nodes_fetch_no_more_than_one_and_a_run_of_many_epochs_keeps_its_shards(
    s3, tmp_path, monkeypatch
):
    def fetched(rank, n_nodes, steps):
        monkeypatch.setenv("NEUROFM_CACHE", str(tmp_path / f"{rank}-{n_nodes}-{steps}"))
        data = neurofm.EEGDataModule(neurofm.WindowDataset(s3.url, 20), batch_size=4, steps=steps)
        monkeypatch.setattr(data, "_devices", lambda: (rank, n_nodes, 1))
        data.nodes = n_nodes
        remote._announced.cache_clear()  # each node is a process of its own
        before = s3.sent()
        assert sum(1 for _ in data.train_dataloader()) == steps
        return s3.sent() - before

    read = 16 * 20 * 250 * 4 * len(Store(s3.folder).info(1).channels)  # bytes, as float32
    assert fetched(0, 2, 4) + fetched(1, 2, 4) <= 1.01 * fetched(0, 1, 4) < 1.25 * read
    fetched(0, 1, 8)
    until(lambda: len(list(tmp_path.glob("0-1-8/remote/*.tar"))) == 6, 60)


@pytest.mark.slow
def test_s3s_refusals_are_not_tried_again(s3, monkeypatch):
    monkeypatch.setattr(remote, "_PAUSES", (0, -1))  # a second try could not sleep
    with pytest.raises(InputError, match=r"s3://nothing/index\.sqlite.*Check the URL"):
        Store("s3://nothing")
    store = Store(s3.url)
    store.files._file_systems = {os.getpid(): (fsspec.filesystem("s3", anon=True), "bucket/shards")}
    with pytest.raises(InputError, match=r"PermissionError.*Check your credentials"):
        store.read(1, 0, 9)


def test_aligning_a_short_recording_fetches_no_whole_shard(tmp_path, monkeypatch):
    """Many of the windows that it is aligned by lie in the same blocks."""
    store_of(folder := tmp_path / "s", recording(noise(19, 3000)))
    monkeypatch.setenv("NEUROFM_CACHE", str(tmp_path / "cache"))
    windows = neurofm.WindowDataset(folder.as_uri(), 1, alignment={"method": "euclidean"})
    assert len(list(neurofm.EEGDataModule(windows, batch_size=4, steps=3).train_dataloader())) == 3
    assert not list(tmp_path.glob("cache/remote/*.tar"))
