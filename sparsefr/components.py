"""Arrays as the engine sees them: entries that are named as in "F[3]", and fields in a state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsefr.arrays import Array

Shape = tuple[int, ...]


def label_of(name: str, index: Shape) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def labels(name: str, shape: Iterable[int]) -> list[str]:
    return [label_of(name, index) for index in np.ndindex(tuple(shape))]


def labels_of(parameters: Mapping[str, Any], names: Iterable[str]) -> tuple[str, ...]:
    return tuple(label for name in names for label in labels(name, np.shape(parameters[name])))


def thinned(names: Sequence[str], most: int) -> tuple[str, ...]:
    """Fewer than `most` of them or so, evenly spread."""
    return tuple(names[:: len(names) // most + 1])


def locate(parameters: Mapping[str, Any], label: str) -> tuple[str, Shape]:
    """The parameter that a label belongs to, and its index there, which is () for a number."""
    if label in parameters or not label.endswith("]"):
        return label, ()
    name, _, index = label[:-1].rpartition("[")
    return name, tuple(map(int, index.split(",")))


def value_of(parameters: Mapping[str, Any], label: str) -> float:
    name, index = locate(parameters, label)
    return float(np.asarray(parameters[name])[index])


def shifted(parameters: Mapping[str, Any], label: str, shift: float) -> dict[str, Any]:
    """A copy of the parameters, with one entry moved."""
    name, index = locate(parameters, label)
    if not index:
        return {**parameters, name: parameters[name] + shift}
    moved = np.array(parameters[name], dtype=float)
    moved[index] += shift
    return {**parameters, name: moved}


def flattened(parameters: Mapping[str, Any], names: Iterable[str]) -> Array:
    return np.concatenate([np.empty(0), *(np.ravel(parameters[name]) for name in names)])


def slices(shapes: Mapping[str, Iterable[int]]) -> dict[str, slice]:
    """Where each name's entries lie, when all are laid end to end."""
    places, start = {}, 0
    for name, shape in shapes.items():
        places[name] = slice(start, start := start + int(np.prod(tuple(shape))))
    return places


def split(rows: Any, shapes: Mapping[str, Iterable[int]]) -> dict[str, Array]:
    """Each name's rows, of an array with a row for each entry."""
    rows = np.asarray(rows)
    return {name: rows[place] for name, place in slices(shapes).items()}


def unflattened(values: Any, shapes: Mapping[str, Iterable[int]]) -> dict[str, Any]:
    """The reverse of `flattened`. `values` may also be an array that JAX is tracing."""
    return {
        name: values[at].reshape(shape) if (shape := tuple(shapes[name])) else values[at.start]
        for name, at in slices(shapes).items()
    }


class Field(NamedTuple):
    """Where a named array lies in the whole state."""

    name: str
    shape: Sequence[int]
    start: int
    stride: int = 1

    def of(self, x: Array) -> Array:
        return x[self.start :: self.stride][: int(np.prod(self.shape))].reshape(self.shape)


def interleaved(names: Sequence[str], shape: Sequence[int], start: int = 0) -> list[Field]:
    """Fields on one grid, which all have their number at a point before the next point's."""
    return [Field(name, shape, start + i, len(names)) for i, name in enumerate(names)]
