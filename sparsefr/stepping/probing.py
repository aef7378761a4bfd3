"""Measuring how many digits a solver keeps, and how far a parameter must move to be felt."""

import math
from collections.abc import Callable

import numpy as np

from sparsefr.arrays import Array

ROUND_OFF = 2e-16
# Unevenly spaced, since even steps through a rounded output can all round alike.
_POINTS, _DEGREE = np.sort(np.sqrt([0, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31]) % 1), 5
_FELT = 1e-7  # a relative change in the state that stands well clear of round-off
_FURTHEST = 1e12  # times a parameter's value or 1, beyond which it counts as having no effect


def noise_along(change: Callable[[float], Array], any_rank: Callable[[float], float]) -> Array:
    """The standard deviation of each entry about a polynomial.

    `change(h)` is the change in the output when the input is moved by the relative amount h. The
    idea is that of More and Wild, "Estimating computational noise", SIAM J. Sci. Comput. 33, 2011.
    """
    for span in (1e-3, 1e-1):  # the longer one is for outputs too coarse to move
        changes = np.array([change(span * point) for point in _POINTS])
        if any_rank(float((np.count_nonzero(np.diff(changes, axis=0), axis=0) > 3).any())):
            break
    return scatter_about_polynomial(_POINTS, changes, _DEGREE)


def scatter_about_polynomial(points: Array, values: Array, degree: int) -> Array:
    """The standard deviation of each column of `values`, at `points` between 0 and 1."""
    basis = np.linalg.qr(np.vander(points - 0.5, degree + 1), mode="complete")[0]
    return np.sqrt(((basis[:, degree + 1 :].T @ values) ** 2).mean(axis=0))


def relative_noise(noise: Array, sizes: Array) -> float:
    """The noise of a typical entry, over its size. The worst may have crossed a kink."""
    relative = noise / np.maximum(sizes, 1e-300)
    return float(np.quantile(relative[noise > 0], 0.4, method="higher")) if noise.any() else 0.0


def digits(relative: float) -> int:
    """The significant digits that leave this relative noise when they are rounded."""
    return max(round(-math.log10(max(relative, 1e-17))), 1)


def too_few_digits(name: str, noise: float) -> str:
    return (
        f"{name} keeps only about {digits(noise)} digits, which is too few for tangents. "
        "Compute in float64, write files with 17 digits, and tighten the solver's tolerances."
    )


def parameter_scales(
    change: Callable[[float], Array], value: float, largest: Callable[[Array], float], noise: float
) -> tuple[float, float]:
    """The shift of a parameter that would change the output by its own size, and the shift over
    which that change bends. Both are infinite if the parameter has no effect.

    `change(shift)` is the relative change in the output, with NaN where the solver fails.
    """
    size, felt = abs(value) or 1.0, max(_FELT, 100 * noise)
    shift = math.copysign(1e-4 * size, value)
    if not largest(change(shift)) < math.inf:
        shift = -shift
    while (
        not (effect := largest(change(shift))) < max(1e-2, 10 * felt) and abs(shift) > 1e-13 * size
    ):
        shift /= 100
    while effect < felt and abs(shift) < _FURTHEST * max(size, 1.0):
        shift *= 100 if effect else 1e4
        effect = largest(change(shift))
    if not felt <= effect < math.inf:
        return math.inf, math.inf
    bend = largest(change(shift) + change(-shift)) / effect
    reach = abs(shift) / effect
    return reach, min(abs(shift) / (bend + 1e-300), reach) if bend < 0.3 else size


def difference_scale(value: float, reach: float, bend: float) -> float:
    """What to scale a difference step by: the value itself, unless that is far from its effect.

    The step is then small enough for the bend, and large enough for round-off.
    """
    if reach == math.inf:
        return abs(value) or 1.0
    return float(np.clip(abs(value) or 1.0, math.sqrt(reach * bend) / 100, 10 * reach))
