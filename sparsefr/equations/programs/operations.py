"""What a program is made of. Each operation reads some values, and makes new ones.

A value is a field at one stage of a step, and is known by its number.
"""

from collections.abc import Collection, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.equations.grid import Grid
from sparsefr.equations.model import Model
from sparsefr.equations.modules import module_of
from sparsefr.equations.staged import kernels
from sparsefr.equations.staged.passes import Backwards, Forwards
from sparsefr.equations.staged.source import StencilSource
from sparsefr.equations.values import AVERAGED, KEPT


class Operation:
    def __init__(self, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.inputs, self.outputs = np.array(inputs, dtype=int), np.array(outputs, dtype=int)
        self.taped: Sequence[int] = ()  # the values that it reads on the way back

    def forward(self, run: Forwards) -> None:
        self.apply(run, run.X)
        if run.T.size:
            self.apply(run, run.T)

    def apply(self, run: Forwards, pool: Array) -> None:
        """A linear operation does the same to the state and to its tangents."""
        raise NotImplementedError

    def backward(self, back: Backwards) -> None:
        """Add the transpose on the outputs' slots to those of the inputs, and clear the former."""
        raise NotImplementedError


class Kernels:
    """Those of a few formulas. Each is generated and compiled when it is first called for."""

    def __init__(self, model: Model, formulas: Sequence[Any], unknown: Collection[int] = ()):
        self.formulas = model.for_kernels(formulas)
        self.fields = sorted(set().union(*map(model.fields_in, formulas)))
        dimensions = len(model.tracer.shape)

        @cache
        def named(name: str) -> Any:
            return getattr(module_of(StencilSource(name, self.formulas, dimensions, unknown)), name)

        self.named = named


class Stencil(Operation):
    """`time` and `weight` are those of its stage, as fractions of a step."""

    def __init__(
        self,
        own: Kernels,
        inputs: Sequence[int],
        outputs: Sequence[int],
        time: float,
        weight: float,
    ) -> None:
        super().__init__(inputs, outputs)
        self._kernel, self._time, self._weight, self.taped = own.named, time, weight, inputs

    def set_stage(self, run: Forwards) -> None:
        run.inputs.set_stage(run.step + self._time, self._weight)

    def _sources(self, run: Forwards) -> Any:
        self.set_stage(run)
        return run.slot_of[self.inputs] * run.X.shape[1]

    def apply(self, run: Forwards, pool: Array) -> None:
        given = (run.arrays, self._sources(run), run.slot_of[self.outputs] * run.X.shape[1])
        if pool is run.X:
            self._kernel("state")(*given)
        else:
            self._kernel("push")(*given, run.used.start)

    def backward(self, back: Backwards) -> None:
        given, target = (back.slot_of[v] * back.A.shape[1] for v in (self.outputs, self.inputs))
        self._kernel("pull")(back.tape.arrays, back.sums, self._sources(back.tape), given, target)


class Mix(Operation):
    """A weighted mean of values."""

    def __init__(self, weights: dict[int, float], output: int) -> None:
        super().__init__([*weights], [output])
        self._weights = np.array([*weights.values()])

    def apply(self, run: Forwards, pool: Array) -> None:
        kernels.mix(pool, run.slot_of[self.outputs[0]], run.slot_of[self.inputs], self._weights)

    def backward(self, back: Backwards) -> None:
        slot_of = back.slot_of
        kernels.spread(back.A, slot_of[self.outputs[0]], slot_of[self.inputs], self._weights)


class Fill(Operation):
    """Of the ghost points of values, and of the points that their walls hold. It is in place."""

    def __init__(self, grid: Grid, links: dict[int, Any]) -> None:
        super().__init__([*links], [])
        self._grid, self._links = grid, [*links.values()]

    def apply(self, run: Forwards, pool: Array) -> None:
        if split := self._grid.split:
            split.exchange(*(pool[slot, : self._grid.points] for slot in run.slot_of[self.inputs]))
        self.at_walls(run, pool)

    def at_walls(self, run: Forwards, pool: Array) -> None:
        for slot, links in zip(run.slot_of[self.inputs], self._links, strict=True):
            kernels.follow(pool[slot], *links)

    def backward(self, back: Backwards) -> None:
        for slot, links in zip(back.slot_of[self.inputs], self._links, strict=True):
            kernels.fold(back.A[slot], *links[:3])
            if self._grid.split:
                self._grid.split.fold(back.A[slot, : self._grid.points])


class Reduce(Operation):
    """A value's mean along some axes, or its entry at a place on them, spread over the grid."""

    def __init__(self, grid: Grid, picks: Sequence[int | str], source: int, output: int) -> None:
        super().__init__([source], [output])
        self._grid, self._axes = grid, tuple(a for a, pick in enumerate(picks) if pick != KEPT)
        weights = [
            1 / size if pick == AVERAGED else 1.0 if pick == KEPT else 1.0 * (index == pick)
            for pick, size, index in zip(picks, grid.shape, grid.coordinates(), strict=True)
        ]
        self._weights = reduce(np.multiply, weights, np.ones(1))[..., None]

    def _own(self, pool: Array, slot_of: Any) -> list[Array]:
        return [self._grid.interior(pool[slot_of[v[0]]]) for v in (self.inputs, self.outputs)]

    def _summed(self, own: Array) -> Array:
        whole, part = self._grid.share_of_sum(own, self._axes)
        return self._grid.sum(whole)[part]

    def apply(self, run: Forwards, pool: Array) -> None:
        source, output = self._own(pool, run.slot_of)
        output[...] = self._summed(np.where(self._weights, self._weights * source, 0.0))

    def backward(self, back: Backwards) -> None:
        source, output = self._own(back.A, back.slot_of)
        source += self._weights * self._summed(output)
        output[...] = 0.0
