"""The compiled loops around a rule's own kernels, and the arrays that all of them work on.

The grid is padded with ghost points, and counted in C order. There are several copies of it, each
from some point on, which is called its slot. At each point there is a row for each field:

    X  the state
    T  all its tangents: e and v, then each block of r, every part padded to whole lanes
    G  parameters and data on the grid; this has one slot
    D  for a parameter on the grid, 1 at the entry that forces a column of v
    P  the numbers: parameters, then constants, one of which may be the time
    W  the weight with which each parameter forces each column
"""

from typing import Any, NamedTuple

from numba import float64, intp, types

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import (
    NO_ALLOCATION,
    WIDTH,
    load,
    load_first,
    load_number,
    store,
    store_number,
    zero,
)
from sparsefr.compiled.pointers import interface

# On a line, the state's loop runs on to a multiple of this into spare points, and so leaves no
# remainder to scalar code.
SLACK = 32
STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)  # of RK4, in steps
# The tasks: to take steps; to replace the blocks by the rule's value and tangents; or neither.
ADVANCE, EVALUATE, OBSERVE = range(3)
PANEL = 4096  # numbers in one plane of a panel


class Geometry(NamedTuple):
    """A rank's points, as planes of lines. A grid with fewer axes has one of the outer ones."""

    planes: int
    lines: int
    points: int
    plane_stride: int
    line_stride: int
    first: int


class Columns(NamedTuple):
    """Places in a row of T."""

    width: int
    forced: int  # the first lane that holds a column of v
    v_start: int
    r_start: int
    r_width: int
    r_blocks: int


class Links(NamedTuple):
    """Ghost rows that this rank fills by itself, in order: target <- factor source + shift."""

    target: Any
    source: Any
    factor: Array
    shift: Array


class Work(NamedTuple):
    arrays: Any  # X, T, G, D, P, W, the Geometry and the Columns
    links: Links
    fields: int
    slot: int  # the points from one slot to the next
    dt: float
    clock: Any  # the time's place in P, the number of the first step, and the time of a step
    share: float  # of one point in an average
    codes: Any  # the row of W for each column of v, or -1
    forcing: Array
    objectives: Array
    sensitivity: Array
    blocks: Any  # the segment's x, e, v and r


# A rule's own kernels are called by their addresses, so a new rule does not compile these loops.
VECTOR, MATRIX = float64[::1], float64[:, ::1]
_SIZES = [types.NamedUniTuple(intp, len(kind._fields), kind) for kind in (Geometry, Columns)]
ARRAYS = types.Tuple([VECTOR, VECTOR, MATRIX, float64[:, :, ::1], VECTOR, MATRIX, *_SIZES])
stage_address, call_stage = interface(ARRAYS, intp, intp, intp, float64)
observe_address, call_observe = interface(ARRAYS, intp, float64, float64[:], float64[:, :])


@kernel(inline="always")
def fill_ghosts(work: Any, slot: int) -> None:
    if len(work.links.target):
        follow_links(
            work.arrays[0], work.arrays[1], work.arrays[7].width, work.links, slot * work.fields
        )


@kernel(inline="always")
def follow_links(X: Array, T: Array, width: int, links: Any, first_row: int) -> None:
    for i in range(len(links.target)):
        target, source = first_row + links.target[i], first_row + links.source[i]
        store_number(X, target, links.factor[i] * load_number(X, source) + links.shift[i])
        for c in range(0, width, WIDTH):
            store(T, target * width + c, links.factor[i] * load(T, source * width + c))


@kernel(inline="always")
def weigh(work: Any, n: int) -> None:
    W, v_start = work.arrays[5], work.arrays[7].v_start
    for j in range(len(work.codes)):
        if work.codes[j] >= 0:
            W[work.codes[j], v_start + j] = work.forcing[n, j]


@kernel(inline="always")
def set_time(work: Any, steps: float) -> None:
    work.arrays[4][work.clock[0]] = (work.clock[1] + steps) * work.clock[2]


@kernel(**NO_ALLOCATION)
def run(stage: Any, observe: Any, exchange: Any, work: Any, task: int, is_flow: bool) -> None:
    """One loop serves every task. A split grid runs it in Python, to `exchange` its ghosts.

    A flow takes steps of the classical RK4, with a slot for each stage's point, and each stage adds
    to a base. A map's two slots overlap: each plane is written where one was just read, so that a
    step is one pass through memory.
    """
    arrays, slot, source = work.arrays, work.slot, 0
    stages = 4 if is_flow and task == ADVANCE else 1
    last = len(work.objectives) * stages * (task != OBSERVE)
    copy_blocks(work, 0, False)
    weigh(work, 0)
    for i in range(last + 1):
        n, s = divmod(i, 4) if stages == 4 else (i, 0)
        if exchange is not None:
            exchange(work, source)
        fill_ghosts(work, source)
        set_time(work, n + STAGE_TIMES[s])
        if task == OBSERVE or (task == ADVANCE and i > 0 and s == 0):
            objectives = work.objectives[max(n - 1, 0)]
            call_observe(observe, (arrays, source, work.share, objectives, work.sensitivity))
        if i == last:
            break
        if s == 0:
            weigh(work, n)
        target, base, h = slot - source, 0, 1.0
        if stages == 4:
            target, base, h = (s + 1) % 4 * slot, s // 3 * slot, work.dt / (2, 2, 1, 6)[s]
            if s == 3:
                rows = slot * work.fields
                combine(arrays[0], arrays[1], 0, rows, rows, arrays[7].width)
        elif is_flow:
            base = 2 * slot
            clear(work, base, slot)
        call_stage(stage, (arrays, source, target, base, h))
        source = target
    copy_blocks(work, source, True)


@kernel(inline="always")
def clear(work: Any, slot: int, points: int) -> None:
    X, T, width = work.arrays[0], work.arrays[1], work.arrays[7].width
    for row in range(slot * work.fields, (slot + points) * work.fields):
        store_number(X, row, 0.0)
        for c in range(0, width, WIDTH):
            store(T, row * width + c, zero())


@kernel(inline="always")
def copy_blocks(work: Any, slot: int, out: bool) -> None:
    (x, e, v, r), arrays = work.blocks, work.arrays
    copy_segment(
        x, e, v, r, arrays[0], arrays[1], arrays[7].width, arrays[6], work.fields, slot, out
    )


@kernel(**NO_ALLOCATION)
def combine(X: Array, T: Array, start: int, rows: int, target: int, width: int) -> None:
    """From RK4's four points, at `start`, the base that gives its last stage the others' form."""
    y, first, second = X[start:], X[start + rows :], X[start + 2 * rows :]
    third, base = X[start + 3 * rows :], X[target:]
    for i in range(rows):
        base[i] = y[i] + (first[i] + 2 * second[i] + third[i] - 4 * y[i]) * (1 / 3)
    size = rows * width
    for i in range(start * width, start * width + size, WIDTH):
        stages = load(T, size + i) + 2.0 * load(T, 2 * size + i) + load(T, 3 * size + i)
        store(T, (target - start) * width + i, (stages - load(T, i)) * (1 / 3))


@kernel(**NO_ALLOCATION)
def copy_segment(
    x: Array,
    e: Array,
    v: Array,
    r: Array,
    X: Array,
    T: Array,
    width: int,
    geometry: Any,
    fields: int,
    slot: int,
    out: bool,
) -> None:
    """Copy a segment's blocks into a slot, or `out` of it.

    The padding is cleared, since whatever is left there would grow like a tangent and overflow.
    """
    k, columns, (blocks, m, u) = e.shape[1], v.shape[1], r.shape
    r_width, rows = -(-u // WIDTH) * WIDTH, geometry.points * fields
    r_start = width - blocks * r_width
    for line in range(geometry.planes * geometry.lines):
        i, j = divmod(line, geometry.lines)
        point = slot + geometry.first + i * geometry.plane_stride + j * geometry.line_stride
        for n in range(rows):
            here, there = line * rows + n, point * fields + n
            if len(x) and out:
                store_number(x, here, load_number(X, there))
            elif len(x):
                store_number(X, there, load_number(x, here))
            if k + columns < r_start and not out:
                store(T, there * width + r_start - WIDTH, zero())
            _copy_row(e, here * k, k, T, there * width, out, True)
            _copy_row(v, here * columns, columns, T, there * width + k, out, False)
            for b in range(blocks):
                _copy_row(
                    r, (b * m + here) * u, u, T, there * width + r_start + b * r_width, out, True
                )


@kernel(inline="always")
def _copy_row(
    block: Array, here: int, count: int, T: Array, there: int, out: bool, starts_a_lane: bool
) -> None:
    c = 0
    while c + WIDTH <= count:
        if out:
            store(block, here + c, load(T, there + c))
        else:
            store(T, there + c, load(block, here + c))
        c += WIDTH
    if c < count and starts_a_lane and not out:
        store(T, there + c, load_first(block, here + c, count - c))
        return
    while c < count:
        if out:
            store_number(block, here + c, load_number(T, there + c))
        else:
            store_number(T, there + c, load_number(block, here + c))
        c += 1


@kernel(**NO_ALLOCATION)
def copy_rows(array: Array, targets: Any, sources: Any) -> None:
    for i in range(len(targets)):
        for c in range(array.shape[1]):
            array[targets[i], c] = array[sources[i], c]
