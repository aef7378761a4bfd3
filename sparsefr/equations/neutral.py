"""The directions in which a rule's state never changes, which tangents must keep out of."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.functions import Where, evaluated
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.values import GRID, NUMBER, STEP, TIME


class Neutral:
    """The totals of the `conserved` fields, and the points whose rate a mask makes zero, as in an
    obstacle. Making one is collective."""

    def __init__(self, model: Model, grid: Grid, conserved: Sequence[int]) -> None:
        self._model, self._grid, self._fields = model, grid, len(model.fields)
        with np.errstate(all="ignore"):
            frozen = [self._vanishes(change) for change in model.changes]
        counts = [np.count_nonzero(own) if np.ndim(own) else 0 for own in frozen]
        has_frozen = grid.sum(np.array(counts, float)).any()
        self.exists = bool(conserved or has_frozen)
        self._is_free: Any = np.ones((1, self._fields, 1), bool)
        free = np.full(self._fields, float(prod(grid.shape)))
        if has_frozen:
            by_field = [np.broadcast_to(own, grid.own_shape).ravel() for own in frozen]
            self._is_free = ~np.stack(by_field, axis=1)[..., None]
            free = grid.sum(self._is_free.sum(axis=(0, 2), dtype=float))
        self._shares = (np.isin(range(self._fields), conserved) / np.maximum(free, 1))[:, None]

    def project(self, x: Any, e: Any) -> Any:
        """For NumPy or JAX."""
        by_point = e.reshape(-1, self._fields, e.shape[1]) * self._is_free
        if self._shares.any():
            means = self._shares * self._grid.sum(by_point.sum(axis=0))
            by_point = by_point - self._is_free * means
        return by_point.reshape(e.shape)

    def _vanishes(self, formula: Any) -> Any:
        """Where it is zero by the data alone, whatever the fields and the parameters are."""
        if self._is_fixed(formula):
            return self._value(formula) == 0
        if formula.is_Mul:
            return reduce(np.logical_or, map(self._vanishes, formula.args))
        if formula.is_Add and not any(part.is_Symbol for part in formula.args):
            found: Any = True
            for part in formula.args:
                if not self._grid.sum(np.array([float(np.any(found))]))[0]:
                    return False
                found = found & self._vanishes(part)
            return found
        if isinstance(formula, Where) and self._is_fixed(test := formula.args[0]):
            return np.where(self._value(test) > 0, *map(self._vanishes, formula.args[1:]))
        return False

    def _is_fixed(self, formula: Any) -> bool:
        model = self._model
        changing = {model.tracer.constants.get(name) for name in (TIME, STEP)}
        return not any(model.is_varied(s) or s in changing for s in formula.free_symbols)

    def _value(self, formula: Any) -> Array:
        model, tracer = self._model, self._model.tracer
        numbers = model.numbers_at(dict.fromkeys(model.numbers, 0.0), None)
        known = {s: numbers[v.index] for s, v in tracer.read_by(formula, NUMBER).items()}
        for symbol, (_, index, offset) in tracer.read_by(formula, GRID).items():
            data = model.data[index - len(model.grids)](self._grid)
            known[symbol] = self._grid.interior(np.ravel(data), offset)
        return evaluated(formula, known)
