"""What lies beyond each side of the grid."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from sparsefr.errors import UsageError

_FORMS = (
    'A side is "periodic", "wall" (a value of zero), {"value": v}, {"slope": s}, or a dict of '
    'those by field. An axis with unlike ends is {"low": ..., "high": ...}. Give one for the whole '
    "grid, or a list with one for each axis."
)


class Wall(NamedTuple):
    """A value holds at the first point beyond the grid, and a slope alone holds halfway to it.

    A slope is the change from one point to the next along the axis.
    """

    value: float | None = None
    slope: float | None = None

    def ghost(self, depth: int, outward: int) -> tuple[int, float, float]:
        """The point `depth` beyond the last one is factor * (the point `inward` of it) + shift."""
        if self.value is None:
            return depth - 1, 1.0, outward * (self.slope or 0.0) * (2 * depth - 1)
        if depth == 1:
            return 0, 0.0, self.value
        if self.slope is None:
            return depth - 2, -1.0, 2 * self.value
        return depth - 2, 1.0, outward * self.slope * 2 * (depth - 1)


Ends = tuple[list[Wall], list[Wall]]  # at the low and the high end, for each field


def parse_boundaries(given: Any, fields: Sequence[str], dimensions: int) -> list[Ends | None]:
    """For each axis its walls, or None if it is periodic."""
    axes = list(given) if isinstance(given, list | tuple) else [given] * dimensions
    if len(axes) != dimensions:
        raise UsageError(f"boundaries has {len(axes)} axes, and the grid {dimensions}. {_FORMS}")

    def walls(side: Any) -> list[Wall]:
        is_by_field = isinstance(side, Mapping) and set(side) == set(fields)
        return [_wall(side[name] if is_by_field else side) for name in fields]

    def ends(axis: Any) -> Ends | None:
        if isinstance(axis, Mapping) and set(axis) == {"low", "high"}:
            return walls(axis["low"]), walls(axis["high"])
        return None if axis == "periodic" else (walls(axis), walls(axis))

    return [ends(axis) for axis in axes]


def _wall(given: Any) -> Wall:
    if given == "wall":
        return Wall(value=0.0)
    is_known = isinstance(given, Mapping) and given and set(given) <= set(Wall._fields)
    if not (is_known and all(isinstance(number, Real) for number in given.values())):
        raise UsageError(f"boundaries holds {given!r}. {_FORMS}")
    return Wall(**{name: float(number) for name, number in given.items()})
