"""The signals by which a queue, or a user, asks a run to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sparsefr.errors import Stopped

WARNINGS = (signal.SIGUSR1, signal.SIGUSR2)  # that the end is near. LSF sends the second
SIGNALS = (*WARNINGS, signal.SIGTERM, signal.SIGINT)
received: list[int] = []
_watchers, _is_state_whole = 0, False


class BrokenOff(Stopped):
    """A wait for the solver was ended by a signal. The state is as it was before the wait."""


class CutOff(BaseException):
    """Raised wherever the work stands, once it is overdue. No `except Exception` can catch it."""

    def __init__(self, can_save: bool) -> None:
        self.can_save = can_save


@contextmanager
def leaving_state_whole(is_so: bool = True) -> Iterator[None]:
    """For work on copies. If it is cut off, the estimator's state can still be saved."""
    global _is_state_whole
    _is_state_whole = is_so
    try:
        yield
    finally:
        _is_state_whole = False


def heed_exit(status: int | None) -> None:
    """Slurm warns a job's steps and not its shell, so a solver may get the warning in our place.
    A launcher reports that as 128 plus the signal's number."""
    received.extend(n for n in WARNINGS if _watchers and status in (-n, 128 + n))


def is_state_whole() -> bool:
    return _is_state_whole


@contextmanager
def catching_signals() -> Iterator[None]:
    """Note the signals instead of dying. A second Ctrl-C interrupts as usual."""
    global _watchers

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    can_catch = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in SIGNALS if can_catch}
    _watchers += 1
    try:
        yield
    finally:
        _watchers -= 1
        if not _watchers:
            received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
