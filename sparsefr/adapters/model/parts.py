"""What a model holds: its attributes, its items, the variables of its closures, and theirs."""

import io
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

_DEPTH, _MOST_PARTS, _MOST_ITEMS = 5, 20_000, 64
Path = tuple[Any, ...]  # the names that lead from the model to a part


class Part(NamedTuple):
    path: Path
    value: Any
    put: Callable[[Any], None] | None  # which replaces it, if anything can


def parts_of(model: Any) -> Iterator[Part]:
    """The nearest come first. An object that is held twice is opened once."""
    queue, opened = deque([Part((), model, None)]), dict[int, Any]()
    for _ in range(_MOST_PARTS):
        if not queue:
            return
        yield (part := queue.popleft())
        if len(part.path) < _DEPTH and id(part.value) not in opened:
            opened[id(part.value)] = part.value
            queue += (Part((*part.path, name), *rest) for name, *rest in _inside(part.value))


def _inside(owner: Any) -> Iterator[tuple[Any, Any, Callable[[Any], None] | None]]:
    if isinstance(owner, type | ModuleType | io.IOBase):
        return
    if isinstance(owner, FunctionType):
        for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is empty
                yield name, cell.cell_contents, partial(setattr, cell, "cell_contents")
    elif isinstance(owner, MethodType):
        yield "__self__", owner.__self__, None
    elif isinstance(owner, partial):
        yield from ((name, getattr(owner, name), None) for name in ("func", "args", "keywords"))
    elif isinstance(owner, dict):
        yield from ((key, value, partial(owner.__setitem__, key)) for key, value in owner.items())
    elif isinstance(owner, list | tuple):
        for i, item in enumerate(islice(owner, _MOST_ITEMS)):
            yield i, item, partial(owner.__setitem__, i) if isinstance(owner, list) else None
    elif not isinstance(owner, int | float | str):
        yield from _inside(getattr(owner, "__dict__", None) or ())
        for kind in type(owner).__mro__:
            for name in ("__slots__" in vars(kind)) * [*vars(kind)]:
                if isinstance(slot := vars(kind)[name], MemberDescriptorType):
                    with suppress(AttributeError):  # it is not set
                        yield name, slot.__get__(owner), partial(slot.__set__, owner)
