"""A case as a system whose state stays with the solver. Differences need no more than that.

The engine's x is one whole number, which names an orbit and a step of it. An orbit's number comes
from its recipe, so a job that resumes after a kill asks for the same orbits, and finds their work.
"""

import json
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import sleep
from typing import NamedTuple

import numpy as np

from sparsefr.adapters.openfoam import format2
from sparsefr.adapters.openfoam.case import Case
from sparsefr.adapters.openfoam.fields import OpenFoamFields
from sparsefr.adapters.openfoam.orbit import Orbit
from sparsefr.adapters.processes import ENDED_BY_THE_QUEUE, failure_in
from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.parallel import signals
from sparsefr.parallel.group import Group
from sparsefr.parallel.memory import usable_bytes
from sparsefr.parallel.timing import STEPS
from sparsefr.runners.base import BLEW_UP, Failure, Outcome, Runner, Values, has_blown_up
from sparsefr.runners.systems import runner_of
from sparsefr.stepping.extended import Extended
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import Hints, System
from sparsefr.storage import files

_AS_GIVEN = 1.0  # names the case before its first step
_MOST_STEPS, _MOST_ORBITS = 1 << 32, 1 << 20
_SETTLING = 8  # steps that are left out after new boundary conditions have jolted the flow
_NUDGE = 1e-11  # of the parameters, for each unit of an orbit's number
_PAUSES = 0.001, 0.05  # the least and the most seconds between two looks at the solvers
_TALKATIVE = 8000  # bytes of log in one look, which is an eighth of what a pipe holds
_TWIN = -1


class OpenFoam(Extended):
    segment_hints = Hints(has_state=False)
    assumed_cost = 1.25e6  # which gives the least of the budgets, since most cases are large

    def __init__(self, case: Case) -> None:
        self.case, self.identity = case, case.identity
        self.parameters, self.objectives, self.dt = dict(case.values), list(case.outputs), case.dt
        self.notes, self.runner = case.notes, CaseRunner(case, self.parameters)
        self._with_state: OpenFoamFields | None = None

    def require_fit_folder(self, folder: Path) -> None:
        self.case.require_outside(folder)

    @contextmanager
    def working_in(self, folder: Path | None, world: Group) -> Iterator[None]:
        with self.case.working_in(folder, world), self.runner.job(world):
            yield

    def hides_a_clock(self) -> bool:
        return self.case.has_schedule

    def with_state(self) -> System:
        self._with_state = self._with_state or OpenFoamFields(self.case, self.parameters)
        marks = {k: v for k, v in vars(self).items() if k.startswith("_sparsefr")}
        vars(self._with_state).update(marks)
        return self._with_state

    def initial_state(self, rng: np.random.Generator) -> Array:
        return np.array([_AS_GIVEN])

    def step(self, x: Array) -> Array:
        self.runner.advance_or_raise(x := x.copy(), 1)
        return x

    def advance_segment(self, segment: Segment) -> None:
        segment.objectives[:] = self.runner.advance_or_raise(segment.x, segment.steps)


@runner_of.register(OpenFoam)
def _runner(system: OpenFoam, stepper: Stepper) -> Runner:
    return system.runner


class Recipe(NamedTuple):
    origin: float
    number: int | None  # as `start` was given. None if the orbit just carries on from its origin
    values: dict[str, float] | None  # None until it is first advanced


class CaseRunner(Runner):
    def __init__(self, case: Case, parameters: Values) -> None:
        self._case, self._parameters, self.lanes = case, parameters, case.running.workers
        self.repeats_spin_up = case.reach.needs_start
        self._orbits, self._recipes = dict[int, Orbit](), dict[int, Recipe]()
        self._failed, self._world, self._pause = set[int](), Group(), _PAUSES[0]
        weakref.finalize(self, _stop_all, self._orbits)

    @contextmanager
    def job(self, world: Group) -> Iterator[None]:
        """No solver outlasts a job, and each job has a folder of its own."""
        self._begin_anew(world)
        try:
            yield
        finally:
            self._begin_anew(Group())

    def _begin_anew(self, world: Group) -> None:
        _stop_all(self._orbits)
        self._recipes, self._failed, self._world = {}, set(), world

    def start(self, origin: Array, number: int) -> Array:
        return np.array([_cursor(self._name(Recipe(self._current(origin), number, None)), 0)])

    def twin(self, origin: Array) -> Array:
        return self.start(origin, _TWIN)

    def release(self, orbit: Array) -> None:
        name, _ = _split(self._current(orbit))
        if name and name not in self._failed:
            self._orbit(name).discard()
        if name and self._recipe(name).number == _TWIN:  # the next must show that the solver works
            self._orbit(name).forget()

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        STEPS.note(len(orbits) * steps)
        return [
            Failure.of(end) if isinstance(end, RunError) else BLEW_UP if has_blown_up(end) else end
            for end in self._advance(orbits, values, steps)
        ]

    def advance_or_raise(self, x: Array, steps: int) -> Array:
        (end,) = self._advance([x], [{}], steps)
        if isinstance(end, RunError):
            raise end
        return end

    def _advance(
        self, xs: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Array | RunError]:
        places = [self._place(x, own) for x, own in zip(xs, values, strict=True)]
        firsts = [step + self._lead_in(self._recipe(name)) for name, step in places]
        for (name, _), first in zip(places, firsts, strict=True):
            self._orbit(name).needed = first + steps
        names, errors = [name for name, _ in places], dict[int, RunError]()
        for i in range(0, len(names), self.lanes):
            self._make_room(batch := names[i : i + self.lanes])
            errors |= self._run(batch, lambda orbit: orbit.length >= orbit.needed)
        for x, (name, step) in zip(xs, places, strict=True):
            x[0] = _cursor(name, step + steps)
        return [
            errors[name] if name in errors else self._orbit(name).objectives(first, steps)
            for name, first in zip(names, firsts, strict=True)
        ]

    def _place(self, x: Array, moved: Values) -> tuple[int, int]:
        """The orbit that goes on from x with these parameters, and x's step in it."""
        values = {name: float(value) for name, value in {**self._parameters, **moved}.items()}
        name, step = _split(cursor := self._current(x))
        recipe = self._recipe(name) if name else Recipe(_AS_GIVEN, None, None)
        if recipe.values == values:
            return name, step
        if recipe.values is not None:
            recipe = Recipe(cursor, None, None)
        return self._name(recipe._replace(values=values)), 0

    def _current(self, x: Array) -> float:
        """A state of format 2 becomes the same step of a new run of the case."""
        if not 1 < (cursor := float(x[0])) < 2:
            return cursor
        values, steps = format2.way_to(self._case.home, cursor)
        return _cursor(self._name(Recipe(_AS_GIVEN, None, values)), steps)

    def _name(self, recipe: Recipe) -> int:
        name = zlib.crc32(json.dumps(recipe).encode()) % _MOST_ORBITS or 1
        while self._recipes.get(name) != recipe:
            path = self._path(name, ".json")
            if not path.exists():
                files.write_json_unless_there(path, recipe)
            if self._recipe(name) != recipe:
                name = name % (_MOST_ORBITS - 1) + 1
        return name

    def _path(self, name: int, ending: str) -> Path:
        return self._case.home / "runs" / f"{name}{ending}"

    def _recipe(self, name: int) -> Recipe:
        if name not in self._recipes:
            try:
                self._recipes[name] = Recipe(*files.read_json(self._path(name, ".json")))
            except files.DAMAGE:
                raise format2.incomplete(self._case.home) from None
        return self._recipes[name]

    def _orbit(self, name: int) -> Orbit:
        if name not in self._orbits:
            recipe = self._recipe(name)
            # Every rank may run the spin-up and the brief trials, but only one runs other orbits.
            rank = self._world.rank * (recipe.number in (None, _TWIN))
            folder = self._path(name, f"-{rank}" * bool(rank))
            self._orbits[name] = Orbit(self._case, folder, partial(self._prepare, recipe))
        return self._orbits[name]

    def _lead_in(self, recipe: Recipe) -> int:
        """The steps at an orbit's start that are left out."""
        if recipe.number is None:
            return 0
        if self._case.reach.needs_start and recipe.number != _TWIN:
            return _split(recipe.origin)[1]
        return _SETTLING

    def _prepare(self, recipe: Recipe, run: Path) -> str:
        """Orbits with the same values part ways because those differ in their last digits."""
        case, (parent, step) = self._case, _split(recipe.origin)
        nudge = 1 - _NUDGE * max(recipe.number or 0, 0)
        values = {name: nudge * value for name, value in (recipe.values or {}).items()}
        if not parent or case.reach.needs_start:
            return case.prepare(run, values)
        source = self._orbit(parent)
        source.needed = step = step + self._lead_in(self._recipe(parent))
        if errors := self._run([parent], lambda orbit: orbit.restart_after(step) is not None):
            raise errors[parent]
        source.stop()
        return case.prepare(run, values, (source.folder, str(source.restart_after(step))))

    def _make_room(self, wanted: Sequence[int]) -> None:
        """End each idle solver that cannot be left waiting, once it has written its fields.

        The ranks of a parallel one would spin, and one that prints nothing would not wait.
        """
        is_starting = any(self._orbit(name).solver is None for name in wanted)
        for name, orbit in list(self._orbits.items()):
            if name in wanted or (solver := orbit.solver) is None:
                continue
            is_tight = is_starting and usable_bytes() < 2 * self.lanes * solver.memory()
            if self._case.running.ranks > 1 or is_tight or not solver.has_spoken:
                self._run([name], lambda idle: idle.restart_after(idle.needed) is not None)
                orbit.stop()

    def _run(self, names: Sequence[int], is_done: Callable[[Orbit], bool]) -> dict[int, RunError]:
        """Attend to the solvers side by side, and return the errors of those that fail."""
        waiting, errors = {name: self._orbit(name) for name in names}, dict[int, RunError]()
        for orbit in waiting.values():
            orbit.resume_waiting()
        while waiting := {n: o for n, o in waiting.items() if n not in errors and not is_done(o)}:
            self._heed_signals()
            sleep(self._pause)
            heard = 0
            for name, orbit in waiting.items():
                try:
                    heard = max(heard, orbit.attend())
                except RunError as error:
                    if orbit.solver is None:  # it could not be set up
                        raise
                    errors |= self._on_failure(name, error)
            self._pause = np.clip(self._pause * (0.5 if heard > _TALKATIVE else 1.3), *_PAUSES)
        for name in names:
            self._orbit(name).tidy()
        return errors

    def _on_failure(self, name: int, error: RunError) -> dict[int, RunError]:
        orbit = self._orbit(name)
        signals.heed_exit(status := orbit.solver.status() if orbit.solver else None)
        if status in ENDED_BY_THE_QUEUE and not signals.received:
            sleep(1.0)  # the same signal may be on its way here
        orbit.stop(has_failed=not signals.received)
        if signals.received:
            return {}
        self._failed.add(name)
        values = self._recipe(name).values or {}
        return {name: failure_in(orbit.folder, error, values)}

    def _heed_signals(self) -> None:
        """Several ranks must stop together, which they do at the end of the piece."""
        if signals.received and self._world.size == 1:
            raise signals.BrokenOff("Stopped by a signal. Run the same command to resume.")


def _cursor(name: int, step: int) -> float:
    return float(name * _MOST_STEPS + step)


def _split(cursor: float) -> tuple[int, int]:
    """The case as it was given has the name 0."""
    return divmod(int(cursor), _MOST_STEPS) if cursor != _AS_GIVEN else (0, 0)


def _stop_all(orbits: dict[int, Orbit]) -> None:
    while orbits:
        orbits.popitem()[1].stop()
