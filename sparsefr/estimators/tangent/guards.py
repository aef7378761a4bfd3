"""What the passes watch for: too few columns, a flow at rest, and round-off that has grown."""

import math

from sparsefr.arrays import Array
from sparsefr.errors import BlockFailed
from sparsefr.estimators.request import Request
from sparsefr.estimators.tangent.state import Leg, Passes, Plan
from sparsefr.estimators.tangent.sweeps import Sweeps
from sparsefr.orbit.interface import Interface
from sparsefr.orbit.qr_sweep import require_moving
from sparsefr.statistics.averages import average

# The probe may grow for a while in a stable direction, but not by e^40.
_PROBE_LIMIT = 40.0
_LARGEST_JUMP = 0.3  # relative to |v|, in the mean square


def watch_first_pass(sweeps: Sweeps, at: Interface) -> None:
    passes, growth = sweeps.passes, math.log(at.lengths[-1] + 1e-300)
    passes.v_length.append(at.lengths)
    passes.next_growth.append(growth)
    if at.flow:
        passes.speed.append(at.speed)
    watch_probe(passes, growth, sweeps.request, sweeps.plan)


def watch_probe(passes: Passes, growth: float, request: Request, plan: Plan) -> None:
    passes.probe = max(passes.probe + growth, 0.0)
    if passes.probe > _PROBE_LIMIT:
        raise _too_few_columns(request, plan)


def require_enough_columns(sweeps: Sweeps, stop: int) -> None:
    require_moving(sweeps.passes.speed[:stop])
    require_probe_stable(sweeps.passes.next_growth[stop // 5 : stop], sweeps.request, sweeps.plan)


def require_probe_stable(growth: Array, request: Request, plan: Plan) -> None:
    rate, error = average(growth)
    if rate > 4 * error and growth.sum() > 8:
        raise _too_few_columns(request, plan)


def _too_few_columns(request: Request, plan: Plan) -> BlockFailed:
    other = "" if request.unstable_dim is None else ", or leave it out to have it measured"
    return BlockFailed(
        "Too few columns: a direction outside the block grows exponentially, so there are more "
        f"than {plan.columns} unstable directions. Raise --unstable-dim{other}."
    )


def watch_second_pass(sweeps: Sweeps, leg: Leg, at: Interface, k: int) -> None:
    sweeps.replay.compare_growth(at.growth, sweeps.passes.growth[k], k)
    leg.arrived.append(at.b)
    if (k + 1) & k == 0 or k + 1 == leg.stop:  # at 1, 2, 4, ..., and the leg's end
        _require_continuous(sweeps, leg, at.across_flow, k + 1)


def _require_continuous(sweeps: Sweeps, leg: Leg, across: slice, stop: int) -> None:
    """Each segment of pass 2 must end where the next starts, at Q^T v = a.

    Pass 1 grows round-off once in v', and pass 2 grows that again, so this fails long before the
    columns lose rank. Small jumps only add noise, which the error bar includes.
    """
    passes, names = sweeps.passes, sweeps.request.parameters
    start = leg.start + (leg.start > 0)  # a later leg begins on the coefficients of the one before
    if start >= stop:
        return
    exact = [j for j, name in enumerate(names) if name not in passes.choices.damped]
    jumps = (leg.arrived[start:stop] - leg.a[start + 1 : stop + 1])[:, across, sweeps.plain]
    lengths = passes.shadowing_length[start:stop][:, exact]
    require_small_jumps((jumps**2).sum(axis=1)[:, exact], lengths, sweeps.plan.segment_steps)


def require_small_jumps(squares: Array, lengths: Array, steps: int) -> None:
    """Both arrays have a row for each interface, and a column for each shadowing direction."""
    allowed = _LARGEST_JUMP**2 * (lengths**2).mean(axis=0) * max(len(squares), 100)
    if (squares.sum(axis=0) > allowed).any():
        raise BlockFailed(
            f"Segments of {steps} steps are too long: round-off grows to the size of the shadowing "
            f"direction, and the columns lose rank. Try --segment-steps {max(steps // 2, 1)}."
        )
