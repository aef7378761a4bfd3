"""Two troubles of chaotic maps with few unknowns, seen from `step` alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.orbit.spinup import Start
from sparsefr.runners.base import Failure, Outcome, Runner, Values
from sparsefr.statistics import hyperbolicity
from sparsefr.stepping import probing
from sparsefr.stepping.guard import fingerprint
from sparsefr.stepping.stepper import Stepper

_FEW_UNKNOWNS, _TWIN_STEPS = 8, 2000
_SHAKEN_EVERY, _SHAKE = 4, 30  # steps; and times the rounding
_APART = 1e-7  # of each unknown's spread
_LONG = 0.7  # a map's step, over that spread
_SCALING_STEPS = 64
_COARSE = 1e-11  # rounding that leaves so few states that an orbit soon repeats itself


class Troubles(NamedTuple):
    has_folds: bool = False  # so its averages are likely to be rough
    rounding: float = 0.0  # relative; if not zero, its orbits fall into short cycles


def troubles_of(stepper: Stepper, start: Start, steps: int) -> Troubles:
    """Collective. It takes about twice `steps` steps, at most."""
    is_map = start.spread.any() and stepper.system.dt is None and not stepper.hints.restarts
    is_noisy = stepper.group.any(stepper.counters.keys)
    if stepper.dimension > _FEW_UNKNOWNS or is_noisy or not (is_map and stepper.hints.has_state):
        return Troubles()
    x, steps = start.x, min(steps, _TWIN_STEPS)
    orbit, visited, is_real = stepper.segment(x.copy(), 1), [], ~stepper.counters.rows
    for _ in range(_SCALING_STEPS):
        stepper.advance(orbit, 0)
        visited.append(orbit.x * is_real)
    spread, sizes = np.std(visited, axis=0), np.abs(visited).max(axis=0)
    is_long = np.diff(visited, axis=0).std(axis=0) > _LONG * spread + 1e-4 * sizes
    if not stepper.group.any(is_long):
        return Troubles()  # it is steady, or a flow without its dt

    def after(h: float) -> Array:
        stepper.advance(segment := stepper.segment(orbit.x + h * spread, 1), 0)
        return np.asarray(segment.x * is_real)

    if not stepper.group.any(after(0.0) != after(0.0)):
        noise = probing.relative_noise(probing.noise_along(after, stepper.group.max), sizes)
        if (noise := stepper.group.max(noise)) > _COARSE:
            return Troubles(rounding=noise)
    return Troubles(_has_folds(stepper, orbit.x, _APART * spread + 1e-300, steps))


def _has_folds(stepper: Stepper, x: Array, scale: Array, steps: int) -> bool:
    """Follow a twin orbit, pulled back to a fixed distance after each step.

    A noisy solver throws the twin off at every step, and so shows no folds. That is right, since
    noise smooths an average. Chaos that was followed too briefly to tell counts as having folds.
    """
    orbit, twin = (stepper.segment(x.copy(), 1) for _ in range(2))
    gap, growth = np.empty_like(x), []
    stepper.randomize(gap, 5)
    for _ in range(steps):
        twin.x[:] = orbit.x + scale * gap
        stepper.advance(orbit, 0)
        stepper.advance(twin, 0)
        gap = (twin.x - orbit.x) / scale
        if not 0 < (length := np.sqrt(stepper.group.total(gap @ gap))) < np.inf:
            return False  # the solver rounds the distance away
        gap /= length
        growth.append(np.log(length))
    is_unknown = steps < _TWIN_STEPS / 4 and sum(growth) > 5
    return is_unknown or hyperbolicity.has_deep_setbacks(np.array(growth))


class Shaken(Runner):
    """A small map that rounds has few states, and would cycle. Noise in its last digit frees it."""

    def __init__(self, runner: Runner, rounding: Array) -> None:
        self._runner, self._size, self.lanes = runner, _SHAKE * rounding, runner.lanes

    def start(self, origin: Array, number: int) -> Array:
        return self._runner.start(origin, number)

    def advance(
        self, orbits: Sequence[Array], values: Sequence[Values], steps: int
    ) -> list[Outcome]:
        return [self._run(x, own, steps) for x, own in zip(orbits, values, strict=True)]

    def _run(self, x: Array, values: Values, steps: int) -> Outcome:
        # Seeded by what a checkpoint holds, so that a resumed run is shaken in the same way.
        rng, parts = np.random.default_rng([fingerprint(x), steps, *_marks(values)]), []
        for done in range(0, steps, _SHAKEN_EVERY):
            x += self._size * rng.uniform(-1, 1, len(x)) * x
            (outcome,) = self._runner.advance([x], [values], min(_SHAKEN_EVERY, steps - done))
            if isinstance(outcome, Failure):
                return outcome
            parts.append(outcome)
        return np.concatenate(parts)


def _marks(values: Values) -> list[int]:
    return [fingerprint(np.array(value, dtype=float, ndmin=1)) for value in values.values()]
