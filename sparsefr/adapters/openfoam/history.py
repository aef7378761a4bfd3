"""The objectives of a run of the solver, as a mean over each step."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sparsefr.adapters.openfoam.objectives import Column, Output
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError

SLACK = 1e-3  # of a step, by which two times may differ and be the same
_SKIPS = 1.9  # steps between two rows
_COLLAPSED = 1000  # of the solver's own steps within one of ours


class History:
    """Our steps are all `dt` long, from the time `start`. The solver's own steps may vary,
    unless `is_even`."""

    def __init__(
        self, run: Path, outputs: Mapping[str, Output], start: float, dt: float, is_even: bool
    ) -> None:
        self.columns = [Column(run, name, output) for name, output in outputs.items()]
        self._rows = [np.empty((0, 2)) for _ in outputs]
        self._start, self._dt, self._steps, self._is_even = start, dt, 0, is_even
        self.latest = -np.inf  # the time up to which every objective has been written

    def read(self, is_over: bool = False) -> Array:
        """(steps, K), for the steps that have ended since the last time."""
        edge, dt, latest = self._start + self._steps * self._dt, self._dt, list[float]()
        for j, column in enumerate(self.columns):
            rows = np.concatenate([self._rows[j], column.read(is_over)])
            if self._is_even and len(rows) > 2 and np.diff(rows[:, 0]).min() > _SKIPS * dt:
                raise UsageError(
                    f"Objective {column.name!r} is not written at every step, whatever its "
                    "writeControl says, so it cannot be averaged over time. Make its function "
                    "object write a row each time that it is called."
                )
            latest.append(rows[-1, 0] if len(rows) else self.latest)
            self._rows[j] = rows[rows[:, 0] > edge]
        self.latest = min(latest)
        steps = int(max((self.latest - edge) / dt + SLACK, 0))
        if not steps:
            if min(map(len, self._rows)) > _COLLAPSED:
                size = np.ptp(self._rows[0][-101:, 0]) / 100
                raise RunError(
                    f"its time step collapsed from {dt:g} to {size:.2g}, at time {self.latest:g}."
                )
            return np.empty((0, len(self.columns)))
        self._steps += steps
        edges = edge + dt * np.arange(steps + 1)
        return np.transpose([_means(rows, edges) for rows in self._rows])


def _means(rows: Array, edges: Array) -> Array:
    """Between each two edges. A row's value holds from the time of the row before it."""
    slack = SLACK * (edges[1] - edges[0])
    times, values = rows[rows[:, 0] > edges[0] + slack].T
    count = len(edges) - 1
    if len(times) >= count and np.allclose(times[:count], edges[1:], rtol=0, atol=slack):
        return np.asarray(values[:count])
    times = np.r_[edges[0], times[:-1], max(times[-1], edges[-1])]
    integral = np.r_[0.0, np.cumsum(np.diff(times) * (values - values[0]))]
    return np.asarray(values[0] + np.diff(np.interp(edges, times, integral)) / np.diff(edges))
