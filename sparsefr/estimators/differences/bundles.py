"""Which parameters move together, and how far they are moved at first.

A quarter of a pressure in pascals would crash a solver, so the first reach is found from the
inside: by brief runs at growing shifts, until the objectives answer or the solver fails.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.coordinates import Coordinates
from sparsefr.estimators.differences.state import UNLIMITED, Bundle
from sparsefr.records import Progress, Table

_WIDEST = 0.35  # of a parameter's value
_KEEPS_SIGN = 0.9  # of an entry of an array
_GROWTH, _PROBES = 8.0, 6
_PLAIN_TO_SEE = 3.0, 0.03  # times an objective's swings, and times its size
_MOST_APART = 4  # numbers that each get a curve of their own


class Seen(NamedTuple):
    """In a brief run."""

    level: list[float]  # each objective's mean over the later half
    mark: str  # a digest of all the objectives, and of the final state


# It passes on the run's progress, and returns what it saw at a shift, or None if it failed.
Probe = Callable[[Bundle, float], Generator[Progress, None, Seen | None]]
Search = Generator[Progress, None, Bundle]


class Probes(NamedTuple):
    brief: Probe
    long: Probe  # for a parameter that acts only now and then


def bundles_for(name: str, coordinates: Coordinates, given: Any) -> list[Bundle]:
    """`given` is the parameter's range, or None."""
    value, count = np.ravel(coordinates.values[name]).astype(float), coordinates.count
    entries = np.arange(coordinates.places[name].start, coordinates.places[name].stop)
    if name in coordinates.directions:
        rows = zip(coordinates.directions[name], entries, strict=True)
        together = len(entries) if len(entries) > _MOST_APART else 1
        return [_along(np.ravel(row), value, entry, count, given, together) for row, entry in rows]
    # An array's entries all move by one scale, unless that would take them across zero.
    is_small = _room_of(value) < _WIDEST * _size_of(value)
    if given is not None or not 0 < is_small.sum() <= _MOST_APART:
        return [_bundle(value, entries, count, given)]
    parts = [~is_small, *(entries == entry for entry in entries[is_small])]
    return [_bundle(value[part], entries[part], count, None) for part in parts]


def _size_of(value: Array) -> float:
    return float(np.sqrt(np.mean(value**2)))


def _room_of(value: Array) -> Array:
    """How far each entry may move. One that is zero has no sign to keep."""
    return np.where(np.abs(value) > 1e-9 * _size_of(value), _KEEPS_SIGN * np.abs(value), np.inf)


def _bundle(value: Array, entries: Any, count: int, given: Any) -> Bundle:
    """For these `entries` of so many, which have this value."""
    size, scales, room, pivot = _size_of(value), np.ones(len(value)), [-UNLIMITED, UNLIMITED], 0.0
    widest = _WIDEST * size / _crowding(len(value))
    if given is not None:
        widest = float(np.max(given))
        scales, room = scales * np.ravel(given) / widest, [-widest, widest]
    elif size and len(value) == 1:
        pivot = float(value[0])
        room[pivot < 0] = -pivot / 2
    elif size:
        scales = np.minimum(_room_of(value) / widest, 1.0)
        room = [-(furthest := float(min((_room_of(value) / scales).min(), size))), furthest]
    directions = np.zeros((len(signs := hadamard_signs(len(value))), count))
    directions[:, entries] = signs * scales
    # Zero says nothing of a parameter's scale, so there the search for a response begins at once.
    return Bundle(Table(directions), room, widest or _WIDEST, pivot, has_scale=bool(widest))


def _along(row: Array, value: Array, entry: int, count: int, given: Any, together: int) -> Bundle:
    """For a direction that the user gave, of so many that are moved `together`.

    Entries of both signs may cross zero, since the smallest of many would leave no range at all.
    """
    size, moves = _size_of(value), np.abs(row) + 1e-300
    widest, furthest = _WIDEST * (size or 1.0) / moves.max(), UNLIMITED
    if given is not None:
        widest = furthest = (np.ravel(given) / moves).min() / together
    elif value.min() >= 0 or value.max() <= 0:
        furthest = min((_room_of(value) / moves).min() / together, UNLIMITED)
    room, has_scale = [-float(furthest), float(furthest)], bool(size) or given is not None
    directions = Table(1.0 * (np.arange(count) == entry)[None])
    return Bundle(directions, room, float(min(widest, furthest)), has_scale=has_scale)


def _crowding(count: int) -> float:
    """By how much less each of so many entries is moved.

    The higher terms of all the entries add up, and bias them all alike, which no one line can show.
    """
    return float(count ** (1 / 3))


def hadamard_signs(count: int) -> Array:
    """Rows of a Hadamard matrix, shuffled so that the bend of a smooth field does not pile up in a
    few entries. They are the same for every seed, so that merged runs share their lines."""
    from scipy.linalg import hadamard

    order, rng = 1 << (count - 1).bit_length(), np.random.default_rng(count)
    flips = np.append(1.0, rng.choice([-1.0, 1.0], count - 1))
    return np.asarray(hadamard(order)[:, rng.permutation(order)[:count]] * flips)


def with_first_reach(bundle: Bundle, probes: Probes, swings: Array) -> Search:
    found = yield from _probed(bundle, probes, swings)
    if found.room == [0.0, 0.0] and len(bundle.directions) > 1:
        # Entries on a bound cannot take random signs, so each is moved by itself.
        sizes = np.abs(bundle.directions[0])
        singly = replace(bundle, directions=Table(np.diag(sizes)[sizes > 0]))
        return (yield from _probed(singly, probes, swings))
    return found


def _probed(bundle: Bundle, probes: Probes, swings: Array) -> Search:
    bundle, probe = replace(bundle, room=list(bundle.room), reach=bundle.widest), probes.brief
    if (centre := (yield from probe(bundle, 0.0))) is None:
        return bundle  # its orbits will fail too, and say why
    levels, is_felt, safe = [centre.level], False, [0.0, 0.0]
    plain = _PLAIN_TO_SEE[0] * swings + _PLAIN_TO_SEE[1] * np.abs(centre.level)

    def stands_out(seen: Seen | None) -> bool:
        return bool(seen and (np.abs(seen.level - np.median(levels, axis=0)) > plain).any())

    for reach in bundle.widest / _GROWTH ** np.arange(_PROBES + 3 * (not bundle.has_scale))[::-1]:
        is_plain = False
        for side, shift in enumerate(bundle.span(float(reach))):
            if shift == safe[side]:
                continue
            if (seen := (yield from probe(bundle, shift))) is None:
                bundle.bar(side, safe[side])
                continue
            safe[side], is_felt = shift, is_felt or seen.mark != centre.mark
            if not is_plain and stands_out(seen):  # one brief run may have met a burst
                is_plain = stands_out((yield from probe(bundle, 0.9 * shift)))
            levels.append(seen.level)
        if is_plain:
            return replace(bundle, reach=float(reach))
    if not is_felt and (usual := (yield from probes.long(bundle, 0.0))):
        for shift in safe:
            if not (seen := (yield from probes.long(bundle, shift))) or seen.mark != usual.mark:
                return bundle
    # A value that is all but zero may be lost in round-off. Otherwise it is never read.
    shift = float(np.sign(bundle.pivot) or 1.0) * bundle.widest
    while not is_felt and abs(shift := 1e3 * shift) < min(1e3, max(map(abs, bundle.room))):
        if (seen := (yield from probe(bundle, shift))) is None:
            break
        if seen.mark != centre.mark:
            return replace(bundle, reach=abs(shift), has_scale=False)
    return replace(bundle, is_read=is_felt)


def joined(bundles: list[Bundle]) -> list[Bundle]:
    """Many numbers share one bundle, each scaled by its own first reach, and so cost what one does.

    Those that are arrays, on a bound, unread or of no known scale stay by themselves.
    """
    single = [b for b in bundles if len(b.directions) == 1 and b.is_read and b.has_scale]
    free = [bundle for bundle in single if 2 * min(map(abs, bundle.room)) > bundle.reach]
    if len(free) <= _MOST_APART:
        return bundles
    scales = [min(map(abs, bundle.span(bundle.reach))) for bundle in free]
    room = min(min(map(abs, b.room)) / scale for b, scale in zip(free, scales, strict=True))
    widest = min(b.widest / b.reach for b in free) / _crowding(len(free))
    directions = (hadamard_signs(len(free)) * scales) @ np.array([b.directions[0] for b in free])
    taken = {*map(id, free)}
    others = [bundle for bundle in bundles if id(bundle) not in taken]
    return [Bundle(Table(directions), [-room, room], widest, reach=min(widest, 1.0)), *others]
