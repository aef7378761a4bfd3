"""Taking the adjoint's columns backwards through a few steps, with a rule's transposed kernel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefr.compiled.lanes import Pool
from sparsefr.equations.inputs import Inputs, whole_lanes
from sparsefr.equations.model import Model
from sparsefr.equations.packed import Work, stage_address
from sparsefr.equations.packed_transposes import Back, pull_address, reverse
from sparsefr.equations.workspace import Workspace
from sparsefr.stepping.reversal import Reversal
from sparsefr.stepping.segment import Segment

_NOTHING, _NO_X, _NO_R = np.empty((0, 0)), np.empty(0), np.empty((0, 0, 0))


class ReversibleWorkspace(Workspace):
    def __init__(self, model: Model, inputs: Inputs, is_flow: bool) -> None:
        super().__init__(model, inputs, is_flow)
        self._memory, self._A = Pool(), np.empty(0)
        self._shape, self._held = (0, 0), 0  # A's slots and width, and where its last result lies

    def reverse(self, reversal: Reversal, parameters: Mapping[str, Any], dt: float | None) -> None:
        """Through steps of RK4; or without `dt`, through the rule itself."""
        stages = 1 if dt is None else 4
        stage, pull, k = self.kernels.stage, self.kernels.pull, reversal.eps.shape[1]
        columns = reversal.nu.shape[1] * bool(reversal.gradient)
        wide = whole_lanes(k + reversal.nu.shape[1])
        self._clear_for(max(stages, 2), wide)
        on_grids, on_numbers = self.inputs.zero_sums(columns)
        start = Segment(reversal.x, reversal.e, _NOTHING, _NO_R, (), _NOTHING, _NOTHING, _NOTHING)
        work = self.work(start, parameters, dt, reversal.steps * stages)
        back = Back(
            (self._A, on_grids, on_numbers, wide, k, reversal.mu, columns),
            *((_NO_X, reversal.eps, reversal.nu, _NO_R), reversal.steps, self._held),
            work.share * reversal.is_forced,
        )
        if self.grid.split is None:
            reverse(stage_address(stage), pull_address(pull), None, None, work, back, stages)
        else:
            reverse.py_func(stage, pull, self.exchange, self._fold, work, back, stages)
        if stages == 1 and reversal.steps % 2:
            self._held = self.whole_slot - self._held
        self.inputs.add_sums(reversal.gradient, on_grids, on_numbers)

    def _clear_for(self, slots: int, wide: int) -> None:
        if self._shape == (slots, wide):
            return
        self._A = np.empty(0)  # so that the pool can free it
        self._A = self._memory.take(slots * self.whole_slot * self.fields * wide)
        self._A.fill(0.0)
        self._shape, self._held = (slots, wide), 0

    def _fold(self, work: Work, back: Back, slot: int) -> None:
        grid, size = self.grid, work.fields * back.sums[3]
        rows = self._A[slot * size : (slot + grid.points) * size]
        grid.split.fold(rows.reshape(grid.points, size))
