"""What the two passes note and test at each interface."""

import math

from sparsefr.estimators.fast.guards import require_probe_stable, require_small_jumps, watch_probe
from sparsefr.estimators.fast.state import Leg
from sparsefr.estimators.tangent.sweeps import Sweeps
from sparsefr.orbit.interface import Interface
from sparsefr.orbit.qr_sweep import require_moving


def watch_first_pass(sweeps: Sweeps, at: Interface) -> None:
    passes, growth = sweeps.passes, math.log(at.lengths[-1] + 1e-300)
    passes.v_length.append(at.lengths)
    passes.next_growth.append(growth)
    if at.flow:
        passes.speed.append(at.speed)
    watch_probe(passes, growth, sweeps.request, sweeps.plan)


def require_enough_columns(sweeps: Sweeps, stop: int) -> None:
    require_moving(sweeps.passes.speed[:stop])
    require_probe_stable(sweeps.passes.next_growth[stop // 5 : stop], sweeps.request, sweeps.plan)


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
