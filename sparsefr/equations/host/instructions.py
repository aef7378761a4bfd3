"""The instructions that are the same for every rule. They move, mix and fill slots.

A slot's rows have `width` numbers, which is 1 or whole lanes.
"""

from typing import Any

from sparsefr.compiled.code import address_of, instruction, set_word, word, words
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
from sparsefr.equations.host.context import (
    BACKWARDS,
    FIRST,
    FORCING,
    FORWARDS,
    OBJECTIVES,
    SECOND,
    STACK,
    STATE,
    STEP_NUMBER,
)


@kernel(**NO_ALLOCATION)
def begin(
    frame: int,
    forwards: int,
    backwards: int,
    x: Any,
    first: Any,
    second: Any,
    stack: Any,
    forcing: Any,
    objectives: Any,
) -> None:
    """Tell the instructions how often to repeat, and where the arrays of this run lie."""
    set_word(frame, STEP_NUMBER, 0)
    set_word(frame, FORWARDS, forwards)
    set_word(frame, BACKWARDS, backwards)
    set_word(frame, STATE, address_of(x))
    set_word(frame, FIRST, address_of(first))
    set_word(frame, SECOND, address_of(second))
    set_word(frame, STACK, address_of(stack))
    set_word(frame, FORCING, address_of(forcing))
    set_word(frame, OBJECTIVES, address_of(objectives))


@instruction
def count(given: int) -> None:
    frame, change = words(given, 2)
    set_word(frame, STEP_NUMBER, word(frame, STEP_NUMBER) + change)


@instruction
def weigh(given: int) -> None:
    """Put this step's forcing of each column of v at its place in W, unless that is negative."""
    frame, W, places, columns = words(given, 4)
    first = word(frame, STEP_NUMBER) * columns
    for j in range(columns):
        if word(places, j) >= 0:
            store_number(W, word(places, j), load_number(word(frame, FORCING), first + j))


@instruction
def record(given: int) -> None:
    """Move the sums into the next row of the objectives, as averages."""
    frame, sums, shares, entries, lanes = words(given, 5)
    row = word(frame, OBJECTIVES)
    for k in range(entries):
        for i in range(k * lanes, (k + 1) * lanes):
            store_number(row, i, load_number(shares, k) * load_number(sums, i))
            store_number(sums, i, 0.0)
    set_word(frame, OBJECTIVES, row + 8 * entries * lanes)


@instruction
def follow(given: int) -> None:
    """Fill a slot's ghost rows by its `Links`. Tangents get no `shifts`."""
    slot, width, links, targets, sources, factors, shifts = words(given, 7)
    for i in range(links):
        target, source = word(targets, i) * width, word(sources, i) * width
        factor, shift = load_number(factors, i), load_number(shifts, i) if shifts else 0.0
        # A factor of zero must also clear junk, which may be NaN.
        if width == 1:
            store_number(slot, target, shift + (factor and factor * load_number(slot, source)))
        for c in range(0, width - 1, WIDTH):
            store(slot, target + c, shift + (factor * load(slot, source + c) if factor else zero()))


@instruction
def fold(given: int) -> None:
    """The transpose of `follow`."""
    slot, width, links, targets, sources, factors = words(given, 6)
    for i in range(links - 1, -1, -1):
        target, source = word(targets, i) * width, word(sources, i) * width
        for c in range(0, width, WIDTH):
            moved = load_number(factors, i) * load(slot, target + c)
            store(slot, source + c, load(slot, source + c) + moved)
            store(slot, target + c, zero())


@instruction
def accumulate(given: int) -> None:
    """Add multiples of some rows of one array to some rows of another."""
    target, source, width, links, targets, sources, factors = words(given, 7)
    for i in range(links):
        to, of, factor = word(targets, i) * width, word(sources, i) * width, load_number(factors, i)
        if width == 1:
            store_number(target, to, load_number(target, to) + factor * load_number(source, of))
        for c in range(0, width - 1, WIDTH):
            store(target, to + c, load(target, to + c) + factor * load(source, of + c))


@instruction
def clear(given: int) -> None:
    slot, size = words(given, 2)
    for i in range(0, size, WIDTH):
        store(slot, i, zero())


@instruction
def mix(given: int) -> None:
    """A mean of slots, as changes from the first one, so that a steady state keeps its bits."""
    target, size, terms, sources, weights = words(given, 5)
    for i in range(0, size, WIDTH):
        first, change = load(word(sources, 0), i), zero()
        for j in range(1, terms):
            change = change + load_number(weights, j) * (load(word(sources, j), i) - first)
        store(target, i, first + change)


@instruction
def spread(given: int) -> None:
    """The transpose of `mix`. It clears what it is given."""
    source, size, terms, targets, weights = words(given, 5)
    for i in range(0, size, WIDTH):
        value = load(source, i)
        store(source, i, zero())
        for j in range(terms):
            target = word(targets, j)
            store(target, i, load(target, i) + load_number(weights, j) * value)


@instruction
def keep(given: int) -> None:
    """Copy a slot to this step's place on a tape, or `back` from there."""
    frame, slot, tape, size, stride, back = words(given, 6)
    place = tape + 8 * stride * word(frame, STEP_NUMBER)
    target, source = (slot, place) if back else (place, slot)
    for i in range(0, size, WIDTH):
        store(target, i, load(source, i))


@instruction
def copy_state(given: int) -> None:
    """Into the fields' slots, or `out` of them. x has all the fields of a point side by side."""
    frame, slots, fields, starts, lines, points, lanes, out = words(given, 8)
    x = word(frame, STATE)
    for line in range(lines):
        for field in range(fields):
            slot = word(slots, field) + 8 * lanes * word(starts, line)
            for n in range(points):
                here = ((line * points + n) * fields + field) * lanes
                if lanes == 1 and out:
                    store_number(x, here, load_number(slot, n))
                elif lanes == 1:
                    store_number(slot, n, load_number(x, here))
                elif out:
                    store(x, here, load(slot, n * lanes))
                else:
                    store(slot, n * lanes, load(x, here))


@instruction
def copy_blocks(given: int) -> None:
    """The same for two blocks of k and J columns, and then a stack of blocks of u.

    The padding is cleared, since whatever is left there would grow like a tangent and overflow.
    """
    frame, slots, fields, starts, lines, points, width, k, J, blocks, u, out, clears = words(
        given, 13
    )
    first, second, stack = word(frame, FIRST), word(frame, SECOND), word(frame, STACK)
    m, r_width = lines * points * fields, -(-u // WIDTH) * WIDTH
    r_start, here = width - blocks * r_width, 0
    for line in range(lines):
        for q in range(word(starts, line), word(starts, line) + points):
            for field in range(fields):
                row = word(slots, field) + 8 * q * width
                if k + J < r_start and not out:
                    store(row, r_start - WIDTH, zero())
                _copy_row(first + 8 * here * k, k, row, out, True)
                _copy_row(second + 8 * here * J, J, row + 8 * k, out, False)
                for b in range(blocks):
                    own = row + 8 * (r_start + b * r_width)
                    _copy_row(stack + 8 * (b * m + here) * u, u, own, out, True)
                for c in range(0, width * clears, WIDTH):
                    store(row, c, zero())
                here += 1


@kernel(inline="always")
def _copy_row(block: int, columns: int, row: int, out: int, starts_a_lane: bool) -> None:
    target, source = (block, row) if out else (row, block)
    c = 0
    while c + WIDTH <= columns:
        store(target, c, load(source, c))
        c += WIDTH
    if c < columns and starts_a_lane and not out:
        store(target, c, load_first(source, c, columns - c))
        return
    while c < columns:
        store_number(target, c, load_number(source, c))
        c += 1
