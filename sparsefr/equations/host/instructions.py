"""The compiled loops that move, mix and fill slots. A slot is one field on the padded grid.

An array of slots has `width` numbers in each row: one for the state, and whole lanes otherwise.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import (
    NO_ALLOCATION,
    WIDTH,
    load,
    load_number,
    store,
    store_number,
    zero,
)

BATCH = 256  # points in the buffer of a state's kernel
BEYOND_CACHE = 2**21  # numbers in a slot that would leave the cache before it is read again


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, count: Any) -> Any:
    """A pointer to so many doubles, which last until the kernel returns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(types.float64)
        return cgutils.alloca_once(builder, kind, size=count.literal_value)

    return types.CPointer(types.float64)(count), emit


@intrinsic
def stream(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Like `store`, to a whole cache line, which is neither fetched first nor kept."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), arguments[2].type.as_pointer())
        mark = builder.module.add_metadata([context.get_constant(types.int32, 1)])
        builder.store(arguments[2], address, align=8 * WIDTH).set_metadata("nontemporal", mark)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def end_streams(typing: Any) -> Any:
    """After this, other ranks can see what was streamed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), emit


@kernel(**NO_ALLOCATION)
def follow(slot: Array, targets: Any, sources: Any, factors: Array, shifts: Array) -> None:
    """Fill the ghost rows of one slot. Only the state has the `shifts`."""
    width = slot.shape[1]
    for i in range(len(targets)):
        target, source, factor = targets[i] * width, sources[i] * width, factors[i]
        if width == 1:  # a factor of zero must also clear junk, which may be NaN
            store_number(slot, target, shifts[i] + (factor and factor * load_number(slot, source)))
        for c in range(0, width - 1, WIDTH):
            store(slot, target + c, factor * load(slot, source + c) if factor else zero())


@kernel(**NO_ALLOCATION)
def fold(slot: Array, targets: Any, sources: Any, factors: Array) -> None:
    """The transpose of `follow`."""
    for i in range(len(targets) - 1, -1, -1):
        for c in range(slot.shape[1]):
            slot[sources[i], c] += factors[i] * slot[targets[i], c]
            slot[targets[i], c] = 0.0


@kernel(**NO_ALLOCATION)
def mix(pool: Array, target: int, sources: Any, weights: Array) -> None:
    """A mean of slots, as changes from the first one, so that a steady state keeps its bits."""
    size = pool.shape[1] * pool.shape[2]
    for i in range(0, size, WIDTH):
        first, change = load(pool, sources[0] * size + i), zero()
        for j in range(1, len(sources)):
            change = change + weights[j] * (load(pool, sources[j] * size + i) - first)
        store(pool, target * size + i, first + change)


@kernel(**NO_ALLOCATION)
def spread(pool: Array, given: int, targets: Any, weights: Array) -> None:
    """The transpose of `mix`. It clears what it is given."""
    size = pool.shape[1] * pool.shape[2]
    for i in range(0, size, WIDTH):
        value = load(pool, given * size + i)
        store(pool, given * size + i, zero())
        for j in range(len(targets)):
            place = targets[j] * size + i
            store(pool, place, load(pool, place) + weights[j] * value)
