"""The instructions of a whole task: copying its arrays in, its steps, and copying them out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sparsefr.arrays import Array
from sparsefr.equations.host import instructions
from sparsefr.equations.host.assembling import Assembler, values_in
from sparsefr.equations.host.context import BACKWARDS, FORWARDS
from sparsefr.equations.host.slots import Slots, for_tape
from sparsefr.equations.programs.program import Program
from sparsefr.equations.programs.schemes import Programs


@dataclass
class _Task:
    """X and T are the slots of the state and of the tangents. There may be none of the latter."""

    assembler: Assembler
    programs: Programs
    slots: Slots
    X: Sequence[Array]
    T: Sequence[Array]

    def __post_init__(self) -> None:
        self.code, self.context = self.assembler.code, self.assembler.context

    def _run(self, program: Program, is_swapped: bool = False) -> None:
        numbering = self.slots.of(program, is_swapped=is_swapped)
        X, T = values_in(self.X, numbering), values_in(self.T, numbering)
        self.assembler.forward(program.operations, X, T)

    def _repeat(self, counter: int, is_odd: bool, step: Callable[[bool], None]) -> bool:
        """`step` is told whether a map's slots are swapped, and so is the caller at the end.

        The frame's `counter` holds the number of steps, or for a map that of their pairs.
        """
        is_swapped = self.slots.swaps and is_odd
        if is_swapped:
            step(False)
        with self.code.repeated(self.context.frame[counter:]):
            step(is_swapped)
            if self.slots.swaps:
                step(not is_swapped)
        return is_swapped

    def _count(self, change: int) -> None:
        self.code.add(instructions.count, self.context.frame, change)

    def _copy(
        self, instruction: Any, pool: Sequence[Array], slots: Sequence[int], *more: int
    ) -> None:
        starts, points = self.programs.grid.lines()
        own = self.code.table(*(pool[slot] for slot in slots))
        place = (own, len(own), starts, len(starts), points, pool[0].shape[1])
        self.code.add(instruction, self.context.frame, *place, *more)


@dataclass
class Forwards(_Task):
    """`shape` is k and J, the columns of e and v, and then the blocks of r and the u of each."""

    shape: tuple[int, int, int, int]
    places: Any  # in W, of the weight of each column of v
    is_sensitive: bool

    def advance(self, is_odd: bool) -> None:
        def step(is_swapped: bool) -> None:
            self._weigh()
            self._run(self.programs.step, is_swapped)
            self._count(1)
            self._observe(self.slots.swaps and not is_swapped)

        self._enter()
        is_swapped = self._repeat(FORWARDS, is_odd, step)
        self._copy_segment(self.slots.state(is_swapped), out=True)

    def observe(self) -> None:
        self._enter()
        self._weigh()
        self._observe(is_swapped=False)

    def replace_by(self, program: Program) -> None:
        self._enter()
        self._weigh()
        self._run(program)
        self._copy_segment([self.slots.of(program)[value] for value in program.results], out=True)

    def _enter(self) -> None:
        self._copy_segment(self.slots.state(False), out=False)
        self._run(self.programs.enter)

    def _copy_segment(self, slots: Sequence[int], out: bool) -> None:
        self._copy(instructions.copy_state, self.X, slots, out)
        if self.T:
            self._copy(instructions.copy_blocks, self.T, slots, *self.shape, out, False)

    def _weigh(self) -> None:
        if len(self.places):
            context = self.context
            self.code.add(
                instructions.weigh, context.frame, context.W, self.places, len(self.places)
            )

    def _observe(self, is_swapped: bool) -> None:
        """The objectives need the columns of v alone, and those only for a sensitivity."""
        context = self.context
        assembler = self.assembler.with_context(r_blocks=0, skipped=context.forced)
        of_v = replace(assembler, used=context.v_start + len(self.places))
        watching = replace(self, assembler=of_v, T=self.T if self.is_sensitive else ())
        watching._run(self.programs.objectives, is_swapped)
        sizes = len(context.shares), context.lanes
        self.code.add(instructions.record, context.frame, context.sums, context.shares, *sizes)


@dataclass
class Backwards(_Task):
    """X and T are a tape, on which each step is taken once more just before it is reversed.

    The adjoint's slots, A, are zero before and after. `starts` has room for the state and its
    tangents before each step, unless there is only one.
    """

    A: Sequence[Array]
    shape: tuple[int, int, int]  # the columns of eps, of nu and of e
    starts: Array | None

    def reverse(self, is_odd: bool, is_forced: bool) -> None:
        programs, (k, J, u), state = self.programs, self.shape, self.slots.state(False)

        def step(is_swapped: bool) -> None:
            is_swapped = self.slots.swaps and not is_swapped  # a map's step ends where A is
            self._keep(state, back=True)
            self._transposed(programs.step, is_swapped)
            if is_forced:
                plain = replace(self, assembler=self.assembler.with_context(width=0), T=())
                plain._transposed(programs.objectives, is_swapped)
            self._count(-1)

        self._copy(instructions.copy_state, self.X, state, False)
        if self.T:
            self._copy(instructions.copy_blocks, self.T, state, 0, 0, 1, u, False, False)
        self._run(programs.enter)
        self._record_starts()
        self._copy(instructions.copy_blocks, self.A, state, k, J, 0, 0, False, False)
        is_swapped = self._repeat(BACKWARDS, is_odd, step)
        self._transposed(programs.enter, is_swapped)
        self._copy(
            instructions.copy_blocks, self.A, self.slots.state(is_swapped), k, J, 0, 0, True, True
        )

    def _record_starts(self) -> None:
        if self.starts is None:
            return
        self._keep(self.slots.state(False), back=False)
        with self.code.repeated(self.context.frame[FORWARDS:]):
            self._keep(self.slots.state(False), back=True)
            self._run(self.programs.step)
            self._count(1)
            self._keep(self.slots.state(self.slots.swaps), back=False)

    def _keep(self, slots: Sequence[int], back: bool) -> None:
        if self.starts is None:
            return
        first = 0
        for own in (pool[slot] for pool in (self.X, self.T) if pool for slot in slots):
            place = self.starts[0, first:], own.size, self.starts.shape[1]
            self.code.add(instructions.keep, self.context.frame, own, *place, back)
            first += own.size

    def _transposed(self, program: Program, is_swapped: bool) -> None:
        on_tape = self.slots.of(program, is_taped=True)
        X, T = values_in(self.X, on_tape), values_in(self.T, on_tape)
        A = values_in(self.A, self.slots.of(program, is_swapped=is_swapped))
        self.assembler.forward(for_tape(program), X, T)
        self.assembler.backward(program.operations, X, T, A)
