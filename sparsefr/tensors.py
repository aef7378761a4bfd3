"""PyTorch's tensors. The engine keeps NumPy arrays, and the user's functions get tensors again."""

import sys
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

import numpy as np
import optree


def _is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def has_tensors(nest: Any) -> bool:
    return "torch" in sys.modules and any(map(_is_tensor, optree.tree_leaves(nest)))


def as_arrays(nest: Any) -> Any:
    """The same dicts and tuples, with an array for each tensor."""
    if not has_tensors(nest):
        return nest
    if isinstance(nest, dict):  # in its own order, and of any class
        return {name: as_arrays(value) for name, value in nest.items()}
    return (
        nest.numpy(force=True)[()].copy()
        if _is_tensor(nest)
        else _rebuilt(nest, map(as_arrays, nest))
    )


def _rebuilt(example: Any, parts: Iterable[Any]) -> Any:
    return example._make(parts) if hasattr(example, "_make") else type(example)(parts)


def _like(example: Any, value: Any) -> Any:
    if isinstance(example, dict) and isinstance(value, dict):
        return type(value)({name: _like(example[name], own) for name, own in value.items()})
    if _is_tensor(example):
        tensor = example.new_tensor(np.asarray(value))
        return tensor.reshape(example.shape) if tensor.numel() == example.numel() else tensor
    if isinstance(example, tuple | list) and has_tensors(example):
        return _rebuilt(example, map(_like, example, value))
    return value


def given_tensors(function: Any, *examples: Any) -> Callable[..., Any]:
    """A function whose first arguments are made like the `examples`, and which returns arrays."""
    if not (callable(function) and has_tensors(examples)):
        return function

    @wraps(function)
    def converting(*arguments: Any) -> Any:
        own = [*map(_like, examples, arguments), *arguments[len(examples) :]]
        return as_arrays(function(*own))

    return converting
