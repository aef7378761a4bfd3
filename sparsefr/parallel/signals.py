"""The signals by which a queue, or a user, asks a run to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sparsefr.errors import Stopped

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
received: list[int] = []
_watchers = 0


class BrokenOff(Stopped):
    """A wait for the solver was ended by a signal. The state is as it was before the wait."""


@contextmanager
def catching_signals() -> Iterator[None]:
    """Note SIGUSR1, SIGTERM and Ctrl-C instead of dying. A second Ctrl-C interrupts as usual."""
    global _watchers

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    can_catch = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in _SIGNALS if can_catch}
    _watchers += 1
    try:
        yield
    finally:
        _watchers -= 1
        if not _watchers:
            received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
