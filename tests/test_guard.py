"""These raise the audit event by hand, so no socket is opened even if the guard is broken."""

import subprocess
import sys

import pytest


def test_only_loopback_passes():
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    with pytest.raises(RuntimeError, match="may only reach loopback"):
        sys.audit("socket.connect", None, ("example.invalid", 80))


def test_child_processes_are_held_too():
    code = "import sys; sys.audit('socket.getaddrinfo', 'example.invalid', 80, 0, 0, 0)"
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "may only reach loopback" in child.stderr
