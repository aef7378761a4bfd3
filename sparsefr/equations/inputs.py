"""What the kernels read beside the fields: G, D, P and W, which `packed.py` describes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.compiled.lanes import WIDTH
from sparsefr.equations import packed
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.packed import Columns
from sparsefr.equations.values import STEP, TIME, WEIGHT
from sparsefr.errors import unknown
from sparsefr.stepping.clock import Clock
from sparsefr.stepping.reversal import Gradient
from sparsefr.stepping.segment import Segment

Labels = tuple[str | None, ...]
_KEPT_PLANS = 4  # where each holds a D as large as the grid


def whole_lanes(columns: int) -> int:
    return -(-columns // WIDTH) * WIDTH


class Plan(NamedTuple):
    """What depends only on a segment's columns."""

    columns: Columns
    codes: Any  # the row of W for each column of v, or -1
    D: Array
    W: Array


class Inputs:
    """Collective."""

    def __init__(self, model: Model, grid: Grid, clock: Clock) -> None:
        self.grid, self.clock, self._data = grid, clock, model.data
        self._is_by_point = model.is_local  # or else each array in G is contiguous
        self.numbers, self.grids = list(model.numbers), list(model.grids)
        changing = [TIME, STEP, WEIGHT]  # those that the rule does not read get spare places
        constants = list(dict.fromkeys([*model.tracer.constants, *changing]))
        places = [len(self.numbers) + constants.index(constant) for constant in changing]
        self.time_place, self._step_place, self._weight_place = places
        fixed = [c if isinstance(c, float) else 0.0 for c in constants]
        self.P = np.array([0.0] * len(self.numbers) + fixed)
        self._G: Array | None = None  # made on first use, since a run may be refused as too large
        self._plans: dict[tuple[Any, ...], Plan] = {}

    def set_numbers(self, parameters: Mapping[str, Any], dt: float | None) -> None:
        for i, name in enumerate(self.numbers):
            self.P[i] = parameters[name]
        self.P[self.time_place] = self.clock.time
        self.P[self._step_place] = dt or self.clock.dt or 1.0

    def set_stage(self, steps: float, weight: float) -> None:
        """It is so many steps after the clock's time."""
        self.P[self.time_place] = (self.clock.step + steps) * (self.clock.dt or 1.0)
        self.P[self._weight_place] = weight

    def on_grid(self, parameters: Mapping[str, Any]) -> Array:
        grid, count = self.grid, len(self.grids)
        if self._G is None:
            shape = (grid.points + packed.SLACK, count + len(self._data))
            G = np.zeros(shape)[: grid.points] if self._is_by_point else np.zeros(shape, order="F")
            for i, make in enumerate(self._data, count):
                G[: grid.points, i] = make(grid).ravel()
            self._G = G
        for i, name in enumerate(self.grids):
            value = parameters[name]
            own = value[grid.part] if value.shape == grid.shape else value
            self._G[: grid.points, i] = grid.pad(own).ravel()
        return self._G

    def plan(self, segment: Segment, parameters: Mapping[str, Any]) -> Plan:
        k, (count, _, u), labels = segment.e.shape[1], segment.r.shape, segment.parameters
        if (key := (k, count, u, labels)) not in self._plans:
            r_start, r_width = whole_lanes(k + len(labels)), whole_lanes(u)
            forced = k // WIDTH * WIDTH if labels else r_start
            columns = Columns(r_start + count * r_width, forced, k, r_start, r_width, count)
            if len(self._plans) > (_KEPT_PLANS if self.grids else 8 * _KEPT_PLANS):
                self._plans.clear()
            W = np.zeros((len(self.numbers) + len(self.grids) + 1, r_start))
            self._plans[key] = Plan(columns, *self._forcing_of(labels, columns, parameters), W)
        return self._plans[key]

    def _forcing_of(
        self, labels: Labels, columns: Columns, parameters: Mapping[str, Any]
    ) -> tuple[Any, Array]:
        """Each column's row of W, and D."""
        grid, names, codes = self.grid, self.numbers + self.grids, []
        D = np.zeros((grid.points, len(self.grids), columns.r_start - columns.forced))
        for column, label in enumerate(labels, columns.v_start - columns.forced):
            name, index = components.locate(parameters, label) if label else (None, ())
            if name is not None and name not in names:
                raise unknown("parameter for this system's rule,", name, names)
            codes.append(-1 if name is None else names.index(name))
            if name in self.grids and all(
                p.start <= i < p.stop for i, p in zip(index, grid.part, strict=True)
            ):
                here = (i - p.start for i, p in zip(index, grid.part, strict=True))
                grid.interior(D)[(*here, self.grids.index(name), column)] = 1.0
        if D.size:
            grid.with_ghosts(D.reshape(grid.points, -1))
        return np.array(codes, dtype=np.int64), D

    def zero_sums(self, columns: int) -> tuple[Array, Array]:
        """on_grids and on_numbers, which `packed_transposes.py` describes."""
        on_grids = np.zeros((self.grid.points, len(self.grids) * columns))
        return on_grids, np.zeros((len(self.numbers), columns))

    def add_sums(self, gradient: Gradient, on_grids: Array, on_numbers: Array) -> None:
        if on_grids.size:
            self.grid.fold_ghosts(on_grids)
        columns = on_numbers.shape[1]
        for name, rows in gradient.items():
            if name in self.numbers:
                rows += on_numbers[self.numbers.index(name)]
            else:
                place = self.grids.index(name) * columns
                own = self.grid.interior(on_grids)[..., place : place + columns]
                rows += own.reshape(-1, columns)
