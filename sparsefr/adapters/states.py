"""A solver's state, as the solver has it and as the flat vector of doubles that the engine
takes."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.stepping.guard import as_result, refuse

Rebuild = Callable[[list[Any]], Any]


def _leaves(state: Any, like: Any) -> list[Any]:
    """The arrays of `state`, which must be nested as `like` is."""
    if isinstance(like, dict):
        if not isinstance(state, Mapping) or set(state) != set(like):
            raise ValueError
        return [leaf for key in like for leaf in _leaves(state[key], like[key])]
    if isinstance(like, tuple | list):
        return [leaf for pair in zip(state, like, strict=True) for leaf in _leaves(*pair)]
    return [state]


def _outline(state: Any) -> Any:
    """The state's dicts and tuples, with None for each array.

    A list or tuple that makes one array counts as that array.
    """
    if isinstance(state, Mapping):
        return {key: _outline(value) for key, value in state.items()}
    if not isinstance(state, tuple | list):
        return None
    inner = [_outline(item) for item in state]
    if hasattr(state, "_fields"):
        return type(state)(*inner)
    if all(item is None for item in inner):
        kinds = {(np.shape(item), np.ndim(item) and np.iscomplexobj(item)) for item in state}
        if len(kinds) <= 1:
            return None
    return type(state)(inner)


def _filled(outline: Any, leaves: Any) -> Any:
    if isinstance(outline, dict):
        return {key: _filled(inner, leaves) for key, inner in outline.items()}
    if outline is None:
        return next(leaves)
    items = [_filled(inner, leaves) for inner in outline]
    return type(outline)(*items) if hasattr(outline, "_fields") else type(outline)(items)


class Packing:
    """Arrays lie end to end, in C order, with a complex number as its real and imaginary part.

    `xp` is NumPy, or JAX's counterpart of it.
    """

    def __init__(self, example: Any) -> None:
        self._outline = _outline(example)
        leaves = [np.asarray(leaf) for leaf in _leaves(example, self._outline)]
        if not leaves or any(leaf.dtype.kind not in "fiubc" for leaf in leaves):
            raise UsageError(
                "initial_state must be an array of numbers, a dict or tuple of such arrays, or a "
                f"function of a random generator that gives one. It is {example!r:.80}."
            )
        self._shapes = [leaf.shape or (1,) * (self._outline is None) for leaf in leaves]
        self._is_complex = [leaf.dtype.kind == "c" for leaf in leaves]
        self.is_plain = self._outline is None and not self._is_complex[0]
        self.size = sum(
            prod(s) * (1 + c) for s, c in zip(self._shapes, self._is_complex, strict=True)
        )

    def unpack(self, x: Any) -> Any:
        """Real arrays are views of x."""
        if self.is_plain:
            return x.reshape(self._shapes[0])
        leaves, start = [], 0
        for shape, is_complex in zip(self._shapes, self._is_complex, strict=True):
            part = x[start : (start := start + prod(shape) * (1 + is_complex))]
            leaves.append((part[0::2] + 1j * part[1::2] if is_complex else part).reshape(shape))
        return _filled(self._outline, iter(leaves))

    def pack(self, name: str, state: Any, xp: Any = np) -> Array:
        """What `name` returned, in a new vector."""
        if self.is_plain and xp is np:
            return as_result(name, state, self._shapes[0]).flatten()
        try:
            leaves = [xp.asarray(leaf) for leaf in _leaves(state, self._outline)]
        except (ValueError, TypeError):
            text = f"{name} must return a state that is laid out like the initial one."
            return refuse(text, (self.size,))
        parts = []
        for leaf, shape, is_complex in zip(leaves, self._shapes, self._is_complex, strict=True):
            if leaf.shape != shape or (leaf.dtype.kind == "c" and not is_complex):
                text = f"{name} returned shape {leaf.shape} of {leaf.dtype}; it must return shape "
                return refuse(
                    f"{text}{shape}{'' if is_complex else ', and be real like the initial state'}.",
                    (self.size,),
                )
            parts.append(xp.stack([leaf.real, leaf.imag], axis=-1) if is_complex else leaf)
        return xp.concatenate([part.reshape(-1).astype(float) for part in parts])

    def start(self, state: Any) -> Array:
        """An initial state may also hold whole numbers, or be a bare number."""
        if self._outline is None:
            state = np.array(state, complex if self._is_complex[0] else float, ndmin=1)
        return self.pack("initial_state", state)

    def spread_over(self, values: Any) -> Array:
        """One number for each row, from a nest like the state's that has one for each array."""
        parts = zip(_leaves(values, self._outline), self._shapes, self._is_complex, strict=True)
        return np.concatenate(
            [np.repeat(np.broadcast_to(v, s).ravel(), 1 + c) for v, s, c in parts]
        )
