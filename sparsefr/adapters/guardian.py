"""A small process that ends the solvers if this one dies, even of SIGKILL.

It is told over a pipe which are running, and the pipe closes when we die. This file is its program.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from threading import Lock

_GRACE = 2.0  # seconds for a launcher to end its ranks, which may be on other nodes
_lock = Lock()


def watch(group: int) -> None:
    """`group` is a process group, by the number of its leader."""
    _tell(group)


def forget(group: int) -> None:
    _tell(-group)


def _tell(number: int) -> None:
    with _lock, suppress(OSError):  # a run is worth more than its guardian
        pipe = _guardian(os.getpid()).stdin
        assert pipe is not None
        pipe.write(b"%d\n" % number)


@cache
def _guardian(parent: int) -> subprocess.Popen[bytes]:
    """One for each `parent`, since a forked process has solvers of its own."""
    quiet = subprocess.DEVNULL
    return subprocess.Popen(
        [sys.executable, "-I", "-S", __file__],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=quiet,
        stderr=quiet,
        cwd="/",
        start_new_session=True,
    )


def _guard() -> None:
    for warning in (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM):  # a queue sends these to all
        signal.signal(warning, signal.SIG_IGN)
    groups = set[int]()
    for number in map(int, sys.stdin):
        (groups.add if number > 0 else groups.discard)(abs(number))
    deadline = time.monotonic() + _GRACE
    groups = _signalled(groups, signal.SIGTERM)
    while (groups := _signalled(groups, 0)) and time.monotonic() < deadline:
        time.sleep(0.05)
    _signalled(groups, signal.SIGKILL)


def _signalled(groups: set[int], number: int) -> set[int]:
    """Those that are still there."""
    found = set()
    for group in groups:
        with suppress(OSError):
            os.killpg(group, number)
            found.add(group)
    return found


if __name__ == "__main__":
    _guard()
