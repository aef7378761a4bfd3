"""Where each value of a program is kept."""

from collections.abc import Sequence
from itertools import count

from sparsefr.arrays import Array
from sparsefr.compiled.lanes import WIDTH, aligned, whole_lanes
from sparsefr.equations.grid import Grid
from sparsefr.equations.programs.operations import Operation, Stencil
from sparsefr.equations.programs.program import Program
from sparsefr.equations.programs.schemes import Programs

Numbering = dict[int, int]  # the slot of each value


class Slots:
    """The first slots hold the state. A map has as many again for its result, and the two swap.

    If a map is one stencil on a grid with several axes, it is `in_place`: the tangents of a field
    and of its result overlap.
    """

    def __init__(self, programs: Programs) -> None:
        grid, self.fields = programs.grid, len(programs.model.fields)
        self._grid, self._step = grid, programs.step
        self.rows = whole_lanes(grid.points + WIDTH - 1)  # lanes may overhang the last line
        self._reserved = self.fields if programs.is_flow else 2 * self.fields
        first, *others = programs.step.operations
        self.in_place = type(first) is Stencil and len(others) == 1 and len(grid.shape) > 1
        self._numberings = {
            (id(program), is_taped): self._numbering(program, is_taped)
            for program in programs.every
            for is_taped in (False, True)
        }

    def of(self, program: Program, is_taped: bool = False, is_swapped: bool = False) -> Numbering:
        numbering = self._numberings[id(program), is_taped]
        swap = dict(enumerate(self.state(True) + self.state(False))) if is_swapped else {}
        return {value: swap.get(slot, slot) for value, slot in numbering.items()}

    @property
    def swaps(self) -> bool:
        return self._reserved > self.fields

    def state(self, is_swapped: bool) -> list[int]:
        return [field + self.fields * is_swapped for field in range(self.fields)]

    def _numbering(self, program: Program, is_taped: bool) -> Numbering:
        """A slot is free again after its value's last use, unless that is to stay on the tape."""
        operations, slots = program.operations, {field: field for field in range(self.fields)}
        if program is self._step and not is_taped:
            slots |= zip(program.results, self.state(self.swaps), strict=True)
        kept = {*slots, *program.results, *(taped_values(operations) if is_taped else ())}
        last = {value: o for o in operations for value in (*o.inputs, *o.outputs)}
        free, fresh = list[int](), count(self._reserved)
        for o in operations:
            slots |= {v: free.pop() if free else next(fresh) for v in o.outputs if v not in slots}
            free += [slots[v] for v in sorted({*o.inputs, *o.outputs} - kept) if last[v] is o]
        return slots

    def starts(self, is_taped: bool = False, overlaps: bool = False) -> list[int]:
        """The first row of each slot, and then the end of the last."""
        used = [max(own.values()) for key, own in self._numberings.items() if key[1] <= is_taped]
        total = 1 + max(used)
        if not (overlaps and self.in_place):
            return [slot * self.rows for slot in range(total + 1)]
        both = self.rows + self._shift(self._grid)
        results = [field * both for field in range(self.fields)]
        others = [self.fields * both + n * self.rows for n in range(total - self._reserved + 1)]
        return [start + both - self.rows for start in results] + results + others

    @staticmethod
    def _shift(grid: Grid) -> int:
        """A result lies behind the planes that are read, and clear of the next panel."""
        return (grid.widths[0] + 1) * grid.strides[0] + grid.widths[1] * grid.strides[1]


def taped_values(operations: Sequence[Operation]) -> set[int]:
    return {value for operation in operations for value in operation.taped}


def for_tape(program: Program) -> list[Operation]:
    """The operations that its transposes need to have been run."""
    needed, kept = taped_values(program.operations), list[Operation]()
    for operation in reversed(program.operations):
        if needed & {*(operation.outputs or operation.inputs)}:
            needed |= {*operation.inputs}
            kept.insert(0, operation)
    return kept


class Pool:
    """Aligned memory that is made on first use, and kept, since fresh pages are slow to touch."""

    def __init__(self) -> None:
        self.memory = aligned(0)

    def take(self, size: int) -> Array:
        if len(self.memory) < size:
            self.memory = aligned(size)
        return self.memory[:size]

    def slots(self, starts: Sequence[int], rows: int, width: int) -> list[Array]:
        if not width:
            return []
        memory = self.take(starts[-1] * width).reshape(starts[-1], width)
        return [memory[start : start + rows] for start in starts[:-1]]
