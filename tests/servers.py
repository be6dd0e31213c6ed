"""Servers on loopback: a real SLURM, a real S3, and a mock of Weights & Biases."""

import getpass
import gzip
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

SLURM_CONF = """
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={home}/munge.sock,cred_expire=5
SlurmUser={user}
SlurmdUser={user}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/ctld.pid
SlurmdPidFile={home}/d.pid
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=ALL Default=YES State=UP
"""
SEARCHED = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "It took too long."
        time.sleep(0.1)
    return found


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


class Slurm:
    """A cluster of one node with two CPUs."""

    def __init__(self, home):
        self.home = home
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        self.env |= {"PATH": SEARCHED, "SLURM_CONF": f"{home}/slurm.conf", "OMP_NUM_THREADS": "1"}

    @staticmethod
    def is_installed():
        return all(shutil.which(each, path=SEARCHED) for each in ("munged", "slurmctld", "slurmd"))

    @classmethod
    @contextmanager
    def started(cls):
        with tempfile.TemporaryDirectory() as home, ExitStack() as daemons:
            cluster, ports = cls(Path(home)), (free_port(), free_port())
            Path(home).chmod(0o755)
            for name in ("state", "spool"):
                Path(home, name).mkdir()
            facts = {"home": home, "user": getpass.getuser(), "ports": ports}
            Path(home, "slurm.conf").write_text(SLURM_CONF.format(**facts))
            cluster.ask("mungekey", "--create", f"--keyfile={home}/key-file")
            files = [f"--{each}={home}/{each}" for each in ("key-file", "pid-file", "seed-file")]
            for command in (
                ["munged", "--foreground", "--force", f"--socket={home}/munge.sock", *files],
                ["slurmctld", "-D"],
                ["slurmd", "-D", "-N", "localhost"],
            ):
                quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                daemons.enter_context(running(*command, env=cluster.env, **quiet))
                until(Path(home, "munge.sock").exists, 30)
            until(lambda: cluster.ask("sinfo", "--noheader", "--format=%T") == "idle", 60)
            try:
                yield cluster
            finally:
                cluster.ask("scancel", "--full", "--signal=KILL", "--partition=main")

    def ask(self, *command, **variables):
        done = subprocess.run(
            list(map(str, command)), env=self.env | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def run(self, *words, **variables):
        """Submit a job and wait for it. Gives its last state, its restarts and its output."""
        job = self.ask("sbatch", "--parsable", f"--output={self.home}/%j.out", *words, **variables)
        until(lambda: not self.ask("squeue", "--noheader"))
        facts = dict(re.findall(r"(\w+)=(\S+)", self.ask("scontrol", "show", "job", job)))
        return facts["JobState"], int(facts["Restarts"]), (self.home / f"{job}.out").read_text()


@contextmanager
def s3_server(latency=0.0):
    """moto's S3, in a process of its own. Yields a function that gives the bytes sent so far."""
    import fsspec

    port = free_port()
    login = dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "test")
    login |= {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "AWS_EC2_METADATA_DISABLED": "true"}
    command = [sys.executable, "-m", "tests.servers", port, str(latency)]
    with (
        running(*command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE) as server,
        mock.patch.dict(os.environ, login),
    ):
        server.stdout.readline()
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        fsspec.filesystem("s3").mkdir("bucket")
        yield lambda: int(fsspec.filesystem("http").cat_file(f"http://127.0.0.1:{port}/sent"))


def _serve_s3(port, latency):
    import logging

    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server
    from werkzeug.wrappers import Response

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    s3, sizes = create_backend_app("s3"), []

    def application(environ, start):
        if environ["PATH_INFO"] == "/sent":
            return Response(str(sum(sizes)))(environ, start)
        time.sleep(latency)
        sizes.append(len(body := b"".join(s3(environ, start))))
        return [body]

    server = make_server("127.0.0.1", port, application, threaded=True)
    print("ready", flush=True)
    server.serve_forever()


class _Wandb(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        if self.server.silent:
            self.server.closing.wait()
            return
        self.server.requests.append((self.path, request := json.loads(body)))
        answer = {"data": self.answer(**request)} if self.path == "/graphql" else {}
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def answer(self, query="", variables=None, **_):
        server, given = self.server, variables or {}
        if "upsertBucket" in query:
            owner = {"name": given.get("entity") or "me"}
            project = {"name": given.get("project") or "none", "entity": owner}
            run = {"id": "1", "name": given.get("name") or "", "project": project}
            return {"upsertBucket": {"bucket": run, "inserted": True}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}}
        if "serverInfo" in query:
            return {"serverInfo": {"features": []}}
        if "createAgent" in query:
            return {"createAgent": {"agent": {"id": "agent"}}}
        if "agentHeartbeat" in query:
            commands, server.commands = server.commands, []
            return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}
        if "sweep(" in query:
            sweep = {"id": "1", "name": "sweep", "config": server.sweep, "runs": {"edges": []}}
            return {"project": {"sweep": sweep}}
        if "viewer" in query:
            return {"viewer": {"id": "1", "entity": "me", "username": "me", "flags": "{}"}}
        return {}

    def log_message(self, *_):
        pass


@contextmanager
def wandb_server():
    """A login, and a server for it. Once `silent`, it takes requests and never answers."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Wandb) as server:
        server.requests, server.commands, server.sweep = [], [], None
        server.silent, server.closing = False, threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            with mock.patch.dict(os.environ, WANDB_BASE_URL=address, WANDB_API_KEY="a" * 40):
                yield server
        finally:
            server.closing.set()
            server.shutdown()


if __name__ == "__main__":
    _serve_s3(int(sys.argv[1]), float(sys.argv[2]))
