"""What the operations of a program work on, going forwards or backwards."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sparsefr.arrays import Array
from sparsefr.compiled.lanes import Pool
from sparsefr.equations.grid import Grid
from sparsefr.equations.inputs import Inputs, Plan, whole_lanes
from sparsefr.equations.packed import Columns


def copy_block(grid: Grid, block: Array, slots: Any, first: int = 0, out: bool = False) -> None:
    """Between a block, whose rows are the fields at each point in turn, and those fields' slots."""
    if block.size:
        fields = block.reshape(*grid.own_shape, len(slots), -1)
        for field, slot in enumerate(slots):
            if out:
                fields[..., field, :] = grid.interior(slot)[..., first : first + fields.shape[-1]]
            else:
                put_columns(grid.interior(slot), first, fields[..., field, :])


def put_columns(own: Array, first: int, columns: Array) -> None:
    """The rest of the last lane is cleared, since junk there would grow like a tangent."""
    own[..., first : (end := first + columns.shape[-1])] = columns
    if end < own.shape[-1]:
        own[..., end : whole_lanes(end)] = 0.0


@dataclass
class Forwards:
    """X, T, G, D, P and W are as in `packed.py`, but each field is apart from the others.

    X and T have the axes (slots, points, columns).
    """

    inputs: Inputs
    X: Array
    T: Array
    G: Array
    spare: Pool
    plan: Plan
    columns: Columns  # those of the plan, or fewer
    used: slice  # from the first column that matters to the last
    slot_of: Any = None  # each value of the program that is running
    step: int = 0

    @cached_property
    def arrays(self) -> tuple[Any, ...]:
        """The kernels' argument. Numba is slow to recognise a named tuple."""
        plan, layout = self.plan, (tuple(self.inputs.grid.geometry), tuple(self.columns))
        return (self.X, self.T, self.G.T, plan.D, self.inputs.P, plan.W, *layout)


@dataclass
class Backwards:
    """A, on_grids and on_numbers are as in `packed_transposes.py`. A free slot of A is zero."""

    tape: Forwards
    A: Array
    sums: tuple[Any, ...]  # the kernels' argument
    used: slice
    slot_of: Any = None
