"""The compiled loop backwards through a few steps. It adds three arrays to those of `packed.py`:

    A           the adjoint's columns, eps and then nu, in slots like those of T
    on_grids    the gradient by each parameter on the grid, with a column for each of nu's
    on_numbers  the same for the parameters that are numbers

Here X and T are a tape, with a slot for each stage of each step. Between two calls, all of A is
zero but for the slot that holds the last result.
"""

from typing import Any, NamedTuple

from numba import float64, intp, types

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION, WIDTH, load, store, zero
from sparsefr.compiled.pointers import interface
from sparsefr.equations.packed import (
    ARRAYS,
    MATRIX,
    STAGE_TIMES,
    VECTOR,
    call_stage,
    combine,
    copy_blocks,
    copy_segment,
    fill_ghosts,
    set_time,
)


class Back(NamedTuple):
    sums: Any  # A, on_grids, on_numbers, A's width, where nu and mu start, the gradient's columns
    blocks: Any  # eps and nu, between an empty x and an empty r
    steps: int
    slot: int  # of A, in which to start
    share: float  # of one point in an average, or 0 if the objectives force nothing


_SUMS = types.Tuple([VECTOR, MATRIX, MATRIX, intp, intp, intp, intp])
pull_address, call_pull = interface(ARRAYS, _SUMS, intp, intp, intp, float64)


@kernel(**NO_ALLOCATION)
def reverse(
    stage: Any, pull: Any, exchange: Any, fold: Any, work: Any, back: Any, stages: int
) -> None:
    """With four `stages` these are steps of RK4. With one, the rule itself is transposed."""
    arrays, slot, rows = work.arrays, work.slot, work.slot * work.fields
    copy_blocks(work, 0, False)
    for n in range(back.steps * stages):
        if n:
            s = (n - 1) % stages
            base = (n if s == 3 else n - 1 - s) * slot
            if s == 3:
                combine(arrays[0], arrays[1], (n - 4) * rows, rows, n * rows, arrays[7].width)
            set_time(work, (n - 1) // stages + STAGE_TIMES[s])
            call_stage(stage, (arrays, (n - 1) * slot, n * slot, base, work.dt / (2, 2, 1, 6)[s]))
        if exchange is not None:
            exchange(work, n * slot)
        fill_ghosts(work, n * slot)

    A, wide, held = back.sums[0], back.sums[3], back.slot
    _copy(work, back, held, False)
    for n in range(back.steps * stages - 1, -1, -1):
        s, given, target = n % stages, held, slot - held
        if stages == 4:
            given, target = slot, 2 * slot
            _blend(A, rows * wide, work.dt / (6, 3, 3, 6)[s], work.dt / (2, 2, 1, 1)[s])
        set_time(work, n // stages + STAGE_TIMES[s])
        call_pull(pull, (arrays, back.sums, n * slot, given, target, back.share * (s == 0)))
        _fold_links(A, wide, work.links, target * work.fields)
        if fold is not None:
            fold(work, back, target)
        if stages == 1:
            held = target
        elif s == 0:
            _finish_step(A, rows * wide)
    _copy(work, back, held, True)


@kernel(inline="always")
def _copy(work: Any, back: Any, slot: int, out: bool) -> None:
    (x, eps, nu, r), A, wide = back.blocks, back.sums[0], back.sums[3]
    copy_segment(x, eps, nu, r, A, A, wide, work.arrays[6], work.fields, slot, out)


@kernel(**NO_ALLOCATION)
def _blend(A: Array, size: int, of_end: float, of_later: float) -> None:
    """Prepare a stage. The slots hold the step's end, this stage's input, the later stage's
    result, and the sum of those results."""
    for i in range(0, size, WIDTH):
        later = load(A, 2 * size + i)
        store(A, size + i, of_end * load(A, i) + of_later * later)
        store(A, 2 * size + i, zero())
        store(A, 3 * size + i, load(A, 3 * size + i) + later)


@kernel(**NO_ALLOCATION)
def _finish_step(A: Array, size: int) -> None:
    for i in range(0, size, WIDTH):
        store(A, i, load(A, i) + (load(A, 2 * size + i) + load(A, 3 * size + i)))
        store(A, 2 * size + i, zero())
        store(A, 3 * size + i, zero())


@kernel(**NO_ALLOCATION)
def _fold_links(A: Array, wide: int, links: Any, first_row: int) -> None:
    """The transpose of following the links: each ghost row goes back to where it came from."""
    for i in range(len(links.target) - 1, -1, -1):
        ghost, source = (first_row + links.target[i]) * wide, (first_row + links.source[i]) * wide
        for c in range(0, wide, WIDTH):
            store(A, source + c, load(A, source + c) + links.factor[i] * load(A, ghost + c))
            store(A, ghost + c, zero())
