"""The fast response algorithm, one leg at a time.

A. Ni, "Fast differentiation of hyperbolic chaos", arXiv:2009.00595. The numerals are the steps of
its section "Pseudocode". `Segment` has the equations within a segment, and `Interface` those
between two. Steps iv, vi and vii end in averages, which `fast/samples.py` takes.
"""

from collections.abc import Iterator

from sparsefr.estimators.fast.state import Leg
from sparsefr.estimators.tangent import guards, shadowing
from sparsefr.estimators.tangent.sweeps import Sweeps
from sparsefr.orbit.legs import horizon
from sparsefr.records import Progress


def run_leg(sweeps: Sweeps) -> Iterator[Progress]:
    passes, total = sweeps.passes, sweeps.plan.segments
    if passes.leg is None:
        stop = sweeps.plan.legs.end_after(passes.done)
        yield from first_pass(sweeps, min(stop, total))
        margin, is_far_enough = horizon(passes.growth[:stop], stop)
        ahead = stop + margin
        yield from first_pass(sweeps, min(ahead, total))
        if ahead > total:  # the last leg, which alone depends on where the orbit ends
            yield sweeps.progress("pass 1", total)._replace(is_fork=True)
            passes.is_past_fork, stop, ahead, is_far_enough = True, total, total, True
        guards.require_enough_columns(sweeps, ahead)

        # iii. The shadowing problem: the smallest v = v' + e a that is continuous.
        passes.leg = shadowing.solve_leg(sweeps, stop, ahead, is_far_enough)
    yield from second_pass(sweeps, passes.leg)
    passes.close_leg(passes.leg.filters)


def first_pass(sweeps: Sweeps, stop: int) -> Iterator[Progress]:
    passes = sweeps.passes

    # i. The orbit, and the weight psi.
    yield from sweeps.psi.scout(stop)

    # ii. In a segment, e <- Df e and v' <- Df v' + psi X. After it, e = Q R and b = Q^T v', and the
    # next segment starts from Q and v' - Q b.
    sweep = sweeps.first()
    at, across = sweep.interface, sweep.interface.across_flow
    for k in sweep.segments(stop, sweeps.advance):
        if sweeps.is_root:
            passes.R.append(at.R[across, across])
            passes.b.append(at.b[across, :-1])
        passes.growth.append(at.growth)
        guards.watch_first_pass(sweeps, at)
        yield sweeps.progress("pass 1", k + 1)


def second_pass(sweeps: Sweeps, leg: Leg) -> Iterator[Progress]:
    passes = sweeps.passes

    # v. The same orbit again, now with v = v' + e a, and r <- Df r + D2f(v, e) + psi dX e. After a
    # segment, r <- (r - Q Q^T r) R^-1.
    sweep = sweeps.second(leg)
    at, plain = sweep.interface, sweeps.plain
    for k in sweep.segments(leg.stop, sweeps.advance, leg.a):
        # iv. The shadowing part is the mean of dPhi . v, and in a flow of the slip in time.
        passes.sensitivity.append(sweep.segment.sensitivity[:, plain])
        passes.slip.append(at.slip[plain])
        # vi. The unstable part is the mean of trace(R^-1 Q^T r).
        passes.trace.append(at.trace if len(at.trace) else sweeps.no_trace)
        guards.watch_second_pass(sweeps, leg, at, k)
        yield sweeps.progress("pass 2", k + 1)
