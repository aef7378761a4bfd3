"""A case whose state stays in OpenFOAM's own restart files. Differences need no more than that.

The engine's x is one number, which names a restart by how it was reached: from which other one, at
which values, in how many steps. So a job that resumes after a kill asks for the same names, and
finds the work that was done. A restart is removed once the next has been made from it. Its small
record stays, from which it could be made again.
"""

import fcntl
import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import RLock
from typing import Any

import numpy as np

from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.case import Case
from sparsefr.adapters.openfoam.fields import OpenFoamFields
from sparsefr.adapters.processes import Launcher, each_by_itself, side_by_side
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.runners.base import BLEW_UP, Outcome, Runner, Values, has_blown_up
from sparsefr.runners.systems import runner_of
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage import files
from sparsefr.system import Hints, System

_START = 1.0  # names the case as it was given
_KEEP = "keep"


class OpenFoam(System):
    segment_hints = Hints(restarts=True, has_state=False)

    def __init__(self, case: Case) -> None:
        self.case, self.files_identity, self.work_in = case, case.identity, case.work_in
        self.parameters, self.objectives, self.dt = dict(case.values), list(case.outputs), case.dt
        self.case_folder, self.runner = case.folder, CaseRunner(case, self.parameters)
        self._with_state: OpenFoamFields | None = None

    def with_state(self) -> System:
        """The same case with its fields as the state, which the tangent methods need."""
        self._with_state = self._with_state or OpenFoamFields(self.case, self.parameters)
        vars(self._with_state).update(
            {k: v for k, v in vars(self).items() if k.startswith("_sparsefr")}
        )
        return self._with_state

    def initial_state(self, rng: np.random.Generator) -> Array:
        return np.array([_START])

    def step(self, x: Array) -> Array:
        self._advance(x := x.copy(), 1)
        return x

    def advance_segment(self, segment: Segment) -> None:
        segment.objectives[:] = self._advance(segment.x, segment.steps)

    def _advance(self, x: Array, steps: int) -> Array:
        def run(launcher: Launcher, _: int) -> Array:
            return self.runner.run(launcher, x, self.parameters, steps)

        return side_by_side(run, [0], 1, self.case.running.timeout, self.case.programs.env)[0]


@runner_of.register(OpenFoam)
def _runner(system: OpenFoam, stepper: Stepper) -> Runner:
    return system.runner


class CaseRunner(Runner):
    def __init__(self, case: Case, parameters: Values) -> None:
        self.case, self._parameters, self.lanes = case, parameters, case.running.workers
        self._restoring = RLock()

    def start(self, origin: Array, number: int) -> Array:
        """A restart cannot be nudged. Its orbits part ways because their parameters differ."""
        return origin.copy()

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        def run(launcher: Launcher, i: int) -> Outcome:
            history = self.run(launcher, orbits[i], {**self._parameters, **values[i]}, steps)
            return BLEW_UP if has_blown_up(history) else history

        timeout, env = self.case.running.timeout, self.case.programs.env
        return each_by_itself(run, range(len(orbits)), self.lanes, timeout, env)

    def run(self, launcher: Launcher, x: Array, values: Values, steps: int) -> Array:
        numbers = {name: float(value) for name, value in values.items()}
        x[0], history = self._after(launcher, float(x[0]), numbers, steps)
        return history

    def keep(self, origin: Array) -> None:
        with suppress(FileNotFoundError):
            (self._path("restarts", float(origin[0])) / _KEEP).touch()

    def release(self, orbit: Array) -> None:
        self._drop(float(orbit[0]))

    def _path(self, kind: str, name: float, ending: str = "") -> Path:
        return self.case.home / kind / f"{name.hex()[4:17]}{ending}"

    def _drop(self, name: float) -> None:
        if not ((restart := self._path("restarts", name)) / _KEEP).exists():
            with suppress(FileNotFoundError):  # renamed first, so that half of one never counts
                shutil.rmtree(
                    restart.rename(restart.with_suffix(files.PARTIAL)), ignore_errors=True
                )

    @contextmanager
    def _alone(self, name: float) -> Iterator[None]:
        """All the ranks ask for the same spin-up. One runs it while the others wait."""
        lock = self._path("records", name, ".lock")
        with files.writing_to(lock.parent):
            lock.parent.mkdir(parents=True, exist_ok=True)
            lock.touch()
        with open(lock, "a") as file:
            with suppress(OSError):  # some file systems have no locks, and each rank then runs it
                fcntl.lockf(file, fcntl.LOCK_EX)
            yield
            lock.unlink(missing_ok=True)

    def _record(self, name: float) -> dict[str, Any] | None:
        try:
            record = files.read_arrays(self._path("records", name, ".npz"))
            return {**json.loads(str(record["origin"])), "history": record["history"]}
        except files.DAMAGE:
            return None

    def _after(
        self, launcher: Launcher, parent: float, values: dict[str, float], steps: int
    ) -> tuple[float, Array]:
        origin = json.dumps({"parent": parent, "values": values, "steps": steps}, sort_keys=True)
        name = 1 + int.from_bytes(hashlib.sha256(origin.encode()).digest()[:6]) / 2**48
        with self._alone(name):
            if record := self._record(name):
                return name, record["history"]
            history = self._make(launcher, name, parent, values, steps)
            files.write_arrays(
                self._path("records", name, ".npz"),
                {"origin": np.array(origin), "history": history},
            )
        self._drop(parent)
        return name, history

    def _make(
        self, launcher: Launcher, name: float, parent: float, values: dict[str, float], steps: int
    ) -> Array:
        self._restore(launcher, parent)
        source, target = (self._path("restarts", each) for each in (parent, name))
        before = self._record(parent)

        def place(run: Path) -> None:
            layout.copy_files(source, run, layout.relative_files(source))

        def take(run: Path) -> None:
            layout.keep_restart(run, self.case.running.ranks, kept := run / "restart")
            target.parent.mkdir(exist_ok=True)
            shutil.rmtree(target, ignore_errors=True)
            kept.rename(target)

        are_new = before is None or before["values"] != values
        return self.case.advance(
            launcher, None if parent == _START else place, values, are_new, steps, take
        )

    def _restore(self, launcher: Launcher, name: float) -> None:
        """Make a restart again, from the last one on its way that is still there."""
        with self._restoring:
            missing = []
            while name != _START and not self._path("restarts", name).exists():
                if (record := self._record(name)) is None:
                    raise UsageError(
                        f"{self.case.home} lacks a restart that this run needs. An OpenFOAM run "
                        "can start only from its case, and resume only with its whole folder."
                    )
                missing.append((name, record["parent"], record["values"], record["steps"]))
                name = record["parent"]
            for name, parent, values, steps in reversed(missing):
                self._make(launcher, name, parent, values, steps)
                if len(missing) > 1 and parent != missing[-1][1]:
                    self._drop(parent)
