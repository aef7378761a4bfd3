"""Taking a typed state apart into JSON and arrays, and putting it together again."""

from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.records import DEALT, ENTRIES, ROWS, Table

SMALL, TABLE, BLOCK = "small", "table", "block"


@dataclass
class Parts:
    """The arrays of a state, each under its dotted path, such as "passes.first.e"."""

    rows: dict[str, Array] = field(default_factory=dict)
    entries: dict[str, Array] = field(default_factory=dict)
    small: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)


@cache
def _fields(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _without_none(hint: Any) -> Any:
    is_union = get_origin(hint) in (Union, UnionType)
    return next(arm for arm in get_args(hint) if arm is not NoneType) if is_union else hint


def _leaf_kind(hint: Any) -> str | None:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if hint is Block:
        return BLOCK
    return TABLE if hint is Table else SMALL if hint == Array else None


def take_apart(value: Any, hint: Any, parts: Parts, path: str = "") -> Any:
    """The JSON for `value`, in which each array that went into `parts` is just `true`."""
    hint = _without_none(hint)
    if value is None:
        return None
    if (kind := _leaf_kind(hint)) == DEALT:
        parts.rows |= {f"{path[1:]}.{i}": x for i, x in enumerate(value) if x is not None}
        return len(value)
    if kind == BLOCK:
        kind, value = ROWS, value.host()
    if kind:
        homes: dict[str, Any] = {ROWS: parts.rows, ENTRIES: parts.entries, SMALL: parts.small}
        homes.get(kind, parts.tables)[path[1:]] = value
        return True
    if isinstance(hint, type) and is_dataclass(hint):
        return {
            name: take_apart(getattr(value, name), inner, parts, f"{path}.{name}")
            for name, inner in _fields(hint).items()
        }
    if get_origin(hint) is list:
        (inner,) = get_args(hint)
        return [take_apart(item, inner, parts, f"{path}.{i}") for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def put_together(tree: Any, hint: Any, fetch: Callable[[str, str], Any], path: str = "") -> Any:
    """`fetch(kind, path)` gives each array, by the kind that its annotation has."""
    hint = _without_none(hint)
    if tree is None:
        return None
    if (kind := _leaf_kind(hint)) == DEALT:
        return [fetch(kind, f"{path[1:]}.{i}") for i in range(tree)]
    if kind:
        return fetch(kind, path[1:])
    if isinstance(hint, type) and is_dataclass(hint):
        known = _fields(hint)
        return hint(**{n: put_together(t, known[n], fetch, f"{path}.{n}") for n, t in tree.items()})
    if get_origin(hint) is list:
        (inner,) = get_args(hint)
        return [put_together(item, inner, fetch, f"{path}.{i}") for i, item in enumerate(tree)]
    return tree


def paths_of(wanted: str, tree: Any, hint: Any) -> set[str]:
    """The paths in a stored tree that lead to the `wanted` kind of array."""
    found: set[str] = set()
    put_together(tree, hint, lambda kind, path: found.add(path) if kind == wanted else None)
    return found
