"""The orbits within a range, and their shares of the next portion of the steps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sparsefr.estimators.differences.averages import SHORTEST
from sparsefr.estimators.differences.state import Bundle, Span

# The shares of the steps. The ends measure the slope, and a pair at half the reach tests the model.
# The centre and a roving orbit near it measure the mean, and show a kink or roughness.
ROLES, _ROLES_ON_A_BOUND = (0.63, 0.12, 0.25), (0.25, 0.25, 0.5)
Place = tuple[int, float]  # an orbit's line and shift
_GOLDEN = (5**0.5 - 1) / 2
_UNEVEN = (0.5**0.25, 1.5**0.5)
_ROVING = 0.35  # of the range


class Portion(NamedTuple):
    """The bounds on one bundle's next steps."""

    least: float
    most: int
    shortest_orbit: int
    copies: int  # in each orbit's pool
    growth: float  # its steps, over those that the range has had
    is_at_rest: bool  # the start is, and so the orbit at the centre has no transient


def next_rounds(
    bundle: Bundle, lanes: int, lengths: Mapping[Place, int], portion: Portion
) -> list[tuple[list[Place], int]]:
    """For each role, its orbits and the steps of each that bring it to its share.

    `lengths` are those of the orbits that are running. The steps are booked in the bundle.
    """
    if bundle.spans[-1:] != [span := bundle.span(bundle.reach)]:
        bundle.spans, bundle.steps = [*bundle.spans, span], [0] * len(ROLES)
    rovers = _places(bundle, lanes)[-1][1:]
    if lengths.get(rovers[-1], 0) >= 2 * portion.shortest_orbit:
        bundle.rovers += len(rovers)
    roles = _places(bundle, lanes)
    roles[0] = [place for place in roles[0] if place[1]]  # on a bound, one end is the centre
    shares: tuple[float, ...] = ROLES if all(span) else _ROLES_ON_A_BOUND
    if bundle.is_regular:  # without noise, it is the shortest orbit that sets the error
        shares = tuple(len(places) / sum(map(len, roles)) for places in roles)
    shortest = [portion.shortest_orbit] * len(roles)
    if portion.is_at_rest and all(span) and len(bundle.spans) == 1 and not any(bundle.steps):
        roles[-1], shortest[-1] = roles[-1][:1], SHORTEST  # five points may be all that it takes

    more = max(portion.least, portion.growth * sum(bundle.steps))
    is_last = portion.most < max(1.5, 1 + portion.growth) * more
    total = sum(bundle.steps) + (portion.most if is_last else more)
    wanted = []
    for places, share, spent, length in zip(roles, shares, bundle.steps, shortest, strict=True):
        lacking = length - min(lengths.get(place, 0) for place in places)
        wanted.append(max(share * total - spent, len(places) * portion.copies * lacking, 0))
    affordable = min(portion.most / (sum(wanted) + 1), 1.0)
    asked = zip(roles, wanted, strict=True)
    rounds = [(p, int(affordable * steps) // (len(p) * portion.copies)) for p, steps in asked]
    for role, (places, steps) in enumerate(rounds):
        bundle.steps[role] += steps * len(places) * portion.copies
    return rounds


def _places(bundle: Bundle, lanes: int) -> list[list[Place]]:
    """Where the orbits of each role go. There are enough of them to keep all lanes busy."""
    (low, high), lines = bundle.spans[-1], len(bundle.directions)
    count = max(lanes // (2 * lines), 1)
    copies = (1 - 0.05 * np.arange(count) / count).tolist()
    tested = range(
        max(lines // 4, min(lines, 4))
    )  # the lines share their shape, so a few of them test it
    rovers = range(bundle.rovers + 1, bundle.rovers + 2 * count)
    # Even steps through a rounded output can all round alike, and so look straight.
    inner = np.multiply(halves([low, high]), _UNEVEN if bundle.is_regular else 1).tolist()
    return [
        [(line, c * end) for c in copies for line in range(lines) for end in (low, high)],
        [(line, c * half) for c in copies for line in tested for half in inner],
        [(0, 0.0), *((n % len(tested), _ROVING * _between(low, high, n)) for n in rovers)],
    ]


def _between(low: float, high: float, number: int) -> float:
    """Each falls into the widest gap that those before it have left."""
    return low + (high - low) * (number * _GOLDEN % 1)


def halves(span: Span) -> Span:
    """The shifts of the two inner orbits. In a lopsided range, both are on its longer side."""
    near, far = sorted(span, key=abs)
    return [span[0] / 2, span[1] / 2] if 4 * abs(near) > abs(far) else [far / 4, far * 0.6]
