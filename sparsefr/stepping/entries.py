"""The entries of the parameters that an adjoint differentiates by, as one distributed vector.

A rank owns the entries that `System.parameter_parts` gives it, and rank 0 owns all the others.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.layout import Layout
from sparsefr.stepping.contract import is_held_in_parts, whole_shape
from sparsefr.stepping.reversal import Gradient
from sparsefr.stepping.system import System

_RANDOM_SAMPLES = 3


def sample_labels(name: str) -> list[str]:
    """The directions in an array along which a series is kept, as it is for each number."""
    return [f"{name} (uniform)", *(f"{name} (random {i + 1})" for i in range(_RANDOM_SAMPLES))]


class Entries:
    """Collective."""

    def __init__(self, system: System, group: Group, names: Sequence[str]) -> None:
        self.system, self.group = system, group
        self.shapes = {name: whole_shape(system, name) for name in names}
        self._whole, self._parts = components.slices(self.shapes), system.parameter_parts or {}
        numbers = {
            name: np.ravel(self._parts[name][1]) + place.start
            if name in self._parts
            else np.arange(place.start, place.stop if group.rank == 0 else place.start)
            for name, place in self._whole.items()
        }
        self.places = components.slices({name: own.shape for name, own in numbers.items()})
        given = np.concatenate([*numbers.values()]).astype(np.int64)
        self.layout = Layout(group.gather_everywhere(len(given)), group.rank, given)
        self.size = len(given)
        self.arrays = {name: shape for name, shape in self.shapes.items() if shape}
        self.labels = [x for n in names for x in (sample_labels(n) if self.shapes[n] else [n])]
        for name in self._parts.keys() & names:
            if (count := int(group.total(len(numbers[name])))) != prod(self.shapes[name]):
                raise UsageError(
                    f"parameter_parts gives the ranks {count} entries of {name!r} in all, and its "
                    f"shape is {self.shapes[name]}. Each entry must belong to one rank."
                )
        self._signs = np.empty((self.size, _RANDOM_SAMPLES * bool(self.arrays)))
        self.layout.randomize(self._signs, [5])
        self._signs = np.sign(self._signs)

    def collect(self, gradient: Gradient) -> Array:
        """The owned rows of a gradient, of which every rank has a share."""
        rows = dict(gradient)
        shared = [name for name in rows if name not in self._parts] * (self.group.size > 1)
        if shared:
            total = self.group.sum(np.concatenate([rows[name] for name in shared]))
            for name, place in components.slices({n: self.shapes[n] for n in shared}).items():
                rows[name] = total[place][: None if self.group.rank == 0 else 0]
        return np.concatenate([*rows.values()])

    def sampled(self, rows: Array) -> Array:
        """A row for each of `labels`: the derivatives along those directions."""
        parts = []
        for name, place in self.places.items():
            parts.append(rows[place].sum(axis=0, keepdims=True))
            parts += [self._signs[place].T @ rows[place]] if self.shapes[name] else []
        return self.group.sum(np.concatenate(parts))

    def norms(self, rows: Array) -> dict[str, Array]:
        """Over each parameter's entries."""
        squares = np.array([(rows[place] ** 2).sum(axis=0) for place in self.places.values()])
        return dict(zip(self.places, np.sqrt(self.group.sum(squares)), strict=True))

    def as_held(self, rows: Array, name: str) -> Array:
        """One parameter's rows, in the shape in which this rank holds that parameter."""
        own, place = rows[self.places[name]], self._whole[name]
        if not is_held_in_parts(self.system, name):
            whole = np.zeros((place.stop - place.start, *rows.shape[1:]))
            whole[self.layout.numbers()[self.places[name]] - place.start] = own
            own = self.group.sum(whole)
        return own.reshape(np.shape(self.system.parameters[name]) + rows.shape[1:])

    def own_values(self, values: Any) -> Array:
        """This rank's entries of a dict whose arrays are held as the parameters are."""
        rows = []
        for name, place in self.places.items():
            held = np.broadcast_to(values[name], np.shape(self.system.parameters[name])).ravel()
            is_own = is_held_in_parts(self.system, name)
            rows.append(
                held if is_own else held[self.layout.numbers()[place] - self._whole[name].start]
            )
        return np.concatenate(rows).astype(float)

    def units_of(self, name: str) -> Array:
        """A column for each entry of one parameter, with a 1 in that entry's row."""
        whole = self._whole[name]
        return 1.0 * (self.layout.numbers()[:, None] == np.arange(whole.start, whole.stop))

    def typical_sizes(self) -> Array:
        """For each entry, the root mean square of its parameter, or 1 if that is zero."""
        norms = self.norms(self.own_values(self.system.parameters))
        typical = {n: norms[n] / prod(s) ** 0.5 or 1.0 for n, s in self.shapes.items()}
        return self.own_values(typical)
