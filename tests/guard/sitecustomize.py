"""Holds a Python process to loopback. Python imports this at start if it is on PYTHONPATH."""

import atexit
import gc
import ipaddress
import sys

_ADDRESS_AT = {"socket.connect": 1, "socket.sendto": 1, "socket.sendmsg": 1}
_LOOKUPS = ("socket.getaddrinfo", "socket.gethostbyname")


class NetworkRefusedError(RuntimeError):
    pass


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "", "localhost")


def _audit(event, arguments):
    if event in _LOOKUPS:
        host = arguments[0]
    elif event in _ADDRESS_AT and isinstance(address := arguments[_ADDRESS_AT[event]], tuple):
        host = address[0]
    else:
        return
    if not is_local(host):
        raise NetworkRefusedError(f"Tests and benchmarks may only reach loopback, not {host!r}.")


sys.addaudithook(_audit)

# The tests start many processes, which would spend seconds each on collecting garbage.
gc.set_threshold(50_000)
atexit.register(gc.freeze)
