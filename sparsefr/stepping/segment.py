"""A stretch of orbit, with the tangents that it carries."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sparsefr.arrays import Array
from sparsefr.errors import unknown


@dataclass(slots=True)
class Segment:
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

    x: Array  # (m,)
    e: Array  # (m, k)
    v: Array  # (m, J)
    r: Array  # (L, m, u) with L <= J and u <= k
    parameters: tuple[str | None, ...]  # J names; None where nothing forces the column
    forcing: Array  # (steps, J)
    objectives: Array  # (steps, K)
    sensitivity: Array  # (K, J) and zero on entry, or (K, 0)
    _codes: dict[tuple[str, ...], NDArray[np.int64]] = field(default_factory=dict, init=False)

    @property
    def steps(self) -> int:
        return len(self.objectives)

    def parameter_codes(self, names: tuple[str, ...]) -> NDArray[np.int64]:
        """For compiled kernels: the place in `names` of each column's parameter, -1 for none."""
        if names not in self._codes:
            for name in set(self.parameters) - {*names, None}:
                raise unknown("parameter for this system's kernels,", name, names)
            codes = [names.index(name) if name in names else -1 for name in self.parameters]
            self._codes[names] = np.array(codes, dtype=np.int64)
        return self._codes[names]
