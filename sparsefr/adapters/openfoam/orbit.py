"""One ordinary run of a case, which goes on for as long as its objectives are wanted.

The solver writes its fields at fixed counts of its steps. It restarts from those after a kill or a
crash, and when it cannot be left waiting. If a restart would lose something, it begins again.
"""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic

import numpy as np

from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.case import Case
from sparsefr.adapters.openfoam.history import SLACK
from sparsefr.adapters.openfoam.solver import Solver
from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.storage.files import writing_to

_WRITE_EVERY = 128  # of the solver's steps
_TIDY_EVERY = 8 * _WRITE_EVERY
_ENDLESS = f"stopAt endTime; endTime 1e30; writeControl timeStep; writeInterval {_WRITE_EVERY};"
# The solver keeps its tables open. Over NFS, its node may hold their rows back for half a minute,
# and ours may go by what it has cached for a minute more.
_PATIENCE = 120.0  # seconds
_START = "start-time"  # a file that names it, and marks the folder as ready


class Orbit:
    """`prepare` makes a case that is ready to run in the folder that it is given.

    The objectives of each step are kept in a file beside the folder, which outlasts it.
    """

    def __init__(self, case: Case, folder: Path, prepare: Callable[[Path], str]) -> None:
        self._case, self.folder, self._prepare = case, folder, prepare
        self._file, self._width = folder.with_suffix(".objectives"), len(case.outputs)
        self.length = self._file.stat().st_size // (8 * self._width) if self._file.exists() else 0
        self.needed = 0  # steps
        self.solver: Solver | None = None
        self._latest, self._heard_at = -np.inf, 0.0  # the solver's time, and ours
        self._due = np.inf  # our time by which the tables must follow the fields

    def objectives(self, first: int, steps: int) -> Array:
        offset, count = 8 * self._width * first, steps * self._width
        return np.fromfile(self._file, "<f8", count, offset=offset).reshape(steps, self._width)

    def restart_after(self, step: int) -> str | None:
        """The time of the first restart at or after this step, if one has been written."""
        if not (self.folder / _START).exists():
            return None
        return next((t for t in self._restarts() if self._steps_to(t) > step - SLACK), None)

    def attend(self) -> int:
        """Start the solver if need be, and take what it has written. Returns the bytes of log."""
        solver = self.solver or self._start_solver()
        has_ended, heard = solver.status() is not None, solver.listen()
        self._record(self._history.read())
        if self._history.latest > self._latest:
            self._latest, self._heard_at, self._due = self._history.latest, monotonic(), np.inf
        elif has_ended:
            raise RunError(solver.last_words())
        elif monotonic() > self._due:
            self._require_objectives(solver)
        elif heard and self._due == np.inf and self._are_fields_ahead():
            self._due = monotonic() + _PATIENCE
        stepped_at = np.clip(solver.stepped_at, self._heard_at, self._heard_at + _PATIENCE)
        if monotonic() - stepped_at > (timeout := self._case.running.timeout):
            raise RunError(f"it took no step within the timeout of {timeout:g} s.")
        return heard

    def resume_waiting(self) -> None:
        """The time in which nobody listened does not count towards the timeout."""
        self._heard_at = monotonic()

    def stop(self, has_failed: bool = False) -> None:
        if self.solver is None:
            return
        self.solver.stop()
        self.solver = None
        if has_failed and self._latest <= float(self._from) and self._from != self._start:
            self._remove(lambda time: time == self._from)  # it may be damaged

    def discard(self) -> None:
        self.stop()
        with suppress(FileNotFoundError):
            (self.folder / _START).unlink()
        shutil.rmtree(self.folder, ignore_errors=True)

    def forget(self) -> None:
        self._file.unlink(missing_ok=True)
        self.length = 0

    def tidy(self) -> None:
        """Remove the times that are behind the last two restarts before the needed step."""
        if self.solver is None:
            return
        restarts = [t for t in self._restarts() if self._steps_to(t) < self.needed]
        if len(restarts) > 2:
            meshes = {layout.last_remeshing(self._homes[0], time) for time in restarts[-2:]}
            self._remove(lambda time: float(time) < float(restarts[-2]) and time not in meshes)

    @property
    def _start(self) -> str:
        return (self.folder / _START).read_text()

    @property
    def _homes(self) -> list[Path]:
        return layout.homes_of(self.folder, self._case.running.ranks)

    def _steps_to(self, time: str) -> float:
        return (float(time) - float(self._start)) / self._case.dt

    def _written(self) -> list[str]:
        """Function objects also make folders of times, which the solver cannot start from."""
        home, start = self._homes[0], float(self._start)
        later = [time for time in layout.times_in(home) if float(time) > start]
        return [time for time in later if (home / time / "uniform/time").exists()]

    def _restarts(self) -> list[str]:
        """Objectives are written after the fields, so they show that those are whole."""
        whole = [time for time in self._written() if self._steps_to(time) < self.length + SLACK]
        return [self._start, *whole]

    def _remove(self, is_unwanted: Callable[[str], bool]) -> None:
        start = float(self._start)
        for home in self._homes:
            for time in layout.times_in(home):
                if float(time) > start and is_unwanted(time):
                    shutil.rmtree(home / time, ignore_errors=True)

    def _start_solver(self) -> Solver:
        case, folder = self._case, self.folder
        with writing_to(folder):
            if not (folder / _START).exists():
                self.discard()
                start = self._prepare(folder)
                case.set_controls(folder, _ENDLESS)
                (folder / f"{_START}.new").write_text(start)
                (folder / f"{_START}.new").rename(folder / _START)
            if not case.can_restart:
                self.forget()
            self._from = self._restarts()[-1]
            self._remove(lambda time: float(time) > float(self._from))
            for home in self._homes:
                layout.add_unwritten(home / self._start, home / self._from)
            shutil.rmtree(folder / "postProcessing", ignore_errors=True)
        reached = float(self._start) + self.length * case.dt
        self._history = case.history(folder, reached)
        self._latest, self._heard_at, self._due = -np.inf, monotonic(), np.inf
        self.solver = Solver(case.command, folder, case.programs.env)
        return self.solver

    def _record(self, objectives: Array) -> None:
        if not len(objectives):
            return
        with writing_to(self._file), open(self._file, "ab") as file:
            file.truncate(8 * self._width * self.length)  # a kill may have left part of a row
            file.write(objectives.astype("<f8").tobytes())
        before, self.length = self.length, self.length + len(objectives)
        if before // _TIDY_EVERY < self.length // _TIDY_EVERY:
            self.tidy()
        self._case.add_notes(column.note for column in self._history.columns)

    def _are_fields_ahead(self) -> bool:
        since = max(self._latest, float(self._from))
        return len([time for time in self._written() if float(time) > since]) > 2

    def _require_objectives(self, solver: Solver) -> None:
        """Ending the solver closes its tables, which sends whatever was still held back."""
        since = max(self._latest, float(self._from))
        solver.stop()
        self._record(self._history.read(is_over=True))
        if self._history.latest <= since:
            raise RunError(f"a function object stopped writing, at time {since:g}.")
        self.stop()
