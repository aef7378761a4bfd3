"""What all the generated kernels of one task are told, beside the slots that each works on."""

from typing import Any, NamedTuple

# The entries of a workspace's frame, which are whole numbers that change from run to run.
STEP_NUMBER, FORWARDS, BACKWARDS, STATE, FIRST, SECOND, STACK, FORCING, OBJECTIVES = range(9)


class Columns(NamedTuple):
    """Places in a row of tangents: e and v, then each block of r, every part in whole lanes."""

    width: int = 0
    forced: int = 0  # the first lane that holds a column of v
    v_start: int = 0
    r_start: int = 0
    r_width: int = 0
    r_blocks: int = 0


class Context(NamedTuple):
    """Kernels get the address of each array, under these names.

    The grid is padded with ghost points, and counted in C order. This rank's own points are `n0`
    planes of `n1` lines of `n2`, from point `first` on, with the strides `s0` and `s1`.
    """

    frame: Any
    clock: Any  # the number of the first step, and dt
    lanes: int  # orbits, whose numbers lie side by side at each point of the state and of G
    n0: int
    n1: int
    n2: int
    s0: int
    s1: int
    first: int
    P: Any  # the parameters that are numbers, and then the constants
    G: Any  # the parameters on the grid and then the data, each of `g_size` numbers
    g_size: int
    entries: Any  # for each objective, its entry at the first point, and that one's three strides
    shares: Any  # for each entry, that of one point in its average
    sums: Any  # (entries, lanes): the objectives, summed over the points
    # For tangents. The first six are `Columns`.
    width: int = 0
    forced: int = 0
    v_start: int = 0
    r_start: int = 0
    r_width: int = 0
    r_blocks: int = 0
    skipped: int = 0  # columns at the start of a row that are of no interest
    W: Any = 0  # (parameters, r_start): the weight with which each forces each column
    D: Any = 0  # (points, on the grid, r_start - forced): 1 at the entry that forces a column
    S: Any = 0  # (entries, r_start): the objectives' changes, summed over the points and steps
    # For the adjoint, whose rows are eps and then nu.
    wide: int = 0
    nu: int = 0
    mu: int = 0
    columns: int = 0  # of the gradient: those of nu, or none
    on_grids: Any = 0  # (points, on the grid, columns): the gradient by parameters on the grid
    on_numbers: Any = 0  # (numbers, columns)
