"""Whether the solver itself jumps on both sides of a parameter's value.

It does if it rounds the parameter, or lets an event wait for the end of a step. The slope between
two such jumps is that of one tooth, and says nothing of the trend. A bifurcation is different: over
a brief run, the objectives still depend on the parameter smoothly.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.jumps import closed_in
from sparsefr.estimators.differences.state import Span

_TELLING = 0.02  # a jump, as a share of the change over one side
_TINY = 1e-5  # of one side
_ABRUPT = 100.0  # the growth of a gap in one step, which no chaos gives


def has_teeth(brief_run: Callable[[float], Array], inner: Span, outer: Span) -> bool:
    """`brief_run(shift)` gives (steps, K) objectives. It looks between the two ranges."""
    run = cache(brief_run)
    return all(_jumps(run, near, far) for near, far in zip(inner, outer, strict=True))


def _jumps(run: Callable[[float], Array], near: float, far: float) -> bool:
    first, last = run(near), run(far)
    sizes = np.abs(last - first).mean(axis=0) + 1e-6 * np.abs(first).max(axis=0) + 1e-100
    tiny = _TINY * (far - near)
    change = (run(near + tiny) - first) / sizes
    if not np.abs(change).max() < _TELLING:  # noise, or chaos
        return False

    def off_the_tangent(shift: float) -> Array:
        return np.mean(run(shift) / sizes - change * (shift - near) / tiny, axis=0)

    if not (found := closed_in(off_the_tangent, near, far, _TELLING)):
        return False
    gaps = (np.abs(run(found.high) - run(found.low)) / sizes).max(axis=1)
    before = np.maximum.accumulate(np.append(abs((found.high - found.low) / (far - near)), gaps))
    return bool((gaps > _ABRUPT * before[:-1]).any())
