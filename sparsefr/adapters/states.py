"""A solver's state, in its own form and as the flat vector of doubles that the engine takes."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, compress, pairwise
from math import prod
from typing import Any

import numpy as np
import optree

from sparsefr.arrays import Array
from sparsefr.components import Field, interleaved
from sparsefr.errors import UsageError
from sparsefr.stepping.extended import Counters
from sparsefr.stepping.guard import as_result, refuse

_NAMESPACE = "sparsefr"  # in optree's registry
_TRIAL_STEPS = 4
_SCRAMBLED = 2**16  # a change in a step that nothing which counts would make
_EXACT = 2**53  # the whole numbers that a double holds


@dataclass
class _JaxNode:
    """Stands for what only JAX can take apart, such as a registered dataclass."""

    definition: Any

    def flatten(self) -> tuple[list[None], Any, list[str]]:
        trees, count = sys.modules["jax"].tree_util, self.definition.num_leaves
        found = trees.tree_leaves_with_path(self.definition.unflatten(range(count)))
        return [None] * count, self.definition, [trees.keystr(keys) for keys, _ in found]


optree.register_pytree_node(
    _JaxNode,  # type: ignore[arg-type]
    _JaxNode.flatten,  # type: ignore[arg-type]
    lambda definition, leaves: definition.unflatten(leaves),  # type: ignore[union-attr]
    namespace=_NAMESPACE,
)


def _is_key(leaf: Any) -> bool:
    return str(getattr(leaf, "dtype", "")).startswith("key<")


def _numbers_of(leaf: Any) -> Any:
    return sys.modules["jax"].random.key_data(leaf) if _is_key(leaf) else leaf


def _may_seed_noise(leaf: Any) -> bool:
    """Whether it is one of JAX's random keys, or looks like the numbers inside one."""
    is_raw = getattr(leaf, "dtype", "") == "uint32" and leaf.shape[-1:] in ((2,), (4,))
    return _is_key(leaf) or is_raw


def _draws_with(step: Callable[[Any], Any], state: Any) -> bool:
    """Whether JAX's generator is given raw numbers in a step."""
    with suppress(Exception):  # JAX may not be able to trace it
        return "random_wrap" in str(sys.modules["jax"].make_jaxpr(step)(state))
    return False


def _leaves(state: Any, like: Any) -> list[Any]:
    """The arrays of `state`, which must be nested as `like` is.

    Unlike optree, it takes any sequence for a tuple and any mapping for a dict, as steps return.
    """
    if isinstance(like, dict):
        if not isinstance(state, Mapping) or set(state) != set(like):
            raise ValueError
        return [leaf for key in like for leaf in _leaves(state[key], like[key])]
    if isinstance(like, tuple | list):
        return [leaf for pair in zip(state, like, strict=True) for leaf in _leaves(*pair)]
    if isinstance(like, _JaxNode):
        return like.definition.flatten_up_to(state)
    return [state]


def _outline(state: Any) -> Any:
    """The state's dicts and tuples, with None for each array.

    A list or tuple that makes one array counts as that array.
    """
    if isinstance(state, Mapping):
        return {key: _outline(value) for key, value in state.items()}
    if not isinstance(state, tuple | list):
        jax = sys.modules.get("jax")
        is_node = jax and not jax.tree_util.all_leaves([state])
        return _JaxNode(jax.tree.structure(state)) if jax and is_node else None
    inner = [_outline(item) for item in state]
    if hasattr(state, "_fields"):
        return type(state)(*inner)
    if all(item is None for item in inner) and not any(map(_may_seed_noise, state)):
        kinds = {(np.shape(item), np.ndim(item) and np.iscomplexobj(item)) for item in state}
        if len(kinds) <= 1:
            return None
    return inner if isinstance(state, list) else tuple(inner)


def _name(path: optree.PyTreeAccessor) -> str:
    """An array's name, from the keys that lead to it."""
    name = ""
    for step in path:
        key = step.field if isinstance(step, optree.NamedTupleEntry) else step.entry
        name += key if step.type is _JaxNode else f".{key}"
    return name.removeprefix(".") or "state"


class Packing:
    """Arrays lie end to end, in C order, with a complex number as its real and imaginary part.

    `xp` is NumPy, or JAX's counterpart of it.
    """

    def __init__(self, example: Any) -> None:
        self._outline = _outline(example)
        # Stored folders hold a dict's arrays in the order in which it was written.
        with optree.dict_insertion_ordered(True, namespace=_NAMESPACE):
            self._tree = optree.tree_structure(
                self._outline, none_is_leaf=True, namespace=_NAMESPACE
            )
        self._given = _leaves(example, self._outline)
        leaves = [np.asarray(_numbers_of(leaf)) for leaf in self._given]
        if not leaves or any(leaf.dtype.kind not in "fiubc" for leaf in leaves):
            raise UsageError(
                "initial_state must be an array of numbers, a dict or tuple of such arrays, or a "
                f"function of a random generator that gives one. It is {example!r:.80}. A solver "
                "that keeps other things can be coupled with from_model."
            )
        self._keys = {i for i, leaf in enumerate(self._given) if _may_seed_noise(leaf)}
        self._whole = {*self._keys}
        self._shapes = [leaf.shape or (1,) * (self._outline is None) for leaf in leaves]
        self._is_complex = [leaf.dtype.kind == "c" for leaf in leaves]
        self.is_plain = self._outline is None and not self._is_complex[0]
        parts = zip(self._shapes, self._is_complex, strict=True)
        self._real_shapes = [shape + (2,) * is_complex for shape, is_complex in parts]
        self.sizes = [*map(prod, self._real_shapes)]
        self._places = [slice(*ends) for ends in pairwise([0, *accumulate(self.sizes)])]
        self.size = sum(self.sizes)

    def find_counters(self, step: Callable[[Any], Any], x: Array) -> None:
        """Keep an array of whole numbers whole, if a step does.

        Any other is just a real one that starts from round values.
        """
        self._keys = self._true_keys(step, x)
        keys, kinds = self._whole, [np.asarray(_numbers_of(a)).dtype.kind for a in self._given]
        whole = {i for i, kind in enumerate(kinds) if kind in "iub"}
        if self._outline is None or whole == keys or len(whole) == len(kinds):
            return
        with suppress(Exception):  # it may index with them, which real numbers cannot do
            state = self.unpack(x.copy())
            for _ in range(_TRIAL_STEPS):
                leaves = self._arrays(state := step(state), np)
                whole = {i for i in whole if (leaves[i] == np.rint(leaves[i])).all()}
        self._whole = keys | whole
        try:
            leaves = self._arrays(step(self.unpack(x.copy())), np)
            self._whole = {i for i in self._whole if leaves[i].dtype.kind in "iub"}
        except Exception:
            self._whole = keys

    def _true_keys(self, step: Callable[[Any], Any], x: Array) -> set[int]:
        """Other whole numbers look the same, as a graph's edges do. A step scrambles a key, or else
        derives others from it."""
        typed = {i for i in self._keys if _is_key(self._given[i])}
        with suppress(Exception):  # the run will meet that failure too
            before = self._arrays(self.unpack(x.copy()), np)
            raw = self._keys - typed
            after = self._arrays(step(self.unpack(x.copy())), np) if raw else []
            changes = {i: np.abs(after[i].astype(float) - before[i]).max() for i in raw}
            scrambled = {i for i in raw if changes[i] > _SCRAMBLED}
            if raw and not scrambled and _draws_with(step, self.unpack(x.copy())):
                scrambled = {i for i in raw if before[i].ndim == 1} or raw
            return typed | scrambled
        return self._keys

    def counters(self) -> Counters:
        whole = [i in self._whole for i in range(len(self._given))]
        keys = [i in self._keys for i in range(len(self._given))]
        return Counters(np.repeat(whole, self.sizes), np.repeat(keys, self.sizes))

    def fields(self) -> list[Field]:
        fields = []
        for i, name in enumerate(map(_name, self._tree.accessors())):
            parts = [f"{name}.real", f"{name}.imag"] if self._is_complex[i] else [name]
            fields += interleaved(parts, self._shapes[i], sum(self.sizes[:i]))
        return fields

    def unpack(self, x: Any) -> Any:
        """Real arrays are views of x. If it has a column for each orbit, so do they."""
        orbits = x.shape[1:]
        if self.is_plain:
            return x.reshape(self._shapes[0] + orbits)
        return self.assembled(self.split(x))

    def split(self, x: Any) -> list[Any]:
        """The state's arrays, each made real: a complex one gains an axis for its two parts."""
        parts = zip(self._places, self._real_shapes, strict=True)
        return [x[place].reshape(shape + x.shape[1:]) for place, shape in parts]

    def assembled(self, parts: list[Any]) -> Any:
        """The state in the solver's form, from what `split` gives."""
        leaves = [*parts]
        for i in compress(range(len(parts)), self._is_complex):
            real, imaginary = (parts[i].take(k, axis=len(self._shapes[i])) for k in (0, 1))
            leaves[i] = real + 1j * imaginary
        for i in self._whole:
            leaves[i] = _as_given(leaves[i], self._given[i])
        return self._tree.unflatten(leaves)

    def mapped(self, function: Callable[[Any], Any], state: Any) -> Any:
        """The state with this function of each of its arrays."""
        return self._tree.unflatten([function(leaf) for leaf in _leaves(state, self._outline)])

    def _arrays(self, state: Any, xp: Any) -> list[Any]:
        return [xp.asarray(_numbers_of(leaf)) for leaf in _leaves(state, self._outline)]

    def pack(self, name: str, state: Any, orbits: tuple[int, ...] = ()) -> Array:
        """What `name` returned, in a new vector. `orbits` is the shape of any last axis."""
        if self.is_plain:
            return as_result(name, state, self._shapes[0] + orbits).reshape(-1, *orbits).copy()
        try:
            parts = self.parts_of(name, state, np, orbits)
        except UsageError as fault:
            return refuse(str(fault), (self.size, *orbits))
        return np.concatenate([part.reshape(-1, *orbits) for part in parts])

    def parts_of(self, name: str, state: Any, xp: Any, orbits: tuple[int, ...] = ()) -> list[Any]:
        """What `name` returned, in the form that `split` gives."""
        try:
            leaves = self._arrays(state, xp)
        except (ValueError, TypeError):
            text = f"{name} must return a state that is laid out like the initial one."
            raise UsageError(text) from None
        if xp is np and any(np.abs(leaves[i] * 1.0).max(initial=0) > _EXACT for i in self._whole):
            text = f"{name} returned a whole number beyond 2**53. Couple it with from_model."
            raise UsageError(text)
        parts = []
        for leaf, shape, is_complex in zip(leaves, self._shapes, self._is_complex, strict=True):
            if leaf.shape != shape + orbits or (leaf.dtype.kind == "c" and not is_complex):
                text = f"{name} returned shape {leaf.shape} of {leaf.dtype}; it must return shape "
                real = "" if is_complex else ", and be real like the initial state"
                raise UsageError(f"{text}{shape + orbits}{real}.")
            parts.append(xp.stack([leaf.real, leaf.imag], axis=len(shape)) if is_complex else leaf)
        return [part.astype(float) for part in parts]

    def start(self, state: Any) -> Array:
        """An initial state may also hold whole numbers, or be a bare number."""
        if self._outline is None:
            state = np.array(state, complex if self._is_complex[0] else float, ndmin=1)
        return self.pack("initial_state", state)

    def spread_over(self, values: Any) -> Array:
        """One number for each row, from a nest like the state's that has one for each array."""
        parts = zip(_leaves(values, self._outline), self._shapes, self._is_complex, strict=True)
        spread = [np.repeat(np.broadcast_to(v, s).ravel(), 1 + c) for v, s, c in parts]
        return np.concatenate(spread)


def _as_given(numbers: Any, given: Any) -> Any:
    """Whole numbers in the type that they had in the initial state."""
    if _is_key(given):
        random = sys.modules["jax"].random
        return random.wrap_key_data(numbers.astype("uint32"), impl=random.key_impl(given))
    if not isinstance(numbers, np.ndarray):  # JAX is tracing
        return numbers.astype(np.asarray(given).dtype)
    if (numbers != np.rint(numbers)).any():  # it was real after all, and had not yet moved
        return numbers
    kind = np.asarray(given).dtype
    return (
        type(given)(numbers)
        if isinstance(given, int) and not numbers.ndim
        else numbers.astype(kind)
    )
