"""A solver that is a program, and restarts from files."""

import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.adapters import solver_files
from sparsefr.adapters.base import Projection, Start, Velocity
from sparsefr.adapters.differenced import Arrival, Differenced, Trip
from sparsefr.adapters.driven import with_time
from sparsefr.adapters.placeholders import filled, require_known
from sparsefr.adapters.processes import Launcher, Workers, failure_in
from sparsefr.adapters.unnamed_clocks import UnnamedClocks
from sparsefr.arrays import Array
from sparsefr.errors import RunError, SparsefrError, UsageError
from sparsefr.estimators.differences.orbits import longest_piece
from sparsefr.parallel.launch import usable_cores
from sparsefr.parallel.timing import STEPS
from sparsefr.runners.base import BLEW_UP, Outcome, Values, has_blown_up
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.statistics.uneven import are_even, over_time
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.markers import named, takes_time
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System
from sparsefr.storage.files import writing_to


def from_executable(
    command: Sequence[str | PathLike[str]],
    initial_state: Start,
    parameters: Mapping[str, Any],
    objectives: Sequence[str] | Mapping[str, str | int],
    dt: float | None = None,
    periods: ArrayLike | None = None,
    *,
    template: str | PathLike[str] | None = None,
    write_input: Callable[..., None] = solver_files.write_input,
    read_state: Callable[[Path], ArrayLike] = solver_files.read_state,
    history: str | Callable[[Path], ArrayLike] = "objectives.out",
    clock: str | int | None = None,
    trust_restarts: bool = False,
    workers: int | None = None,
    timeout: float = 3600.0,
    workdir: str | PathLike[str] | None = None,
    env: Mapping[str, str] | None = None,
    velocity: Velocity | None = None,
    project: Projection | None = None,
    scale: ArrayLike | None = None,
    precision: float = 2e-16,
) -> System:
    """`from_step` for a program. Each run gets a new folder, and starts in it.

    command      an argument list, never a shell's. {steps} and {a parameter's name} are filled
                 in, and so is {time}, the time at the start of the run
    objectives   names of columns in the history; or {name: its column's name, or place from 0}
    template     a folder to copy into each run's folder first
    write_input  (folder, x, parameters, steps), and the time if it takes a fifth argument. By
                 default it writes state.in and parameters.in
    read_state   (folder) -> x. By default reads state.out
    history      the file with a row of objectives after each step, or (folder) -> (steps, K)
    clock        the history's column of times, if it is not named as the time. Averages are then
                 over time. False counts every step alike, whatever the history says
    trust_restarts  restart the program in long runs, even if a test shows that this changes them
    workers      runs at once; by default, the cores that this process may use
    timeout      seconds for one run
    workdir      where the folders are made; by default the temporary folder. Failed ones stay
    env          added to the environment

    The rest is as for `from_step`.
    """
    if isinstance(command, str | PathLike) or not command:
        raise UsageError('command must be a list of arguments, such as ["./solver", "{steps}"].')
    program, *arguments = (os.fspath(argument) for argument in command)
    if (found := shutil.which(program)) is None:
        raise UsageError(f"There is no executable {program!r}. Give its path, or put it on PATH.")
    if template is not None and not Path(template).is_dir():
        raise UsageError(f"The template {template} is not a folder.")
    columns = objectives.values() if isinstance(objectives, Mapping) else objectives
    if isinstance(objectives, str) or not all(isinstance(column, str | int) for column in columns):
        raise UsageError(
            "objectives must be a list of names, or a dict from names to columns. The program "
            "supplies their values."
        )
    require_known(arguments, parameters)
    setup = _Setup(
        [os.path.abspath(found), *arguments],
        None if template is None else Path(template).absolute(),
        Path(workdir or tempfile.gettempdir()).absolute(),
        write_input,
        read_state,
        history,
        list(columns),
        clock,
        Workers(workers or usable_cores(), timeout, dict(env or {})),
    )
    timer = Clock(dt)
    names_time = "time" not in parameters and any("{time}" in word for word in arguments)
    timer.is_read = takes_time(write_input, 4) or names_time
    description = (initial_state, parameters, list(objectives), dt, periods, project, timer)
    system = ExecutableSolver(
        setup, *description, precision=precision, scale=scale, velocity=velocity
    )
    system.may_restart = trust_restarts
    return named(with_time(system, timer), Path(program).name, *setup.command)


@dataclass(frozen=True)
class _Setup:
    command: list[str]
    template: Path | None
    workdir: Path
    write_input: Callable[..., None]
    read_state: Callable[[Path], ArrayLike]
    history: str | Callable[[Path], ArrayLike]
    columns: Sequence[str | int]
    clock: str | int | None
    workers: Workers

    def results(self) -> list[str]:
        """The files that the program is known to write, of those in its own folder."""
        names = [solver_files.STATE] * (self.read_state is solver_files.read_state)
        names += [self.history] if isinstance(self.history, str) else []
        return [name for name in names if not os.path.normpath(name).startswith(("/", ".."))]


class ExecutableSolver(Differenced):
    is_a_program = True

    def __init__(self, setup: _Setup, *description: Any, **options: Any) -> None:
        super().__init__(*description, **options)
        self.setup, self.segment_hints = setup, replace(self.segment_hints, restarts=True)
        self._ended = set[str]()  # the files that have been seen to end with a line break
        self._clocks = UnnamedClocks()

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        STEPS.note(len(trips) * steps)
        return self.setup.workers.side_by_side(partial(self.launch, steps), trips)

    def launch(self, steps: int, launcher: Launcher, trip: Trip, patience: float = 1.0) -> Arrival:
        setup, values = self.setup, self.values_on(trip)
        with writing_to(setup.workdir):
            setup.workdir.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="sparsefr-run-", dir=setup.workdir))
            if setup.template is not None:
                _copy_into(folder, setup.template)
            for name in setup.results():  # the template may be a case that has been run
                (folder / name).unlink(missing_ok=True)
            is_flat = setup.write_input is solver_files.write_input
            state = trip.x.copy() if is_flat else self.packing.unpack(trip.x.copy())
            time = [self.clock.time] * takes_time(setup.write_input, 4)
            setup.write_input(folder, state, values, steps, *time)
        fields = {
            "time": self.clock.time,
            **{n: solver_files.as_text(v, ",") for n, v in values.items()},
            "steps": steps,
        }
        try:
            launcher.run([filled(word, fields) for word in setup.command], folder, patience)
            arrival = self._read(folder, steps)
        except (SparsefrError, OSError) as error:
            raise failure_in(folder, error) from None
        shutil.rmtree(folder, ignore_errors=True)
        return arrival

    def _read(self, folder: Path, steps: int) -> Arrival:
        setup = self.setup
        for name in setup.results():
            if solver_files.ends_a_line(folder / name):
                self._ended.add(name)
            elif name in self._ended and (folder / name).exists():
                raise RunError(
                    f"{name} lacks its usual last line break, so it may be half written."
                )
        state = setup.read_state(folder)
        is_flat = self.packing.is_plain or setup.read_state is solver_files.read_state
        x = np.array(state, float).ravel() if is_flat else self.packing.pack("read_state", state)
        if len(x) != len(self._example):
            raise RunError(f"it wrote {len(x)} of the state's {len(self._example)} numbers.")
        if isinstance(setup.history, str):
            path = folder / setup.history
            history, times = solver_files.read_history(path, setup.columns, setup.clock, steps)
            if times is None and setup.clock is None:
                self._clocks.watch(path)
        else:
            history, times = np.array(setup.history(folder), dtype=float), None
        # Many solvers also log the state that they start from.
        if history.shape not in ((steps + extra, len(self.objectives)) for extra in (0, 1)):
            raise RunError(
                f"its history has shape {history.shape}, and {steps} step(s) of "
                f"{len(self.objectives)} objective(s) were asked for."
            )
        if not (np.isfinite(x).all() and np.isfinite(history).all()):
            raise RunError("it wrote NaN or infinity.")
        if times is None or are_even(times):
            return Arrival(x, history[-steps:])
        if (np.diff(times) < 0).any():
            raise RunError(
                "the time in its history goes back. Name the right column with `clock`, or give "
                "clock=False to count every step alike."
            )
        return Arrival(x, over_time(times, history, steps))


def _copy_into(folder: Path, template: Path) -> None:
    """The folder keeps its own mode, so a copy in a shared place stays private."""
    for path in template.iterdir():
        (shutil.copytree if path.is_dir() else shutil.copy2)(path, folder / path.name)


@runner_of.register(ExecutableSolver)
class _ExecutableRunner(SystemRunner):
    system: ExecutableSolver

    def __init__(self, system: ExecutableSolver, stepper: Stepper) -> None:
        super().__init__(system, stepper)
        self.lanes = system.setup.workers.at_once

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        patience = max(steps / longest_piece(self.stepper, 1), 1.0)  # for an unbroken orbit

        def run(launcher: Launcher, i: int) -> Outcome:
            trip = Trip(orbits[i], values=dict(values[i]))
            orbits[i][:], history = self.system.launch(steps, launcher, trip, patience)
            return BLEW_UP if has_blown_up(orbits[i], history) else history

        STEPS.note(len(orbits) * steps)
        return self.system.setup.workers.each_by_itself(run, range(len(orbits)))
