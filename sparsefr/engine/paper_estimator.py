"""What the paper's estimator adds to the passes: columns of v that are forced by psi X.

There is one such column for each objective and parameter, ahead of the plain ones. Pass 1 centres
psi on the orbit's first value, so that it stays valid when the run is extended. The equations are
linear, so `recentre` can move its result to the true mean afterwards.
"""

from collections.abc import Iterator

import numpy as np

from sparsefr.arrays import Array
from sparsefr.engine.replay import Replay
from sparsefr.engine.state import Progress, Run
from sparsefr.stepping.segment import Segment


def orbit_pass(run: Run) -> Iterator[Progress]:
    """The orbit alone, to a window beyond its end."""
    plan = run.plan
    total = plan.segments - (-(plan.window or 0) // plan.segment_steps)
    x = run.block("orbit.x", run.stepper.rows)
    if run.count("orbit") == 0:
        x[:] = run.state.rows["x"]
    segment, replay = run.stepper.segment(x, plan.segment_steps), Replay(run, total)
    for index in range(run.count("orbit"), total):
        replay.advance(segment, index)
        run.state.counts["orbit"] = index + 1
        yield Progress("orbit", index + 1, total)


class Psi:
    """psi at each step: the objectives summed over the 2 W + 1 steps around it."""

    def __init__(self, run: Run) -> None:
        plan, window = run.plan, run.plan.window or 0
        objectives = run.state.tables["objectives"]
        values = objectives.reshape(-1, objectives.shape[2]) - objectives[0, 0]
        steps = plan.segments * plan.segment_steps
        running = np.cumsum(np.pad(values, ((window + 1, 0), (0, 0))), axis=0)
        sums = running[2 * window + 1 :][:steps] - running[:steps]
        self._count = len(run.request.parameters)
        self._sums = np.repeat(sums, self._count, axis=1)
        self._shift = np.repeat((2 * window + 1) * values[:steps].mean(axis=0), self._count)
        self.parameters = run.request.parameters * values.shape[1]

    def force(self, segment: Segment, index: int, centred: bool) -> None:
        sums = self._sums[index * segment.steps : (index + 1) * segment.steps]
        segment.forcing[:, : sums.shape[1]] = sums - self._shift if centred else sums

    def recentre(self, a: Array) -> None:
        weighted, plain = np.split(a, [len(self._shift)], axis=2)
        weighted -= self._shift * np.tile(plain, len(self._shift) // self._count)
