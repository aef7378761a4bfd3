"""Where in the space of parameters the orbits go.

All parameters are moved at once, along the rows of a Hadamard matrix. The rows are orthogonal, so
each parameter is measured by every orbit, and many cost about what one does. Each row is a line
through the parameters' values, with orbits on both sides.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import BLOW_UPS, RunError
from sparsefr.orbit.state import Table
from sparsefr.request import Request
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper

_FIRST_SHARE, _WIDEST = 1 / 4, 3.0  # of a parameter's value; and then of that, so it keeps its sign
_WIDEST_FROM_ZERO = 64.0
_MANY, _WIDEST_FOR_MANY = 4, 1.5  # the shifts of many parameters add up
# A parameter is as good as zero if doubling it changes a step by less than this share of itself.
# It is then moved by enough to change a step by the second share.
_AS_GOOD_AS_ZERO, _VISIBLE = 1e-5, 0.03
# A cubic's slope is best measured from offsets of 1 and 1/2, with most of the steps on the latter.
# They are spread about those, so that the residuals can show what lies between.
_LEVELS, _FEW_LEVELS = (1, 0.8, 0.62, 0.54, 0.47, 0.4, 0.28), np.array([1, 0.56, 0.42])
_JITTER = 0.08


@dataclass
class Bundle:
    """Parameters that are moved together, and share a range."""

    directions: Table  # a row for each line: the shift of every entry at an offset of 1
    widest: float  # the reach beyond which a parameter would leave its allowed range
    is_one_sided: bool = False


def make_bundles(stepper: Stepper, request: Request, x: Array) -> list[Bundle]:
    """One for all that can move both ways, and one for each that cannot. Collective."""
    values, given = stepper.system.parameters, dict(request.ranges or {})
    places = components.slices({name: np.shape(values[name]) for name in request.parameters})
    together = np.zeros(len(components.flattened(values, request.parameters)))
    bundles, widest = [], _WIDEST_FROM_ZERO
    for name, place in places.items():
        sizes = np.abs(np.ravel(values[name])).astype(float)
        if name in given:
            together[place], widest = np.ravel(given[name]), 1.0
            continue
        visible, side, is_tiny = 0.0, 0, True
        for state in _states_from(stepper, x):  # a parameter may have no hold on any one of them
            if (found := _visible_shift(stepper, state, name))[0]:
                visible, side = min(visible or np.inf, found[0]), side or found[1]
            is_tiny = sizes.max() < _AS_GOOD_AS_ZERO / _VISIBLE * visible
            if sizes.any() and not is_tiny:
                break
        if sizes.size == 1 and is_tiny and (side := np.sign(np.sum(values[name])) or side):
            direction = np.zeros((1, len(together)))
            direction[0, place] = side * visible
            bundles.append(Bundle(Table(direction), _WIDEST_FROM_ZERO, is_one_sided=True))
        elif sizes.any():
            typical = np.sqrt(np.mean(sizes**2))
            together[place] = _FIRST_SHARE * np.where(sizes > 1e-9 * typical, sizes, typical)
            widest = min(widest, _WIDEST)
        else:
            together[place] = visible or _FIRST_SHARE
    if count := int(np.count_nonzero(together)):
        signs = _hadamard_signs(count, np.random.default_rng([request.seed, 2]))
        directions = np.zeros((len(signs), len(together)))
        directions[:, together > 0] = signs * together[together > 0]
        bundles.insert(
            0,
            Bundle(
                Table(directions),
                min(widest, _WIDEST_FOR_MANY)
                if count > _MANY and np.any(components.flattened(values, request.parameters))
                else widest,
            ),
        )
    return bundles


def is_never_read(stepper: Stepper, x: Array, name: str) -> bool:
    """Whether a large shift leaves the bits of a few steps as they are."""
    value, outputs = stepper.system.parameters[name], []
    for shift in (0.0, value / 4 + 0.25 * (np.abs(value).max() < 1e-9)):
        segment = stepper.segment(x.copy(), 32)
        try:
            with (
                contract.parameters_at(stepper.system, {name: value + shift}),
                np.errstate(all="ignore"),
            ):
                mark = stepper.advance(segment, 0) * stepper.hints.has_state
            outputs.append((mark, segment.objectives.tobytes()))
        except BLOW_UPS as error:
            stepper.group.require_shared(error)
            return False
    return outputs[0] == outputs[1]


def _states_from(stepper: Stepper, x: Array) -> Iterator[Array]:
    segment = stepper.segment(x.copy(), 3)
    for _ in range(4):
        yield segment.x
        stepper.advance(segment, 0)


def _hadamard_signs(count: int, rng: np.random.Generator) -> Array:
    """Shuffled, so that the curvature of a smooth field does not pile up in a few entries."""
    from scipy.linalg import hadamard

    order = 1 << (count - 1).bit_length()
    return hadamard(order)[:, rng.permutation(order)[:count]] * rng.choice([-1.0, 1.0], count)


def _visible_shift(stepper: Stepper, x: Array, name: str) -> tuple[float, int]:
    """The shift that changes a step by a few percent, or 0 if one step cannot tell; and the only
    side to which the parameter can be moved, or 0 for both."""
    value = stepper.system.parameters[name]

    def step(shift: float) -> Array:
        segment = stepper.segment(x.copy(), 1)
        with contract.parameters_at(stepper.system, {name: value + shift}):
            try:
                with np.errstate(all="ignore"):
                    stepper.advance(segment, 0)
            except BLOW_UPS as error:
                stepper.group.require_shared(error)
                return np.full_like(x, np.inf)
        return segment.x

    if not stepper.hints.has_state:
        return 0.0, 0
    if stepper.group.max(float(np.isinf(end := step(0.0)).any())):
        raise RunError("The solver fails at the parameters' own values, after the spin-up.")
    motion = np.abs(end - x) + 1e-3 * np.abs(x)
    typical = np.median(motion[motion > 0]) if motion.any() else 1.0

    def effect(shift: float) -> float:
        change = np.abs(step(shift) - end) / np.maximum(motion, typical)
        return stepper.group.max(float(change.max(initial=0.0)))

    if effect(0.0) > 1e-6:  # a noisy solver
        return 0.0, 0
    size = float(np.abs(value).max())
    for shift in _trial_shifts(size, float(np.sign(np.sum(value))) or 1.0):
        if size == 0 and effect(shift) == np.inf:
            shift = -shift
        if (found := effect(shift)) > _AS_GOOD_AS_ZERO / 10:
            is_one_sided = size == 0 and effect(-shift) == np.inf
            return _VISIBLE * abs(shift) / found, int(np.sign(shift)) * is_one_sided
    return 0.0, 0


def _trial_shifts(size: float, sign: float) -> Iterator[float]:
    shift = size / 4 or 1e-15
    yield sign * shift
    while (shift := max(1e3 * shift, 1e-15)) < 1e9 * max(size, 1.0):
        yield sign * shift


def offsets_for(
    bundle: Bundle, orbits: int, rng: np.random.Generator
) -> tuple[list[float], list[int]]:
    """The offsets and lines of about so many orbits. The first is at the parameters' own values."""
    count = len(bundle.directions)
    pairs = max(round((orbits - 2) / 2 / count), 3)
    levels = np.interp(np.linspace(0, 6, pairs), range(7), _LEVELS) if pairs > 3 else _FEW_LEVELS
    if bundle.is_one_sided:
        spread = 1 - np.cos(np.linspace(0, np.pi, 2 * len(levels) + 2))
        return (spread / 2).tolist(), [0] * len(spread)
    offsets, lines = [0.0, 0.15], [0, 0]
    for line in range(count):
        jittered = levels * (1 - _JITTER * rng.random(len(levels)) * (levels < 1))
        offsets += [*jittered.tolist(), *(-jittered).tolist()]
        lines += [line] * 2 * len(levels)
    return offsets, lines
