"""The models of a run. The engine's x only names one, and the steps that it has taken."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import Values
from sparsefr.adapters.model import clocks, counting, parts, trials
from sparsefr.adapters.model.shelf import Shelf
from sparsefr.adapters.model.workshop import Workshop
from sparsefr.adapters.objectives import Objectives, Parameters, WithObjectives
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.solver_objects import largest_over, rank_in
from sparsefr.parallel.timing import STEPS
from sparsefr.runners import base
from sparsefr.runners.systems import SystemRunner, runner_of
from sparsefr.statistics import trends
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.contract import parameters_at
from sparsefr.stepping.retrying import retried
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import Hints

_SPIN_UP, _TWIN, _FIRST_ORBIT = range(3)  # the names of models
_NUDGE = 1e-9  # of the parameters
_WORTH_AN_UPDATE = 1.0  # seconds
_RECORDED = 1 << 22  # numbers


class Place(NamedTuple):
    """What x holds, on rank 0."""

    name: int
    steps: int
    seed: int


@dataclass
class Live:
    model: Any
    label: str
    steps: int | None  # None after a step has failed
    is_finite: bool = True
    pace: clocks.Pace = field(default_factory=clocks.Pace)
    past: Array | None = None  # its objectives from its first step on, if others may ask for them


class ModelSystem(WithObjectives):
    segment_hints = Hints(has_state=False)

    def __init__(
        self,
        workshop: Workshop,
        advance: Callable[[Any], Any],
        parameters: Mapping[str, Any],
        objectives: Objectives,
        clock: Clock,
        comm: Any,
        shelf: Shelf,
        time_of: Any,
    ) -> None:
        """`time_of` is the user's `clock`."""
        self._time_of = time_of
        self.parameters = {n: np.array(v) if np.ndim(v) else v for n, v in parameters.items()}
        self.given_parameters, self._objectives, self.dt = parameters, objectives, clock.dt
        self.workshop, self._step, self._clock, self.comm = workshop, advance, clock, comm
        self.shelf, self.live, self._first = shelf, dict[int, Live](), dict[str, Any]()
        self.idle_counts: list[parts.Path] = []  # which `trials` finds that no step uses
        self.reads_a_count = False
        self.identity = {}  # `trials` compares its first steps instead

    def run(self, model: Any, first: int, history: Array, pace: clocks.Pace | None = None) -> None:
        """Take a step for each row, and write this rank's objectives into it.

        Given its `pace`, a model with a clock runs for as long as so many steps usually take.
        """
        p = Values(self.parameters)
        if pace and self._time_of:
            sample = partial(self._sample, model, p)
            history[:] = pace.run(partial(self._advance, model), sample, len(history))
            return
        is_watched = pace and self._time_of is None and len(history) >= clocks.WATCHED_STEPS
        readers = clocks.clocks_of(model) if is_watched else {}
        times = np.empty((len(readers), clocks.WATCHED_STEPS))
        for n in range(len(history)):
            self._advance(model)
            self._clock.step = first + n + 1
            history[n] = self._sample(model, p)[1]
            if readers and n < clocks.WATCHED_STEPS:
                times[:, n] = [read() for read in readers.values()]
        for name, own in zip(readers, times, strict=True):
            clocks.require_even(name, own)

    def _advance(self, model: Any) -> Any:
        STEPS.count += 1
        return self._step(model)

    def _sample(self, model: Any, p: Parameters) -> tuple[float, Array]:
        time = np.nan
        if self._time_of:
            self._clock.told = time = float(self._time_of(model))
        return time, self.evaluate(model, p)

    def _shapes_of_objectives(self) -> list[tuple[int, ...]]:
        return self._first_shapes() if self.comm else retried(self._first_shapes)

    def _first_shapes(self) -> list[tuple[int, ...]]:
        model = self._first[self._values_mark()] = self.workshop.new(self.parameters)
        result = self._advance(model)  # a model may have no diagnostics before its first step
        if type(result) is type(model) and result is not model:
            raise UsageError(
                "advance returned a new model, and must change the one that it is given. Hold the "
                "state in an object, as in model.state = step(model.state)."
            )
        return [*map(np.shape, self.objective_values(model, Values(self.parameters)))]

    def first_steps(self, count: int) -> tuple[Any, Array]:
        """A model at the parameters' own values, and its objectives. It goes on as the spin-up."""
        past = np.empty((count, len(self.objectives)))
        if (model := self._first.pop(self._values_mark(), None)) is None:
            self.run(model := self.workshop.new(self.parameters), 0, past)
        else:
            self._clock.step = 1
            past[0] = self._sample(model, Values(self.parameters))[1]
            self.run(model, 1, past[1:])
        if not self.workshop.is_seeded:
            self.live[_SPIN_UP] = Live(
                model, self.label_of(Place(_SPIN_UP, 0, 0)), count, past=past
            )
        return model, past

    @contextmanager
    def working_in(self, folder: Path | None, world: Group) -> Iterator[None]:
        trial = partial(trials.require_fit, self, folder, world)
        trial() if world.size > 1 else retried(trial)
        self.shelf.folder = folder and folder / "models"
        try:
            yield
        finally:
            self.shelf.folder, self.live, self.workshop.spares = None, {}, []

    def shortcuts(self, mode: str | None) -> list[str]:
        if self.workshop.update or (seconds := self.workshop.seconds) < _WORTH_AN_UPDATE:
            return []
        return [f"Making models took {seconds:.0f} s. Give `update`, so that each is used again."]

    def checkpoint(self) -> None:
        for name, live in self.live.items():
            if live.steps is not None and name != _TWIN:
                self.shelf.put(live.label, live.steps, live.model)

    def step_once(self, model: Any) -> None:
        self._advance(model)
        self.evaluate(model, Values(self.parameters))

    def hides_a_clock(self) -> bool:
        return self._clock.is_read or self.reads_a_count

    def initial_state(self, rng: np.random.Generator) -> Array:
        return self.x_at(Place(_SPIN_UP, 0, int(rng.integers(2**31))))

    def x_at(self, place: Place) -> Array:
        return np.array(place if rank_in(self.comm) == 0 else (), float)

    def place_of(self, x: Array) -> Place:
        """Collective."""
        return Place(*(int(largest_over(self.comm, n)) for n in (x if len(x) else np.zeros(3))))

    def _values_mark(self) -> str:
        values = components.flattened(self.parameters, self.parameters).astype(float)
        return str(zlib.crc32(values.tobytes()))

    def label_of(self, place: Place) -> str:
        return f"{place.name}-{place.seed}-{self._values_mark()}"

    def step(self, x: Array) -> Array:
        return self._after(x, np.empty((1, len(self.objectives))))

    def advance_segment(self, segment: Segment) -> None:
        segment.x[:] = self._after(segment.x, segment.objectives)

    def _after(self, x: Array, history: Array) -> Array:
        place, count = self.place_of(x), len(history)
        live = self._recording_for(place) or self._model_at(place)
        assert live.steps is not None
        done = live.steps
        if known := min(done - place.steps, count):
            assert live.past is not None
            history[:known] = live.past[place.steps :][:known]
        if known < count:
            live.steps = None
            self.run(live.model, done, history[known:], live.pace)
            live.steps, live.is_finite = place.steps + count, bool(np.isfinite(history).all())
            if live.past is not None and len(live.past) == done and live.past.size < _RECORDED:
                live.past = np.vstack([live.past, history[known:]])
        return self.x_at(place._replace(steps=place.steps + count))

    def _recording_for(self, place: Place) -> Live | None:
        """A model that has been this way before, so that none is made again at the same values."""
        if place.name >= _FIRST_ORBIT:
            return None
        for name in (_SPIN_UP, _TWIN):
            live = self.live.get(name)
            is_alike = live and live.label.endswith(f"-{self._values_mark()}")
            is_known = (
                live and live.past is not None and place.steps <= len(live.past) == live.steps
            )
            if live and not largest_over(self.comm, float(not (is_alike and is_known))):
                live.label = self.label_of(place._replace(name=name))
                return live
        return None

    def _model_at(self, place: Place) -> Live:
        """The model at that place: the one that is running, or else a saved or a new one."""
        label, live = self.label_of(place), self.live.get(place.name)
        has_run = live is not None and live.label == label
        if live and has_run and not largest_over(self.comm, float(live.steps != place.steps)):
            return live
        if (steps := self.shelf.latest(label, place.steps)) is not None:
            model = self.shelf.take(label, steps, Values(self.parameters))
        elif has_run and place.name >= _FIRST_ORBIT:
            raise RunError("a model cannot be taken back to before it failed.")
        else:
            del live
            self.retire(place.name)  # first, to free its memory
            model, steps = self.workshop.new_or_used(self.parameters, place.seed, place.name), 0
        is_recorded = place.name < _FIRST_ORBIT and not place.steps
        past = np.empty((0, len(self.objectives))) if is_recorded else None
        live = self.live[place.name] = Live(model, label, None, past=past)
        for _ in range(place.steps - steps):
            self._advance(model)
        live.steps = place.steps
        return live

    def retire(self, name: int) -> None:
        """Collective. A model that has failed on any rank is not used again."""
        live = self.live.pop(name, None)
        is_sound = live is not None and live.steps is not None and live.is_finite
        if not largest_over(self.comm, float(not is_sound)) and live:
            self.workshop.take_back(live.model)


@runner_of.register(ModelSystem)
class _ModelRunner(SystemRunner):
    system: ModelSystem
    repeats_spin_up = True

    def start(self, origin: Array, number: int) -> Array:
        for name in (_TWIN, _SPIN_UP, _FIRST_ORBIT + number):
            self.system.retire(name)
        return self.system.x_at(self.system.place_of(origin)._replace(name=_FIRST_ORBIT + number))

    def twin(self, origin: Array) -> Array:
        if self.system.workshop.update:  # the model that has settled serves for all the twins
            self.system.retire(_SPIN_UP)
        return self.system.x_at(self.system.place_of(origin)._replace(name=_TWIN, steps=0))

    def release(self, orbit: Array) -> None:
        if (name := self.system.place_of(orbit).name) != _TWIN or self.system.workshop.update:
            self.system.retire(name)

    def is_on_its_way(self, orbit: Array, values: base.Values) -> bool:
        system = self.system
        with parameters_at(system, self._nudged(orbit, values)):
            if (live := system.live.get(system.place_of(orbit).name)) is None:
                return False
            numbers = counting.watched(live.model, partial(system.step_once, live.model))
        kept = [own for key, own in numbers.items() if key not in system.idle_counts]
        return bool(self.stepper.group.any(bool(kept) and trends.on_their_way(np.hstack(kept))))

    def can_resume(self, orbit: Array, values: base.Values) -> bool:
        system, place = self.system, self.system.place_of(orbit)
        with parameters_at(system, self._nudged(orbit, values)):
            return system.shelf.latest(system.label_of(place), place.steps) is not None

    def advance(
        self, orbits: Sequence[Array], values: Sequence[base.Values], steps: int
    ) -> list[base.Outcome]:
        nudged = [self._nudged(x, own) for x, own in zip(orbits, values, strict=True)]
        return super().advance(orbits, nudged, steps)

    def _nudged(self, x: Array, values: base.Values) -> base.Values:
        """Change the parameters' last digits, so that chaotic models that start alike part ways."""
        name, _, seed = self.system.place_of(x)
        share = _NUDGE * np.random.default_rng([seed, name]).random() * (name >= _FIRST_ORBIT)
        return {key: value * (1 - share) for key, value in values.items()}
