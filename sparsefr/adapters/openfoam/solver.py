"""A solver that is left running, and has no end time.

Its output comes through a pipe. So it waits by itself, within some tens of steps, while nobody
listens to it.
"""

import os
import re
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic

import psutil

from sparsefr.adapters import guardian
from sparsefr.adapters.processes import LOG, ending_of, start_solver

_LONGEST_LOG, _TAIL = 1 << 20, 8000  # bytes
_GRACE = 10.0  # seconds for a launcher to end its ranks
_FATAL = re.compile(r"FOAM FATAL (?:IO )?ERROR[^\n]*\n(?:\[\d+\]|\s)*([^\n]+)")


class Solver:
    def __init__(self, command: Sequence[str], run: Path, env: Mapping[str, str]) -> None:
        self._log, self._tail, self.has_spoken = run / LOG, b"", False
        self.stepped_at = monotonic()  # when it last said that it had taken a step
        self._process = start_solver(command, run, env, subprocess.PIPE)
        assert self._process.stdout is not None
        self._pipe = self._process.stdout
        os.set_blocking(self._pipe.fileno(), False)

    def status(self) -> int | None:
        """Its exit status, or None while it runs."""
        return self._process.poll()

    def listen(self) -> int:
        """Move its output to the log, which keeps only the latest. Returns the number of bytes."""
        if not (data := self._pipe.read(1 << 16)):
            return 0
        self._tail, self.has_spoken = (self._tail + data)[-_TAIL:], True
        if b"Time = " in data:
            self.stepped_at = monotonic()
        with open(self._log, "ab") as log:
            if log.tell() > _LONGEST_LOG:
                log.truncate(0)
                log.write(self._tail)
            else:
                log.write(data)
        return len(data)

    def last_words(self) -> str:
        """Why it ended."""
        text, status = self._tail.decode(errors="replace"), self._process.wait()
        if fatal := _FATAL.search(text):
            return f"it met a fatal error: {fatal[1].strip().removesuffix('.')}."
        if "sigFpe::sigHandler" in text:
            return "it met a floating-point exception."
        if status == 0:
            return (
                "it ended by itself. It must be a transient solver, with no residualControl or "
                "runTimeControl that ends it early."
            )
        return f"it {ending_of(status)}."

    def memory(self) -> int:
        """The bytes that it holds on this machine."""
        with suppress(psutil.Error):
            leader = psutil.Process(self._process.pid)
            return sum(p.memory_info().rss for p in [leader, *leader.children(recursive=True)])
        return 0

    def stop(self) -> None:
        """A launcher gets the chance to end its ranks, which may be on other nodes."""
        self._pipe.close()
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.status() is None:
                with suppress(ProcessLookupError):
                    os.killpg(self._process.pid, number)
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(_GRACE)
        guardian.forget(self._process.pid)
