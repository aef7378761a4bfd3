"""Running a solver's program: no shell, a time limit, and nothing left behind."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Event, Timer

from sparsefr.errors import RunError

LOG = "solver.log"
# An MPI program that inherited these would try to join the job that started it.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "HYDI_")


class Launcher:
    """One batch of runs, from any number of threads."""

    def __init__(self, timeout: float, env: Mapping[str, str]) -> None:
        self._timeout = timeout
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        self._env = {**inherited, **env}
        self._running: set[int] = set()
        self.is_cancelled = False

    def run(self, command: Sequence[str], folder: Path) -> None:
        with open(folder / LOG, "wb") as log:
            # A session of its own: a timeout then ends its children too, and Ctrl-C spares it.
            process = subprocess.Popen(
                command,
                cwd=folder,
                env={**self._env, "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._running.add(process.pid)
        late = Event()

        def expire() -> None:
            late.set()
            _kill(process.pid)

        timer = Timer(0 if self.is_cancelled else self._timeout, expire)
        timer.start()
        status = process.wait()
        timer.cancel()
        self._running.discard(process.pid)
        if late.is_set():
            raise RunError(f"it was still running after the timeout of {self._timeout:g} s.")
        if status:
            ending = (
                f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
            )
            raise RunError(f"it {ending}.")

    def cancel(self) -> None:
        self.is_cancelled = True
        for pid in list(self._running):
            _kill(pid)


def _kill(pid: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


def log_tail(folder: Path, lines: int = 15) -> str:
    try:
        with open(folder / LOG, "rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 4000, 0))
            text = log.read().decode(errors="replace")
    except OSError:
        text = ""
    return "\n".join(f"  {line}" for line in text.splitlines()[-lines:]) or "  (empty)"
