"""A stretch of orbit, with the tangents that it carries."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from sparsefr.arrays import Array, Held
from sparsefr.errors import unknown


@dataclass(slots=True)
class Segment(Generic[Held]):
    """A stretch of orbit for `System.advance_segment` to advance in place.

    Each step n does the following, with w_j = forcing[n, j] and every derivative taken at x:

        r[l]    <- Df r[l] + D2f(v[:, l], e[:, :u]) + w_l dX_l e[:, :u]
        e       <- Df e
        v[:, j] <- Df v[:, j] + w_j df/dparameters[j]
        x       <- f(x)

    It then writes this rank's share of the objectives at the new x to `objectives[n]` and, unless
    `sensitivity` is empty, adds that of dPhi . v[:, j] + w_j dPhi/dparameters[j] to its column j.
    Any of k, J, L and u may be 0. The new x must not depend on them, to the last bit.
    """

    x: Held  # (m,)
    e: Held  # (m, k)
    v: Held  # (m, J)
    r: Held  # (L, m, u) with L <= J and u <= k
    parameters: tuple[str | None, ...]  # J names; None where nothing forces the column
    forcing: Array  # (steps, J)
    objectives: Array  # (steps, K)
    sensitivity: Array  # (K, J) and zero on entry, or (K, 0)

    @property
    def steps(self) -> int:
        return len(self.objectives)

    def parameter_codes(self, names: tuple[str, ...]) -> NDArray[np.int64]:
        """For compiled kernels: the place in `names` of each column's parameter, -1 for none."""
        return _codes(tuple(self.parameters), tuple(names))

    def on_host(self: "Segment[Any]") -> "Segment":
        """The engine's own, whose blocks are handles, as a system sees it."""
        x, e, v, r = self.x.host(), self.e.host(), self.v.host(), self.r.host()
        return Segment(x, e, v, r, self.parameters, self.forcing, self.objectives, self.sensitivity)


@lru_cache(maxsize=64)
def _codes(parameters: tuple[str | None, ...], names: tuple[str, ...]) -> NDArray[np.int64]:
    for name in set(parameters) - {*names, None}:
        raise unknown("parameter for this system's kernels,", name, names)
    return np.array([names.index(name) if name in names else -1 for name in parameters], np.int64)
