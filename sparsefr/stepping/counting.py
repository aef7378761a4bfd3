"""The contract of a system whose x also holds whole numbers: counters, random keys or a clock."""

from typing import Any, NamedTuple

import numpy as np

from sparsefr.stepping.system import System


class Counters(NamedTuple):
    """Masks over this rank's rows."""

    rows: Any  # that travel with the orbit, but are never nudged, and are zero in every tangent
    keys: Any  # those of them that seed the solver's noise, which each orbit draws anew


class CountingSystem(System):
    is_driven = False  # it depends on time, and its very last row counts the steps

    def counters(self, rows: int) -> Counters:
        """For this rank, which has so many rows."""
        raise NotImplementedError


def counters_of(system: System, rows: int) -> Counters:
    if isinstance(system, CountingSystem):
        return system.counters(rows)
    return Counters(*np.broadcast_to(False, (2, rows)))


def is_driven(system: System) -> bool:
    return isinstance(system, CountingSystem) and system.is_driven


def is_flow(system: System) -> bool:
    """Whether a shift in time leads to another orbit, which gives it a neutral direction."""
    return system.dt is not None and not is_driven(system)
