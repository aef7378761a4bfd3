"""Trying a TS near its start, to find out what it is and what it can be trusted with."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsefr.adapters.callback_solver import STEP
from sparsefr.adapters.ts.equation import Point
from sparsefr.adapters.ts.solver import TS
from sparsefr.adapters.ts.stages import Change, Stages
from sparsefr.adapters.ts.stepping import as_usage_error
from sparsefr.adapters.ts.tangents import TangentTS
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError

_STEPS = 6
_TIGHTER, _TIGHTEST = 1e-6, 1e-11  # a factor on the tolerances, and what round-off allows
_LOOSE = 1e-8  # the relative error of a step from which the tolerances are named
_SAME = 1e-5  # the most by which the Jacobian, or the scheme, may be off
_TIMES = 1.7 ** np.arange(40)  # in steps after the start, at which the residual is compared


def early_states(system: TS) -> list[Array]:
    stepping = system.stepping
    with system.shared.at(system.parameters):
        stepping.find_out_if_adaptive()
        states = islice(stepping.states(stepping.first_state, stepping.start_time), _STEPS)
        return [stepping.first_state, *(x.copy() for x in states)]


def looseness(system: TS, states: list[Array]) -> tuple[float, list[str]]:
    """The relative error that the solves leave in a step, and a note if that is large."""
    stepping, scale = system.stepping, system.scale_at(*states)
    tolerances, ends = stepping.tolerances(), [*map(system.step, states[:-1])]

    tighter = {name: min(old, max(_TIGHTER * old, _TIGHTEST)) for name, old in tolerances.items()}

    def error(names: Any) -> float:
        with stepping.with_tolerances({name: tighter[name] for name in names}):
            try:
                return system.largest(np.subtract([*map(system.step, states[:-1])], ends) / scale)
            except RunError:  # round-off allows no more than they give
                return 0.0

    if (total := error(tolerances)) < _LOOSE:
        return total, []
    culprits = [name for name in tolerances if error([name]) > total / 10]
    culprits = culprits or [name for name, value in tolerances.items() if value > _TIGHTEST]
    listed = ", ".join(f"-{name} {tolerances[name]:g}" for name in culprits)
    return total, [
        f"The TS's tolerances are loose ({listed}): tightening them changes a step by "
        f"{total:.0e} of the state. Such errors add up over the steps, and can bias the answer."
    ]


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
    watched, first, is_read = _WatchedTime(z.t), equation.residual(z), stepping.has_hooks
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
    if stepping.is_adaptive:
        return "The TS adapts its steps, and tangents need fixed ones (-ts_adapt_type none)."
    if stepping.has_hooks:
        return "The TS has events, or a function before or after its steps, which tangents miss."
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
