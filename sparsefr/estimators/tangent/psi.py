"""The weight psi on the forcing X, which is all that tells the tangent methods apart."""

from collections.abc import Iterator

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.estimators.fast.state import Passes, Plan
from sparsefr.orbit.qr_sweep import Blocks
from sparsefr.orbit.replay import Replay
from sparsefr.records import Progress, Table
from sparsefr.stepping.segment import Segment


class Psi:
    """psi = 1. `columns` names what forces each column of v, and the first `traces` have an r."""

    def __init__(self, parameters: tuple[str, ...], traces: int) -> None:
        self.columns, self.traces = parameters, traces

    def scout(self, stop: int) -> Iterator[Progress]:
        """Make psi known up to segment `stop`."""
        return iter(())

    def force(self, segment: Segment[Block], k: int) -> None:
        """Write psi into the forcing of segment k."""

    def centre(self, stop: int) -> None:
        """Take the objectives' mean out of psi, before the first small problem."""


class WindowedPsi(Psi):
    """The paper's: each objective less its mean, summed over the 2 W + 1 steps around a step.

    There is a column of v for each objective and parameter, ahead of the plain ones. The mean is
    the first leg's. Its error adds a little noise and no bias, since the trace for psi = 1 averages
    to zero. Until that leg is known, the orbit's first value stands in for the mean.
    """

    def __init__(
        self, parameters: tuple[str, ...], replay: Replay, plan: Plan, passes: Passes
    ) -> None:
        objectives = len(replay.stepper.system.objectives)
        super().__init__(parameters * (objectives + 1), objectives * len(parameters))
        self._replay, self._passes, self._count = replay, passes, len(parameters)
        self._total = plan.segments
        self._window, self._steps = plan.window or 0, plan.segment_steps

    def scout(self, stop: int) -> Iterator[Progress]:
        passes, stepper = self._passes, self._replay.stepper
        stop -= -self._window // self._steps
        if passes.scout is None:
            x = passes.second.x if passes.second else self._replay.start.x
            passes.scout = Blocks.at(stepper, x, 0, done=passes.done)
        segment = stepper.carried(passes.scout.x, self._steps)
        for k in range(passes.scout.done, stop):
            self._replay.advance(segment, k)
            passes.scout.done = k + 1
            yield Progress("orbit", k + 1, stop, self._passes.share(self._total))

    def force(self, segment: Segment[Block], k: int) -> None:
        objectives, window, steps = self._passes.objectives, self._window, self._steps
        first = k * steps - window
        values = objectives[max(first, 0) : (k + 1) * steps + window] - objectives[0]
        running = np.zeros((steps + 2 * window + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=running[-len(values) :])
        sums = running[2 * window + 1 :] - running[:steps]
        if self._passes.psi_shift is not None:
            sums -= self._passes.psi_shift
        segment.forcing[:, : self.traces] = sums.repeat(self._count, axis=1)

    def centre(self, stop: int) -> None:
        """Take the mean out of psi. Pass 1 is linear in psi, so it is corrected and not redone."""
        passes, count = self._passes, self._count
        if passes.psi_shift is not None:
            return
        values = passes.objectives[: stop * self._steps] - passes.objectives[0]
        passes.psi_shift = (2 * self._window + 1) * values.mean(axis=0)
        # Each weighted column loses its shift times the plain one.
        less = np.kron(passes.psi_shift, np.eye(count))

        def correction(columns: int) -> Array:
            matrix = np.eye(columns)
            matrix[self.traces : self.traces + count, : self.traces] = -less
            return matrix

        if len(b := passes.b[:]):
            passes.b = Table(b @ correction(b.shape[-1]), passes.b.start)
        if passes.first:
            passes.first.v.multiply(correction(passes.first.v.shape[1]))
