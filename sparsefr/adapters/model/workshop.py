"""Making models, which may take longer than running them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from sparsefr.adapters.base import Values
from sparsefr.adapters.objectives import Parameters
from sparsefr.errors import UsageError
from sparsefr.parallel.solver_objects import rank_in
from sparsefr.stepping.markers import required_arguments


@dataclass
class Workshop:
    """With the user's `update`, a model that is no longer needed serves again at other values."""

    make: Callable[..., Any]
    update: Callable[..., Any] | None
    comm: Any
    spares: list[Any] = field(default_factory=list)
    seconds: float = 0.0  # that have gone into making

    @property
    def is_seeded(self) -> bool:
        return required_arguments(self.make) == 2

    def new(self, p: Parameters, *seed: int) -> Any:
        rng = [np.random.default_rng([*seed, rank_in(self.comm)])] * self.is_seeded
        start = perf_counter()
        if (model := self.make(_own(p), *rng)) is None:
            raise UsageError("make returned None. It must return the new model.")
        self.seconds += perf_counter() - start
        return model

    def new_or_used(self, p: Parameters, *seed: int) -> Any:
        return self.updated(self.spares.pop(), p) if self.spares else self.new(p, *seed)

    def updated(self, model: Any, p: Parameters) -> Any:
        assert self.update is not None
        self.update(model, _own(p))
        return model

    def take_back(self, model: Any) -> None:
        if self.update:
            self.spares.append(model)


def _own(p: Parameters) -> Values:
    return Values({name: value.copy() if np.ndim(value) else value for name, value in p.items()})
