"""The adjoint of the fast response, one leg at a time.

It is the paper's algorithm on the transposed system, backwards in time: the objectives force it,
and df/dparameters reads it. `Reversal` has the equations within a segment.

A leg is swept with a margin at both ends, over which the random start dies away. So it needs
nothing of the other legs but the orbit.
"""

from collections.abc import Iterator

from sparsefr.estimators.adjoint import shadowing
from sparsefr.estimators.adjoint.state import BackLeg
from sparsefr.estimators.adjoint.sweeps import BackSweeps
from sparsefr.orbit.back_sweep import reverse_segment
from sparsefr.records import Progress


def run_leg(sweeps: BackSweeps, leg: BackLeg) -> Iterator[Progress]:
    """The leg is dropped, to be run again, if it shows that its margin or its u was wrong."""
    yield from sweeps.scout(leg)
    if leg.a is None:
        yield from first_sweep(sweeps, leg)

        # The shadowing problem: the smallest nu = nu' + eps a that is continuous, and mu likewise.
        leg.columns, leg.a = None, shadowing.solve_leg(sweeps, leg)
    if leg.a is not None:
        yield from second_sweep(sweeps, leg)
        sweeps.record(leg)
    sweeps.backward.leg = None


def first_sweep(sweeps: BackSweeps, leg: BackLeg) -> Iterator[Progress]:
    # In a segment, eps <- Df^T eps, nu' <- Df^T nu' + dPhi and mu' <- Df^T mu' + omega. Before it,
    # eps = Q R and b = Q^T (nu', mu'), and the earlier segment starts from Q and the remainders.
    at, columns = sweeps.begin(leg, is_first=True)
    rewind = sweeps.rewind(leg)
    while columns.place > 0:
        k = columns.place - 1
        if rewind is None:
            reverse_segment(sweeps.stepper, sweeps.x[k], sweeps.steps, columns, True, {})
        else:
            for _ in rewind.reach((k + 1) * len(rewind.stretches) - 1):
                yield sweeps.progress(leg, "sweep 1")
            sweeps.reverse_with_trace(leg, rewind, at, k)
        sweeps.cross(at, columns, k, None)
        sweeps.watch_first_sweep(leg, at)
        yield sweeps.progress(leg, "sweep 1")


def second_sweep(sweeps: BackSweeps, leg: BackLeg) -> Iterator[Progress]:
    # The same again, now with nu = nu' + eps a. Of mu, only the part eps a is left to be carried.
    assert leg.a is not None
    at, columns = sweeps.begin(leg, is_first=False)
    while columns.place > sweeps.margin:
        k = columns.place - 1
        gradient = sweeps.gradient_for(leg, k)
        reverse_segment(sweeps.stepper, sweeps.x[k], sweeps.steps, columns, True, gradient)
        # The shadowing part is the mean of nu . X, and U is a segment's sum of mu . X + ds/dp.
        if gradient:
            sweeps.read(leg, k, gradient)
        sweeps.cross(at, columns, k, leg.a[sweeps.top(leg) - k])
        sweeps.watch_second_sweep(leg, at, k)
        yield sweeps.progress(leg, "sweep 2")
