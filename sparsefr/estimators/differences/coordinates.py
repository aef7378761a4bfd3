"""The numbers that differences move: parameters, or distances along given directions in one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array


class Coordinates:
    """`values` are the parameters' own. `directions` has the rows for any of them."""

    def __init__(self, values: Mapping[str, Any], directions: Mapping[str, Array]) -> None:
        self.values, self.directions = values, directions
        self.centre = {**values, **{name: np.zeros(len(rows)) for name, rows in directions.items()}}
        self.places = components.slices({n: np.shape(value) for n, value in self.centre.items()})
        self._flat = components.flattened(self.centre, self.centre)
        self._firsts = np.array([place.start for place in self.places.values()])
        self._arrays = [name for name, value in self.centre.items() if np.ndim(value)]
        self.count = len(self._flat)

    def moved_by(self, moves: Array) -> dict[str, Any]:
        """The parameters' values."""
        flat = self._flat + moves
        moved: dict[str, Any] = dict(zip(self.places, flat[self._firsts].tolist(), strict=True))
        for name in self._arrays:
            moved[name] = flat[self.places[name]].reshape(np.shape(self.centre[name]))
        for name, rows in self.directions.items():
            moved[name] = self.values[name] + np.tensordot(moved[name], rows, 1)
        return moved
