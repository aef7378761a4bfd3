"""What lies beyond each side of the grid."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sparsefr.errors import UsageError, unknown

_FORMS = (
    'A side is "periodic", "wall" (a value of zero), {"value": v}, {"slope": s}, or a dict of '
    'those by field. An axis with unlike ends is {"low": ..., "high": ...}. Give one for the whole '
    "grid, or a list with one for each axis."
)
_PLACES = (
    '"at" is the distance from the last point to the wall, in grid spacings: 0, 0.5 or 1 for a '
    "value, 0 or 0.5 for a slope, and 1 for both together."
)


class Wall(NamedTuple):
    """It lies `at` so many spacings beyond the last point.

    A slope is the change from one point to the next along the axis. Until `rewriting.py` has made
    them part of the formulas, a value and a slope may also be a name, an array or a function.
    """

    value: Any = None
    slope: Any = None
    at: float = 1.0

    @property
    def holds_last_point(self) -> bool:
        return self.at == 0 and self.value is not None

    def ghost(self, depth: int, outward: int) -> tuple[int, float, float]:
        """The point `depth` beyond the last one is factor * (the point `inward` of it) + shift."""
        inward, distance = round(depth - 2 * self.at), depth - self.at
        if self.value is not None and distance == 0:
            return 0, 0.0, self.value
        if self.slope is None:
            return inward, -1.0, 2 * self.value
        return inward, 1.0, outward * self.slope * 2 * distance

    def scaled(self, value: float = 0.0, slope: float = 0.0) -> "Wall":
        """The same kind of wall, with these numbers."""
        given = (None if self.value is None else value, None if self.slope is None else slope)
        return Wall(*given, self.at)


MIRROR = Wall(slope=0.0, at=0.5)
Sides = tuple[Wall, Wall] | None  # the low and the high end of an axis, unless it is periodic
Walls = tuple[Sides, ...]  # of one field, along each axis


def beyond(sides: Sides, size: int, indices: Any) -> tuple[Any, Any, Any]:
    """The points at these indices on an axis are factor * (those at source) + shift."""
    source, factor, shift = np.array(indices), np.ones(len(indices)), np.zeros(len(indices))
    for wall, outward, last in zip(sides or (), (-1, 1), (0, size - 1), strict=False):
        depths = outward * (indices - last)
        for i in np.flatnonzero(depths >= (0 if wall.holds_last_point else 1)):
            inward, factor[i], shift[i] = wall.ghost(int(depths[i]), outward)
            source[i] = last - outward * inward
    return source, factor, shift


def homogeneous(walls: Walls) -> Walls:
    """Those of a change in the field."""
    return tuple(sides and (sides[0].scaled(), sides[1].scaled()) for sides in walls)


def mirrors(walls: Walls) -> Walls:
    return tuple(sides and (MIRROR, MIRROR) for sides in walls)


def holds_points(walls: Walls) -> bool:
    return any(wall.holds_last_point for sides in walls for wall in sides or ())


def parse_boundaries(
    given: Any, fields: Sequence[str], solved: Sequence[str], dimensions: int
) -> tuple[list[Walls], set[str]]:
    """The walls of each field and solved field, and the solved fields that some side leaves out."""
    axes = list(given) if isinstance(given, list | tuple) else [given] * dimensions
    if len(axes) != dimensions:
        raise UsageError(f"boundaries has {len(axes)} axes, and the grid {dimensions}. {_FORMS}")
    names, left_out = [*fields, *solved], set[str]()

    def wall(side: Any, name: str) -> Wall:
        if not isinstance(side, Mapping) or (
            set(side) <= set(Wall._fields) and not set(fields) <= set(side)
        ):
            return _wall(side)
        for other in side.keys() - names:
            raise UsageError(f"{unknown('field in boundaries,', other, names)} {_FORMS}")
        if name in side:
            return _wall(side[name])
        if name in fields:
            raise UsageError(f"A side in boundaries has no wall for the field {name!r}. Add one.")
        left_out.add(name)
        return MIRROR

    def sides(axis: Any, name: str) -> Sides:
        if isinstance(axis, Mapping) and set(axis) == {"low", "high"}:
            return wall(axis["low"], name), wall(axis["high"], name)
        return None if _is(axis, "periodic") else (wall(axis, name), wall(axis, name))

    return [tuple(sides(axis, name) for axis in axes) for name in names], left_out


def _is(given: Any, word: str) -> bool:
    return isinstance(given, str) and given == word


def _wall(given: Any) -> Wall:
    if _is(given, "wall"):
        return Wall(value=0.0)
    keys = set(given) - {"at"} if isinstance(given, Mapping) else set()
    if not keys or not keys <= {"value", "slope"} or any(given[key] is None for key in keys):
        raise UsageError(f"boundaries holds {given!r:.80}. {_FORMS}")
    places = [1] if len(keys) == 2 else [1, 0.5, 0] if "value" in keys else [0.5, 0]
    if not isinstance(at := given.get("at", places[0]), Real) or at not in places:
        raise UsageError(f"boundaries holds {given!r:.80}. {_PLACES}")
    numbers = {key: float(v) if isinstance(v := given[key], Real) else v for key in keys}
    return Wall(**numbers, at=float(at))
