"""How far the lines may move each entry of a field."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.estimators.differences.bundles import hadamard_signs
from sparsefr.parallel.group import Group
from sparsefr.stepping.entries import Entries

# Of an entry's typical size: the furthest that all the lines move it together, where it must keep
# its sign; and otherwise the root mean square of those moves.
_FURTHEST, _USUAL = 0.6, 0.35
_ZERO, _TRIED = 1e-9, 1e-6  # of that size

Runs = Callable[[dict[str, Any]], bool]  # whether the solver takes a few steps at these values


class Room(NamedTuple):
    moves: Array  # for each entry
    is_strict: bool | None  # None if all are zero, which says nothing of their scale

    def reach(self, group: Group, lines: Array) -> float | None:
        """How far differences may go along all these lines at once."""
        if self.is_strict is None:
            return None
        moves = lines @ hadamard_signs(lines.shape[1]).T / (self.moves[:, None] + 1e-300)
        if not self.is_strict:
            moves = np.sqrt((moves**2).mean(axis=1)) * _FURTHEST / _USUAL
        return 1 / group.largest(moves)


def room_of(entries: Entries, names: list[str], ranges: Mapping[str, Any], runs: Runs) -> Room:
    """Collective. In an array of one sign no entry crosses zero, and zeros stay as they are if the
    solver cannot run beyond them."""
    group, are_strict = entries.group, list[bool]()
    values, sizes = entries.own_values(entries.system.parameters), entries.typical_sizes()
    given = entries.own_values({name: ranges.get(name, np.nan) for name in entries.shapes})
    moves = np.where(np.isnan(given), _FURTHEST * sizes, given)
    for name in names:
        own, place = values[entries.places[name]], entries.places[name]
        is_zero = np.abs(own) <= _ZERO * sizes[place]
        signs = [sign for sign in (-1, 1) if group.any(sign * own > 0)]
        if len(signs) == 1 and name not in ranges:
            kept = np.fmin(_FURTHEST * np.abs(own), moves[place])
            moves[place] = np.where(is_zero, moves[place], kept)
        if len(signs) < 2 and group.any(is_zero):
            nudge = np.zeros(entries.size)
            nudge[place] = _TRIED * sizes[place] * is_zero
            sides = (entries.as_held(values + side * nudge, name) for side in (-1, 1))
            if not all(runs({name: moved if moved.ndim else float(moved)}) for moved in sides):
                moves[place] *= ~is_zero
        if not group.any(moves[place]):
            raise UsageError(
                f"{name} is zero, and the solver fails on one side of that. Guided differences "
                'move it both ways. Start from a small value, or give method="differences".'
            )
        are_strict += [len(signs) == 1 or name in ranges] * bool(signs or name in ranges)
    return Room(moves, max(are_strict, default=None))
