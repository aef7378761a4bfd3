"""Numbers, arrays and functions that a user gives on the grid, as this rank's part of them."""

import inspect
import warnings
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.grid import Grid
from sparsefr.errors import UsageError
from sparsefr.stepping.markers import required_arguments


def real(name: str, given: Any) -> Array:
    if np.iscomplexobj(given):
        raise UsageError(
            f"{name!r} is complex, and a rule's numbers are real. Give its real and imaginary "
            "parts under two names, or use from_step, which takes a complex state."
        )
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        raise UsageError(f"{name!r} must hold real numbers, not {given!r:.60}.") from None


def require_fitting(name: str, given: Any, shape: tuple[int, ...], may_broadcast: bool) -> None:
    found = () if callable(given) else real(name, given).shape
    pairs = zip(found, shape, strict=False)
    broadcasts = len(found) == len(shape) and all(n in (1, m) for n, m in pairs)
    if found not in ((), shape) and not (may_broadcast and broadcasts):
        raise UsageError(
            f"{name!r} has shape {found}. It must be a number, or have the grid's, {shape}. A rule "
            "cannot apply a matrix to a whole field; from_jax and from_step can."
        )


def own_part(grid: Grid, name: str, given: Any) -> Array:
    return _cut(grid, name, given(*grid.coordinates()) if callable(given) else given, given)


def own_start(grid: Grid, name: str, given: Any, rng: np.random.Generator) -> Array:
    if not callable(given):
        return _cut(grid, name, given, given)
    before = str(rng.bit_generator.state)
    found = given(rng, *(grid.coordinates() if _takes_indices(given) else ()))
    own = _cut(grid, name, found, given)
    if 1 < np.size(found) < own.size and before != str(rng.bit_generator.state):
        warnings.warn(
            f"The random start of {name!r} has shape {np.shape(found)}, so it repeats along an "
            "axis of the grid. For a number at each point, draw with "
            "size=np.broadcast(i, j).shape.",
            RuntimeWarning,
            stacklevel=1,
        )
    return own


def _takes_indices(start: Any) -> bool:
    if required_arguments(start) != 1:
        return True
    return any(p.kind == p.VAR_POSITIONAL for p in inspect.signature(start).parameters.values())


def _cut(grid: Grid, name: str, found: Any, given: Any) -> Array:
    array = real(name, found)
    if not callable(given) or array.shape == grid.shape:
        return np.broadcast_to(array, grid.shape)[(*grid.part, ...)]
    try:
        return np.broadcast_to(array, grid.own_shape)
    except ValueError:
        raise UsageError(
            f"The function for {name!r} gave shape {array.shape}, and this rank's part of the grid "
            f"has shape {grid.own_shape}."
        ) from None


def mirrored(name: str, given: Any, grid: Grid) -> Array:
    """With ghost points, which repeat the values inside. Collective."""
    return grid.pad(own_part(grid, name, given))
