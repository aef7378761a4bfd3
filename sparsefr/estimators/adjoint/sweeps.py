"""What the adjoint's two sweeps work with: their columns, a flow's conditions, and the records."""

import math
from collections.abc import Iterator

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.adjoint.running_sums import RunningSums, Weights, window_ladder
from sparsefr.estimators.adjoint.state import AdjointState, BackLeg
from sparsefr.estimators.fast import guards
from sparsefr.estimators.fast.samples import at_interfaces
from sparsefr.estimators.request import Request
from sparsefr.orbit.back_sweep import BackInterface, Columns
from sparsefr.orbit.rewind import Rewind, Snapshots
from sparsefr.records import Progress
from sparsefr.statistics.averages import best_average
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.reversal import Gradient, Reversal, zero_gradient
from sparsefr.stepping.stepper import Stepper


class BackSweeps:
    """Collective, and made anew for each leg. Segments count from the start of its first margin.

    The columns of nu are one for each objective; in a flow, one that gives the slip in time; mu, if
    there is an unstable part; and in the first sweep, the probe that `Interface` describes.
    """

    def __init__(
        self, stepper: Stepper, request: Request, state: AdjointState, entries: Entries
    ) -> None:
        assert state.plan is not None and state.backward is not None
        self.stepper, self.request, self.entries = stepper, request, entries
        self.has_mu = request.needs_second_order
        self.start, self.plan, self.passes = state.start, state.plan, state.passes
        self.backward, self.margin = state.backward, state.backward.margin
        self.steps, self.count = self.plan.segment_steps, len(stepper.system.objectives)
        self.mu = self.count + self.start.is_flow
        self.width = self.mu + self.has_mu
        self._windows = window_ladder(request.window, self.margin * self.steps)

    def top(self, leg: BackLeg) -> int:
        return leg.stop - leg.start + 2 * self.margin

    def progress(self, leg: BackLeg, stage: str) -> Progress:
        """How far the run has come, given that the first sweep takes two thirds of a leg."""
        swept = 1 - leg.columns.place / self.top(leg) if leg.columns else 0.0
        share = 2 * swept / 3 if leg.a is None else (2 + swept) / 3
        done = leg.start + share * (leg.stop - leg.start)
        return Progress(stage, int(done), self.plan.segments, done / self.plan.segments)

    def scout(self, leg: BackLeg) -> Iterator[Progress]:
        """Run the orbit alone over the leg, and as far beyond it as any window reaches."""
        backward, track, steps = self.backward, self.backward.track, self.steps
        beyond = -(-self._windows[-1] // steps) if self.entries.arrays and self.has_mu else 0
        last = leg.stop + self.margin + max(self.margin, beyond)
        for _ in track.cover(self.stepper, self.start, steps, leg.start, last):
            yield self.progress(leg, "orbit")
        # A longer run may have gone further already, which must not change the numbers.
        self.x, objectives = track.x(), track.objectives[: last * steps]
        if backward.level is None:
            backward.level = best_average(objectives[self.margin * steps :])[0]
        self._centred = objectives - backward.level
        if self.start.is_flow:
            ends = np.arange(self.top(leg) + 1) * steps - 2
            self._slopes = at_interfaces(self._centred, ends)

    def begin(self, leg: BackLeg, is_first: bool) -> tuple[BackInterface, Columns]:
        """Set up a sweep, or carry on with one. Both sweeps draw the same first columns."""
        stepper, top, is_new = self.stepper, self.top(leg), leg.columns is None
        width = self.width + is_first
        leg.columns = leg.columns or Columns.at(stepper, top, self.plan.columns, width)
        at = BackInterface(stepper, leg.columns, self.steps, self.start.is_flow, is_first)
        if is_new:
            self._stand_at(at, top)
            at.start(None if leg.a is None else leg.a[0])
        if not is_first and self.entries.arrays:
            self._weights = self._weights_for(leg)
        return at, leg.columns

    def _stand_at(self, at: BackInterface, k: int) -> None:
        at.segment.x.set(self.x[k])
        at.came_from = self.x[k - 1] if k else None
        if self.start.is_flow:  # F . nu = -(Phi - mean Phi) / dt
            dt = self.stepper.system.dt or 1
            at.along_flow[: self.mu] = np.append(self._slopes[k], 1.0) / -dt

    def cross(self, at: BackInterface, columns: Columns, k: int, a: Array | None) -> None:
        self._stand_at(at, k)
        if a is not None:
            columns.nu.scale_columns((np.arange(self.width) < self.mu).astype(float))
        at.cross(a)
        columns.place = k

    def rewind(self, leg: BackLeg) -> Rewind | None:
        if not (self.has_mu and leg.unstable_dim):
            return None
        if leg.partial_trace is None:
            leg.partial_trace = np.zeros((leg.stop - leg.start, self.entries.size, 1))
        span = self.top(leg), self.margin
        return Rewind(self.stepper, self.x, self.steps, leg.unstable_dim, leg.snapshots, span)

    def reverse_with_trace(self, leg: BackLeg, rewind: Rewind, at: BackInterface, k: int) -> None:
        """Through segment k with omega = ds/dx, where s = trace(eps^T Df e) and eps^T e = I."""
        assert leg.columns is not None and leg.partial_trace is not None
        stepper, eps, nu, u = self.stepper, leg.columns.eps, leg.columns.nu, leg.unstable_dim
        products = eps.inner(rewind.end_of_segment())[:u]
        rewind.scale_segment(np.ascontiguousarray(np.linalg.pinv(products)))
        gradient = self.gradient_for(leg, k)
        for i in reversed(range(len(rewind.stretches))):
            for _ in rewind.reach(k * len(rewind.stretches) + i):
                pass
            x, e = rewind.last().x, rewind.last().e
            stepper.carry_back(
                Reversal(x, e, eps, nu, rewind.stretches[i], True, self.mu, gradient)
            )
        if gradient:
            leg.partial_trace[k - self.margin, :, 0] = self.entries.collect(gradient)[:, self.mu]
        if self.start.is_flow:  # F . mu = -trace(eps^T DF e)
            turned = stepper.apply("apply_velocity_jacobian", x, e)
            at.along_flow[self.mu] = -eps.inner(turned).trace()

    def gradient_for(self, leg: BackLeg, k: int) -> Gradient:
        """Where segment k adds up its gradient. It is empty in a margin, which is not averaged."""
        assert leg.columns is not None
        is_inside = self.margin <= k < self.top(leg) - self.margin
        names = self.entries.shapes if is_inside else ()
        return zero_gradient(self.stepper.system, names, leg.columns.nu.shape[1])

    def watch_first_sweep(self, leg: BackLeg, at: BackInterface) -> None:
        if self.stepper.group.rank == 0:
            leg.R.append(at.R)
            leg.b.append(at.b[:, :-1])
        leg.growth.append(np.append(at.growth, growth := math.log(at.lengths[-1] + 1e-300)))
        leg.lengths.append(at.lengths[: self.count])
        leg.speed.append(at.speed)
        guards.watch_probe(self.passes, growth, self.request, self.plan)
        if leg.columns and leg.columns.place == 0:
            leg.snapshots = Snapshots()

    def watch_second_sweep(self, leg: BackLeg, at: BackInterface, k: int) -> None:
        assert leg.a is not None
        jumps = (at.b - leg.a[self.top(leg) - k])[:, : self.count]
        leg.jumps.append((jumps**2).sum(axis=0))

    def _weights_for(self, leg: BackLeg) -> Weights:
        backward, choices = self.backward, self.passes.choices
        windows = self._windows if self.has_mu and leg.unstable_dim else []
        first_sound = choices.settled_from * (not choices.damped)
        if backward.sums is None or backward.sums.start < first_sound:
            batch = min(max(2 * self.margin, 4), max(self.plan.segments // 24, 1))
            sizes = (self.entries.size, self.count, windows, batch, leg.unstable_dim == 0)
            backward.sums = RunningSums.empty(leg.start, *sizes)
        place = (self.margin * self.steps, leg.stop - leg.start, self.steps, self.start.is_flow)
        return backward.sums.weights_for(self._centred, *place)

    def read(self, leg: BackLeg, k: int, gradient: Gradient) -> None:
        rows = self.entries.collect(gradient)
        if leg.partial_trace is not None:
            rows[:, self.mu] += leg.partial_trace[k - self.margin, :, 0]
        leg.sampled.append(self.entries.sampled(rows))
        if self.backward.sums is not None:
            slip, trace = rows[:, self.count : self.mu], rows[:, self.mu :]
            of_objectives = rows[:, : self.count]
            self.backward.sums.add(of_objectives, slip, trace, self._weights, k - self.margin)

    def record(self, leg: BackLeg) -> None:
        """Add the leg to the run's series, in the order of time."""
        passes, sampled, steps = self.passes, leg.sampled[:][::-1], self.steps
        is_exact = ~np.isin(self.stepper.system.objectives, passes.choices.damped)
        lengths = passes.shadowing_length[leg.start :][:, is_exact]
        guards.require_small_jumps(leg.jumps[self.margin :][:, is_exact], lengths, steps)
        first, last = ((end + self.margin) * steps for end in (leg.start, leg.stop))
        passes.objectives.extend(self.backward.track.objectives[first:last])
        passes.slip.extend(sampled[:, :, self.count : self.mu].sum(axis=2))
        passes.trace.extend(sampled[:, :, self.mu] if self.has_mu else sampled[:, :0, 0])
        passes.sensitivity.extend(sampled[:, :, : self.count].swapaxes(1, 2))
