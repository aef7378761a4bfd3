"""Whether two runs of a program make what one unbroken run does.

They do not if it counts its own steps, seeds its own noise, or keeps old time levels. A short run
and then a long one shift all of those by a few steps, against one run of the same length.
"""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import NotSmooth
from sparsefr.orbit.budget import usual_steps
from sparsefr.statistics.uneven import rounding_of
from sparsefr.stepping.extended import extended
from sparsefr.stepping.stepper import Stepper

_FIRST = 7  # steps of the short run
_EARLY = 4  # steps after the restart, over which not even chaos has magnified round-off
_SHARE, _LEAST = 50, 32  # of the run's steps; and steps
_ROUND_OFF, _COARSEST = 1e-15, 1e-4  # relative


def restart_fault(stepper: Stepper, x: Array, steps: int | None = None) -> str:
    """What is wrong with a restart near x, or nothing. `steps` is the run's budget. Collective."""
    if not extended(stepper.system).is_a_program:
        return ""
    length = max(min(usual_steps(stepper), steps or 2**62) // _SHARE, _LEAST)

    def run(start: Array, count: int) -> tuple[Array, Array]:
        stepper.advance(segment := stepper.segment(start.copy(), count), 0)
        return segment.x, segment.objectives

    whole = run(x, _FIRST + length)[1][_FIRST:]
    written = run(x, _FIRST)[0]
    rest = run(written, length)[1]
    if np.array_equal(whole, rest):
        return ""

    # What is lost in writing the state is no fault. A second restart shows how far that can lead.
    gap, sizes = np.abs(rest - whole), np.abs(whole).max(axis=0)
    is_real = ~stepper.counters.rows
    lost = _digits_lost(written[is_real]) * gap[: 8 * _EARLY].any()
    stepper.randomize(nudge := np.empty_like(x), 3)
    other = run(written + lost * np.sign(nudge) * np.abs(written), length)[1]
    harmless = np.maximum.accumulate(np.abs(other - rest), axis=0)
    printed = np.array([max(_digits_lost(column), 1e-9) for column in whole.T]) * sizes
    if (harmless[_EARLY] > 1e3 * lost * sizes + 10 * printed).any():
        return "The program gives different results for one state, so a restart cannot be tested."
    if (gap <= 30 * harmless + 2 * printed).all():
        return ""
    return (
        "Two short runs of the program do not make one long one. It may count its own steps, seed "
        "its own noise, keep old time levels that are not in its state, or take uneven steps."
    )


def _digits_lost(numbers: Array) -> float:
    """Their relative rounding. Numbers that look rounder than any output are just round."""
    share = rounding_of(numbers) / (np.abs(numbers).max(initial=0.0) or 1.0)
    return max(share, _ROUND_OFF) if share <= _COARSEST else _ROUND_OFF


def require_exact_restarts(stepper: Stepper, x: Array, steps: int | None = None) -> None:
    if fault := restart_fault(stepper, x, steps):
        raise NotSmooth(f"{fault} Tangents need restarts. Differences do without them.")
