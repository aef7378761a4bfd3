"""What data holds beyond the ends of the grid, and on a wall."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from sparsefr.arrays import Array
from sparsefr.equations.given import mirrored, real
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.values import GRID
from sparsefr.errors import UsageError

_SMOOTH = 0.25  # an array's third difference over its first, up to which it is extrapolated
_EVEN = 1e-6  # the relative difference between two spacings that are meant to be equal


def continue_data(model: Model, data: Mapping[str, Any]) -> None:
    """A function is called there, and a smooth array goes on. The rest is mirrored.

    A coordinate, whose differences the rule divides by, must be known there. An array of the cells'
    widths, whose sums it divides by, is meant to be mirrored.
    """
    tracer, formulas = model.tracer, model.formulas()
    divisors = {
        power.base for f in formulas for power in f.atoms(sympy.Pow) if power.exp.is_negative
    }
    for index, name in enumerate([*model.grids, *data]):
        symbols = {s: v for s, v in tracer.variables.items() if v[:2] == (GRID, index)}
        level = dict.fromkeys(symbols, tracer.symbol(GRID, index))
        is_coordinate = any(divisor.xreplace(level) == 0 for divisor in divisors)
        if name not in data:
            if is_coordinate:
                raise UsageError(
                    f"The rule divides by differences of the parameter {name!r}, which has no "
                    "values beyond the ends of the grid. Make the cells' widths the parameter."
                )
            continue
        given, at_walls = data[name], _axes_of_walls_reading(model, {*symbols})
        if not callable(given):
            _require_known_walls(model, name, real(name, given), is_coordinate, at_walls)
        is_shifted = any(any(variable.offset) for variable in symbols.values())
        is_summed = any(len(divisor.free_symbols & {*symbols}) > 1 for divisor in divisors)
        place = index - len(model.grids)
        if is_coordinate:
            model.data[place] = partial(_coordinate, name, given)
        elif (is_shifted or at_walls) and callable(given):
            model.data[place] = partial(_by_its_function, name, given)
        elif is_shifted or at_walls:
            model.data[place] = partial(_smoothly, name, given, 0.0 if is_summed else _SMOOTH)


def _axes_of_walls_reading(model: Model, symbols: set[Any]) -> set[int]:
    return {
        axis
        for walls in model.walls.values()
        for axis, sides in enumerate(walls)
        for wall in sides or ()
        if any(getattr(given, "free_symbols", set()) & symbols for given in wall[:2])
    }


def _require_known_walls(
    model: Model, name: str, array: Array, is_coordinate: bool, at_walls: set[int]
) -> None:
    """An array of uneven coordinates does not say where the point after its last one is."""
    for axis in (axis for axis in range(array.ndim) if array.shape[axis] > 2):
        spacings = np.diff(array, axis=axis)
        is_monotonic = (spacings > 0).all() or (spacings < 0).all()
        ends = [walls[axis] for walls in model.walls.values() if walls[axis]]
        is_on_the_walls = ends and all(wall.at == 0 for sides in ends for wall in sides or ())
        is_needed = is_coordinate or (axis in at_walls and is_monotonic)
        if is_needed and not (is_on_the_walls or _is_straight(array, axis)):
            raise UsageError(
                f"{name!r} is a coordinate with uneven spacings, and the rule needs it one point "
                "beyond each end of the grid. Give it as a function of the index, such as "
                f"lambda i: {name}_with_both_ends[i + 1], or give the cells' widths instead."
            )


def _is_straight(array: Array, axis: int) -> bool:
    spacings = np.diff(array, axis=axis)
    return bool((np.ptp(spacings, axis=axis) <= _EVEN * np.abs(spacings).max(axis=axis)).all())


def _coordinate(name: str, given: Any, grid: Grid) -> Array:
    """It goes on beyond the ends of a periodic axis too."""
    if not callable(given):
        whole = np.broadcast_to(real(name, given), grid.shape)
        whole = np.pad(whole, [(w, w) for w in grid.widths], "reflect", reflect_type="odd")
        return _own(whole, grid)
    try:
        return _of_function(name, given, grid, [False] * len(grid.shape))
    except (IndexError, ValueError) as error:
        raise UsageError(
            f"The rule divides by differences of {name!r}, so it needs that coordinate beyond the "
            f"ends of the grid too, as at the index -1. Its function fails there ({error})."
        ) from None


def _by_its_function(name: str, given: Any, grid: Grid) -> Array:
    """Where that fails, it is mirrored."""
    plain = mirrored(name, given, grid)
    try:
        with np.errstate(all="ignore"):
            continued = _of_function(name, given, grid, grid.periodic)
    except (IndexError, ValueError):
        return plain
    is_inside = np.ones(grid.padded, bool)
    for axis, own in enumerate(np.ix_(*grid.padded_indices())):
        is_inside &= grid.periodic[axis] | ((own >= 0) & (own < grid.shape[axis]))
    return np.where(is_inside | ~np.isfinite(continued), plain, continued)


def _smoothly(name: str, given: Any, bent: float, grid: Grid) -> Array:
    """Along a parabola, at ends where it is smooth. If it may not be `bent`, only along a line."""

    def beyond(inwards: Array, width: int) -> Array:
        mirror = np.pad(inwards, [(width, 0), *[(0, 0)] * (inwards.ndim - 1)], "symmetric")[:width]
        if len(inwards) < 3:
            return mirror
        first, second = inwards[1] - inwards[0], np.diff(inwards[:3], 2, axis=0)[0]
        is_smooth = np.abs(second) <= _EVEN * np.abs(first)
        if bent and len(inwards) > 3:
            third = np.diff(inwards[:4], 3, axis=0)[0]
            is_smooth |= (np.abs(third) < bent * np.abs(first)) & (first * (first + second) > 0)
        depth = np.arange(width, 0, -1).reshape(-1, *[1] * first.ndim)
        return np.where(is_smooth, inwards[0] - depth * (first - (depth + 1) * second / 2), mirror)

    whole = np.broadcast_to(real(name, given), grid.shape)
    for axis, width in enumerate(grid.widths):
        line = np.moveaxis(whole, axis, 0)
        if grid.periodic[axis]:
            line = line[np.arange(-width, len(line) + width) % len(line)]
        else:
            line = np.concatenate([beyond(line, width), line, beyond(line[::-1], width)[::-1]])
        whole = np.moveaxis(line, 0, axis)
    return _own(whole, grid)


def _own(padded: Array, grid: Grid) -> Array:
    """This rank's part of the whole padded grid."""
    axes = zip(grid.padded_indices(), grid.widths, strict=True)
    return padded[np.ix_(*(own + width for own, width in axes))]


def _of_function(name: str, given: Any, grid: Grid, wraps: Sequence[bool]) -> Array:
    def at(indices: Sequence[Any]) -> Any:
        axes = zip(indices, grid.shape, wraps, strict=True)
        return given(*np.ix_(*(np.mod(own, size) if w else own for own, size, w in axes)))

    # The furthest points come first, so that every rank meets the same error.
    at([[-width, size - 1 + width] for size, width in zip(grid.shape, grid.widths, strict=True)])
    return np.broadcast_to(real(name, at(grid.padded_indices())), grid.padded)


def on_the_wall(make: Callable[[Grid], Array], axis: int, place: float, grid: Grid) -> Array:
    """Data with the value that it has at this index along an axis, all along that axis."""
    first = grid.padded_indices()[axis][0]
    around = [int(np.floor(place)) - first, int(np.ceil(place)) - first]
    on_it = np.take(make(grid), around, axis, mode="clip").mean(axis, keepdims=True)
    return np.broadcast_to(on_it, grid.padded)
