"""What a system that was made from its equations knows of itself, beyond its `Hints`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.stepping.system import Hints


@dataclass(frozen=True, kw_only=True)
class RuleHints(Hints):
    """They travel with the hints, so they reach the engine through any wrapper of the system."""

    fields: tuple[str, ...]  # the state has a row for each of these at each point, in C order
    shape: tuple[int, ...]
    has_kinks: bool  # the rule chooses between formulas by the state or by a parameter
    state_from: Callable[[Mapping[str, Any], np.random.Generator], Array]  # this rank's rows
    longest_step: Callable[[Array], float]  # at which the scheme is stable near x. Collective
