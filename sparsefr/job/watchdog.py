"""Cutting off work that would run past the wall time, or that keeps a signal waiting."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sparsefr.errors import SparsefrError, exit_status
from sparsefr.job.stopping import Clock
from sparsefr.parallel import signals

_TICK, _TO_PASS_ON = 0.05, 0.2  # seconds. A launcher drops output that it has not yet passed on
_WAKE = signal.SIGURG  # which is harmless if it comes late, since it is ignored by default


class Watchdog:
    """It acts during a job's set-up, and then only within `armed`. So it never acts while a
    checkpoint is being written."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._is_armed, self._is_over = clock, True, threading.Event()
        self.has_cut_off = False

    def end_set_up(self) -> None:
        self._is_armed = False

    @contextmanager
    def armed(self) -> Iterator[None]:
        self._is_armed = True
        try:
            yield
        finally:
            self._is_armed = False

    @contextmanager
    def watching(self, is_alone: bool, last_words: Callable[[], SparsefrError]) -> Iterator[None]:
        """A process that `is_alone` gets `CutOff` in its main thread. One of many ranks exits, as
        the others may be waiting for it where no exception can reach them."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(_WAKE, self._cut_off if is_alone else lambda *_: None)
        thread = threading.Thread(target=self._watch, args=(is_alone, last_words), daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._is_over.set()
            thread.join()
            signal.signal(_WAKE, signal.SIG_DFL if before is None else before)

    def _is_due(self) -> bool:
        return self._is_armed and self._clock.is_overdue()

    def _watch(self, is_alone: bool, last_words: Callable[[], SparsefrError]) -> None:
        while not self._is_over.wait(_TICK):
            # A second signal may have gone to another thread, and is noted only if the main wakes.
            if self._is_armed and (signals.received or self._is_due()):
                signal.pthread_kill(threading.main_thread().ident or 0, _WAKE)
            if self._is_due() and not is_alone:
                print(f"sparsefr: {(error := last_words())}", file=sys.stderr, flush=True)
                time.sleep(_TO_PASS_ON)
                os._exit(exit_status(error))

    def _cut_off(self, number: int, frame: object) -> None:
        if self._is_due():
            self._is_armed = False  # what tidies up must not be cut off in its turn
            self.has_cut_off = True
            raise signals.CutOff(can_save=signals.is_state_whole())
