"""Model cards, and pushing to a mock of the Hub on loopback."""

import base64
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import neurofm
from neurofm.errors import InputError

pytestmark = pytest.mark.usefixtures("no_figures")


class Hub(BaseHTTPRequestHandler):
    """Enough of the Hub's API for one small model. It takes every file inside the commit."""

    def do_GET(self):
        if "gated" in self.path:
            why = {"X-Error-Code": "GatedRepo", "X-Error-Message": "You must be granted access"}
            self.reply({}, 401, why)
        elif self.server.created is None:
            self.reply({"error": "no such model"}, 404, {"X-Error-Code": "RepoNotFound"})
        else:
            files = [{"rfilename": name} for name in self.server.files]
            self.reply({"id": "lab/model", "private": True, "siblings": files})

    def do_POST(self):
        body, home = self.rfile.read(int(self.headers["Content-Length"])), self.server.address
        if self.headers["Authorization"] != "Bearer right" and "validate" not in self.path:
            self.reply({"error": "Invalid credentials"}, 403)
        elif self.path.endswith("/repos/create"):
            self.server.created = json.loads(body)
            self.reply({"url": f"{home}/lab/model"})
        elif "/preupload/" in self.path:
            how = {"uploadMode": "regular", "shouldIgnore": False}
            self.reply({"files": [each | how for each in json.loads(body)["files"]]})
        elif "/commit/" in self.path:
            values = [json.loads(line)["value"] for line in body.splitlines()[1:]]
            self.server.files |= {v["path"]: base64.b64decode(v["content"]) for v in values}
            self.reply({"commitUrl": f"{home}/lab/model/commit/0", "commitOid": "0"})
        else:
            self.reply({})

    def reply(self, content, status=200, headers=()):
        self.send_response(status)
        for header in dict(headers).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        hub.address, hub.created, hub.files = f"http://127.0.0.1:{hub.server_port}", None, {}
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", hub.address)
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        monkeypatch.setenv("HF_TOKEN", "right")
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        yield hub
        hub.shutdown()


@pytest.fixture
def fit(simulated, tmp_path):
    def run(name="a|b`<script>", **options):
        model = {"base": "ts-lr", "name": name}
        arguments = {"data": simulated, "task": "left-right", "subjects": "sim01,sim02"}
        return neurofm.finetune(model=model, **arguments, **{"out": tmp_path / "run"} | options)

    return run


def test_a_saved_model_has_a_card_and_an_edited_one_is_never_replaced(fit):
    text = (card := fit() / "README.md").read_text("utf-8")
    for part in (
        "# `a\\|b'<script>`",
        "` | 2 | Not recorded",
        "`left_hand`",
        "8 to 32 Hz",
        "Limits",
    ):
        assert part in text
    fit(overwrite=True)
    card.write_text(text.replace("None is recorded.", "It scores 0.9."), "utf-8")
    with pytest.raises(InputError, match=r"README\.md"):
        fit(overwrite=True)
    assert "It scores 0.9." in card.read_text("utf-8")


def test_a_pushed_model_is_private_has_its_scores_and_loads(fit, server, simulated, tmp_path, cli):
    saved = fit("ts-lr")
    neurofm.benchmark(models="ts-lr", data=simulated, task="left-right", out=tmp_path / "scores")
    assert server.address in cli("push", saved, "--to=lab/model", "--results", tmp_path / "scores")
    assert server.created.get("private") or server.created["visibility"] == "private"
    assert "control: eyes" in server.files["README.md"].decode()
    (tmp_path / "copy").mkdir()
    for name, content in server.files.items():
        (tmp_path / "copy" / name).write_bytes(content)
    assert neurofm.predict(tmp_path / "copy", simulated).equals(neurofm.predict(saved, simulated))

    (saved / "README.md").write_text("Mine.")
    other = fit("other", out=tmp_path / "other")
    with pytest.raises(InputError, match="is private on the Hub"):
        neurofm.push(saved, to="lab/model", public=True, overwrite=True)
    with pytest.raises(InputError, match="not of other"):
        neurofm.push(other, to="lab/model", results=tmp_path / "scores")
    with pytest.raises(InputError, match="--overwrite"):
        neurofm.push(saved, to="lab/model")
    neurofm.push(saved, to="lab/model", overwrite=True)
    assert server.files["README.md"] == b"Mine."


def test_a_refusal_is_one_message(fit, server, monkeypatch, refused):
    monkeypatch.setenv("HF_TOKEN", "wrong")
    assert "hf auth login" in refused("push", fit(), "--to=lab/model")


def test_a_gated_model_is_refused_with_the_hubs_reason(server, refused):
    assert "You must be granted access" in refused("inspect", "hf:lab/gated")
