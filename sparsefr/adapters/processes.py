"""Running a solver's program: no shell, a time limit, and nothing left behind."""

import os
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event, Timer
from typing import Any, NamedTuple

from sparsefr.adapters import guardian
from sparsefr.errors import ProgramFailed, RunError, SparsefrError
from sparsefr.parallel import signals
from sparsefr.parallel.launch import environment_for_solvers
from sparsefr.runners.base import Failure
from sparsefr.statistics.text import parameters_text

LOG = "solver.log"
# A queue's warning goes to every process of the job, and a shell reports it as 128 plus its number.
ENDED_BY_THE_QUEUE = {s for n in (*signals.WARNINGS, signal.SIGTERM) for s in (-n, 128 + n)}
Run = Callable[["Launcher", Any], Any]


class Interrupted(RunError):
    """The solver may have died of a signal that was meant for sparsefr."""


def start_solver(
    command: Sequence[str], folder: Path, env: Mapping[str, str], output: Any
) -> subprocess.Popen[bytes]:
    """Once it has ended, `guardian.forget` it."""
    # The solver inherits this thread's mask, and so outlives a queue's warning.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signals.WARNINGS)
    try:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={**env, "PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,  # a timeout then ends its children too, and Ctrl-C spares it
        )
        guardian.watch(process.pid)
        return process
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class Launcher:
    """One batch of runs, from any number of threads."""

    def __init__(self, timeout: float, env: Mapping[str, str]) -> None:
        self._timeout = timeout
        self._env = {**environment_for_solvers(), **env}
        self._running: set[int] = set()
        self.is_cancelled = False

    def run(self, command: Sequence[str], folder: Path, patience: float = 1.0) -> None:
        """It may take `patience` times the timeout."""
        timeout = patience * self._timeout
        with open(folder / LOG, "wb") as log:
            process = start_solver(command, folder, self._env, log)
        self._running.add(process.pid)
        late = Event()

        def expire() -> None:
            late.set()
            _kill(process.pid)

        timer = Timer(0 if self.is_cancelled else timeout, expire)
        timer.start()
        try:
            status = process.wait()
        finally:
            timer.cancel()
            if process.returncode is None:  # the wait was cut off
                _kill(process.pid)
            self._running.discard(process.pid)
            guardian.forget(process.pid)
        if self.is_cancelled:
            raise Interrupted("another run failed.")
        if late.is_set():
            raise RunError(f"it was still running after the timeout of {timeout:g} s.")
        if status:
            signals.heed_exit(status)
            is_interrupted = status in ENDED_BY_THE_QUEUE or signals.received
            raise (Interrupted if is_interrupted else RunError)(f"it {ending_of(status)}.")

    def cancel(self) -> None:
        self.is_cancelled = True
        for pid in list(self._running):
            _kill(pid)


class Workers(NamedTuple):
    """How many runs go at once, and the time limit and the environment of each."""

    at_once: int
    timeout: float
    env: Mapping[str, str]

    def side_by_side(self, run: Run, items: Iterable[Any]) -> list[Any]:
        """`run(launcher, item)` for each item. The first failure ends them all."""
        launcher = Launcher(self.timeout, self.env)

        def patiently(item: Any) -> Any:
            try:
                return run(launcher, item)
            except Interrupted:
                # A solver that unblocks signals, as mpirun does, must still get to the checkpoint.
                if launcher.is_cancelled:
                    raise
                return run(launcher, item)

        with ThreadPoolExecutor(self.at_once) as pool:
            try:
                return list(pool.map(patiently, items))
            except BaseException:
                launcher.cancel()
                raise

    def each_by_itself(self, run: Run, items: Iterable[Any]) -> list[Any]:
        """As `side_by_side`, but a run that fails gives a Failure, and the others go on."""

        def attempt(launcher: Launcher, item: Any) -> Any:
            try:
                return run(launcher, item)
            except Interrupted:
                raise
            except Exception as error:
                return Failure.of(error)

        return self.side_by_side(attempt, items)


def ending_of(status: int) -> str:
    return f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"


def failure_in(
    folder: Path, error: Exception, values: Mapping[str, float] | None = None
) -> RunError:
    """The error for a failed run, with its log's end. An interrupted run's folder is removed."""
    if isinstance(error, Interrupted):
        tail = _log_tail(folder)
        shutil.rmtree(folder, ignore_errors=True)
        return Interrupted(f"The solver was interrupted: {error} The end of its log:\n{tail}")
    at = f" at {parameters_text(dict(values))}" if values else ""
    failure = ProgramFailed(
        f"The solver failed{at} in {folder}: {error}\nThat folder is kept. With --out, the same "
        f"command resumes the run. The end of {LOG}:\n{_log_tail(folder)}"
    )
    # What a solver said, or what our readers quote of its files, is the user's own text.
    own = str(error).partition(":")[0] if isinstance(error, SparsefrError) else type(error).__name__
    failure.cause = f"the program failed: {own.replace(str(folder), '.')}"
    return failure


def _kill(pid: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


def _log_tail(folder: Path, lines: int = 15) -> str:
    try:
        with open(folder / LOG, "rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 4000, 0))
            text = log.read().decode(errors="replace")
    except OSError:
        text = ""
    return "\n".join(f"  {line}" for line in text.splitlines()[-lines:]) or "  (empty)"
