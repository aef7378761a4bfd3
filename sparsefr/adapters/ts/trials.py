"""Trying a TS near its start, to find out what it is and what it can be trusted with."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsefr.adapters.callback_solver import STEP
from sparsefr.adapters.hidden_state import is_orderly
from sparsefr.adapters.ts.equation import Point
from sparsefr.adapters.ts.solver import TS
from sparsefr.adapters.ts.stages import Change, Stages
from sparsefr.adapters.ts.stepping import as_usage_error
from sparsefr.adapters.ts.tangents import TangentTS
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError

_STEPS = 6
_FACTORS, _TIGHTEST = 100.0 ** -np.arange(6), 1e-11  # on the tolerances; and what round-off allows
_LOOSE = 1e-8  # the relative error of a step
_MONITORED, _REPEATS = 256, 24  # steps
_LATER = [first * 10**power for power in range(2, 8) for first in (1, 2, 5)]
_RINGING = 8  # the order of the difference that leaves only what alternates
_NUMBERS = [*range(1, 128), *(int(1.3**n) for n in range(19, 60))]
_SAME = 1e-5  # the most by which the Jacobian, or the scheme, may be off
_TIMES = 1.7 ** np.arange(40)  # in steps after the start, at which the residual is compared


def early_states(system: TS) -> list[Array]:
    stepping = system.stepping
    with system.shared.at(system.parameters):
        stepping.find_out_if_adaptive()
    states, history = [stepping.first_state], np.empty((1, len(system.objectives)))
    for n in range(_STEPS):
        with system.clock.ahead(n):
            system.run_unbroken(x := states[-1].copy(), history)
        states.append(x)
    return states


def tighten(system: TS, states: list[Array]) -> tuple[float, list[str]]:
    """Lower the tolerances of solves that leave a step loose, since such errors add up.

    Returns the relative error that is left, and a note of any change.
    """
    stepping, scale = system.stepping, system.scale_at(*states)
    given = stepping.tolerances()

    def lowered(factor: float) -> dict[str, float]:
        return {name: min(old, max(factor * old, _TIGHTEST)) for name, old in given.items()}

    def ends(factor: float) -> Array | None:
        with stepping.with_tolerances(lowered(factor)), suppress(RunError):
            return np.array([*map(system.step, states[:-1])])
        return None  # round-off does not allow so much

    exact = next((found for factor in _FACTORS[::-1] if (found := ends(factor)) is not None), None)
    for factor in _FACTORS:
        if (found := ends(factor)) is None or exact is None:
            break
        if (error := system.largest((found - exact) / scale)) < _LOOSE:
            stepping.set_tolerances(tighter := lowered(factor))
            listed = [f"-{name} {new:g}" for name, new in tighter.items() if new != given[name]]
            note = f"The TS's solves were loose, so they were tightened to {', '.join(listed)}."
            return error, [note] * bool(listed)
    return 0.0, []  # it fails near its start, which the run will report


def require_idle_monitors(system: TS) -> None:
    """They are dropped, so a plain run must be the same without them.

    One may act only late, so they are also called as they would be at later steps.
    """
    stepping = system.stepping

    def end(steps: int, monitors: Any = ()) -> Array:
        return stepping.plain_run(steps, monitors)

    def differs(steps: int, act: Callable[[], Array]) -> bool:
        without = end(steps)
        allowed = 10 * system.largest(end(steps) - without) + 1e-12 * system.largest(without)
        return system.largest(act() - without) > allowed

    def as_if_later(number: int) -> Array:
        stepping.call_monitors(number)
        return end(1)

    if not system.largest(float(bool(stepping.monitors))):
        return
    with system.shared.at(system.parameters):
        acts = differs(_MONITORED, partial(end, _MONITORED, stepping.monitors))
        acts = acts or any(differs(1, partial(as_if_later, number)) for number in _LATER)
    if acts:
        raise UsageError(
            "A monitor of the TS changes its run, and sparsefr drops monitors. Do that work in the "
            "right-hand side, which gets the time, or couple the solver with from_model."
        )


def require_own_state(system: TS, states: list[Array]) -> None:
    """Refuse a TS whose step drifts from call to call. Noise is allowed."""
    x, scale = states[-1], system.scale_at(*states)
    first = system.step(x)
    if system.largest((system.step(x) - first) / scale) < _SAME:
        return
    series = np.array([system.largest((system.step(x) - first) / scale) for _ in range(_REPEATS)])
    if is_orderly(series):
        raise UsageError(
            "The TS keeps a state beside its solution vector, as the type glee does, or one of its "
            "functions does. The orbits of a run would share that. Choose another type, or couple "
            "the solver with sparsefr.adapters.from_model."
        )


def require_no_ringing(system: TS, states: list[Array]) -> None:
    """Crank-Nicolson never mends a constraint that the start breaks. It overshoots it for ever."""
    x, later = states[-1], []
    for n in range(3 * _RINGING):
        with system.clock.ahead(_STEPS + n):
            later.append(x := system.step(x))
    swings = np.abs(np.diff(later, _RINGING, axis=0)) / 2**_RINGING / system.scale_at(*states)
    lasting = np.where(np.abs(swings[-1] - swings[0]) < 1e-3 * swings[0], swings[-1], 0.0)
    if system.largest(lasting) > 1e-3:
        raise UsageError(
            "The TS's state alternates from step to step, and does not settle. The scheme does "
            "that if the start breaks an algebraic equation, or a part is very stiff. Start from a "
            "consistent state, or use beuler or a theta above 0.5."
        )


def reads_number(system: TS, x: Array) -> bool:
    """Whether the TS's equation depends on the number of the step."""
    stepping, equation = system.stepping, system.equation
    z = Point(stepping.start_time, x, np.zeros_like(x), dict(system.parameters))
    stepping.ts.setStepNumber(0)
    first = equation.residual(z)
    for number in _NUMBERS:
        stepping.ts.setStepNumber(number)
        if system.largest(equation.residual(z) - first):
            return True
    return False


class _WatchedTime(NDArrayOperatorsMixin):
    """It acts as a number, and notes whether it was used."""

    def __init__(self, value: float) -> None:
        self._value, self.was_read = value, False

    def __float__(self) -> float:
        self.was_read = True
        return self._value

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(float(self) if x is self else x for x in inputs))

    def __array__(self, *_: Any, **__: Any) -> Array:
        return np.array(float(self))

    def __int__(self) -> int:
        return int(float(self))

    def __format__(self, style: str) -> str:
        return format(self._value, style)


def reads_time(system: TS, x: Array) -> bool:
    """Whether the TS's equation depends on the time.

    Its residual is compared at many times. Brief forcing could slip between those, so callbacks
    that are in Python are also given a time that notes any use.
    """
    stepping, equation = system.stepping, system.equation
    z = Point(stepping.start_time, x, np.zeros_like(x), dict(system.parameters))
    watched, first, is_read = _WatchedTime(z.t), equation.residual(z), stepping.reads_number
    try:
        equation.call_functions(z, watched)
        for t in z.t + stepping.dt * _TIMES:
            stepping.ts.setTime(t)
            is_read |= not np.array_equal(equation.residual(replace(z, t=t)), first)
            if is_read := bool(system.largest(np.array(float(is_read or watched.was_read)))):
                break
    except Exception:  # the callback needed a true number, or a time within its tables
        if system.comm is not None and not watched.was_read:
            raise
        return True
    return is_read


def obstacle_in_setup(system: TS, has_scheme: bool) -> str:
    stepping, kind = system.stepping, system.stepping.ts.getType()
    if not has_scheme:
        return (
            f"The TS is of type {kind}, which has no tangents here. The types beuler, cn, theta, "
            "euler, ssp and rk do."
        )
    if stepping.has_hooks:
        return "The TS has events, or a function before or after its steps, which tangents miss."
    if stepping.is_adaptive:
        return "The TS adapts its steps, and tangents need fixed ones (-ts_adapt_type none)."
    if stepping.reads_number:
        return "The TS's equation reads the number of the step. For tangents, let it read the time."
    if stepping.snes.getType() in ("vinewtonrsls", "vinewtonssls"):
        return "The TS keeps its state within bounds, so its step is not smooth."
    return ""


def obstacle_in_steps(system: TangentTS) -> str:
    x, scale = system.sample, system.scale_at(system.sample)
    stages = system.stages_at(x, end := system.step(x))
    try:
        with as_usage_error("evaluate the TS's Jacobian"):
            if not (error := _jacobian_error(system, stages, scale)) < _SAME:
                return (
                    f"The TS's Jacobian is missing or inexact: it is off by {error:.1e} against "
                    "differences of the residual. Tangents need an exact one."
                )
            correction = stages.push(np.zeros((len(x), 1)), stages.residuals()[..., None])
    except (UsageError, RunError) as failure:
        return f"Tangents need the TS's Jacobian. {failure}"
    slopes = np.array([z.rate for z in stages.points])[..., None]
    exact = stages.end_of(Change(x[:, None], slopes + correction.k))[:, 0]
    if not (error := system.largest((exact - end) / scale)) < _SAME:
        return (
            f"The TS's step is off by {error:.1e} from the solution of its scheme, which the "
            "tangents would follow. Tighten its tolerances, and let its SNES iterate."
        )
    if system.largest(system.step(x) - end):
        return "The TS gives different results for one state, since its solvers keep a history."
    return ""


def _jacobian_error(system: TangentTS, stages: Stages, scale: Array) -> float:
    rng, count = np.random.default_rng(0), len(stages.points)
    dx, *steps = scale[:, None] * rng.uniform(-1, 1, (1 + count, len(scale), 1))
    change = Change(dx, np.array(steps) / stages.dt)
    with np.errstate(all="ignore"):
        above, below = (stages.moved(stages.start.p, change, h).residuals() for h in (STEP, -STEP))
    true = (above - below) / (2 * STEP)
    return system.largest(stages.terms(change)[..., 0] - true) / system.largest(true)
