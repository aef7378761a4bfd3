"""PyTorch's tensors. The engine keeps NumPy arrays, and the user's functions get tensors again."""

import sys
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np
import optree


def _is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _tensors_in(nest: Any) -> list[Any]:
    return [*filter(_is_tensor, optree.tree_leaves(nest))] if "torch" in sys.modules else []


def as_arrays(nest: Any) -> Any:
    """The same dicts and tuples, with an array for each tensor."""
    if not _tensors_in(nest):
        return nest
    if _is_tensor(nest):
        return (
            (nest.cpu().double() if nest.is_floating_point() else nest).numpy(force=True)[()].copy()
        )
    if isinstance(nest, dict):
        return {name: as_arrays(value) for name, value in nest.items()}
    return _rebuilt(nest, map(as_arrays, nest))


def _rebuilt(example: Any, parts: Iterable[Any]) -> Any:
    return example._make(parts) if hasattr(example, "_make") else type(example)(parts)


def _like(example: Any, value: Any) -> Any:
    if _is_tensor(example):
        # Whole numbers may just have been a round start.
        kind = example.dtype if example.is_floating_point() else None
        tensor = sys.modules["torch"].tensor(np.asarray(value), dtype=kind, device=example.device)
        return tensor.reshape(example.shape) if tensor.numel() == example.numel() else tensor
    if not _tensors_in(example):
        return value
    if isinstance(example, dict):
        return type(value)({name: _like(example[name], own) for name, own in value.items()})
    return _rebuilt(example, map(_like, example, value))


def examples_for(initial_state: Any, parameters: Any) -> tuple[Any, Any] | None:
    """What a step's x and p are to be like, if either has tensors. A state that is a plain list of
    numbers has no type of its own, and follows the parameters."""
    if "torch" in sys.modules and callable(initial_state):
        initial_state = initial_state(np.random.default_rng(0))
    if not (tensors := _tensors_in((initial_state, parameters))):
        return None
    if isinstance(initial_state, list) and all(isinstance(x, Real) for x in initial_state):
        initial_state = tensors[0].new_tensor(initial_state)
    return initial_state, parameters


def given_tensors(function: Any, *examples: Any, finish: Callable[[Any], Any] = as_arrays) -> Any:
    """The function, with its first arguments made like the `examples`."""
    if not (callable(function) and _tensors_in(examples)):
        return function

    @wraps(function)
    def converting(*arguments: Any) -> Any:
        return finish(function(*map(_like, examples, arguments), *arguments[len(examples) :]))

    return converting
