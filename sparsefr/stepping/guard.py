"""Calling a system's operators, and checking what they return."""

from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION, load_number
from sparsefr.errors import RunError, SparsefrError, UsageError
from sparsefr.stepping.abilities import Abilities, abilities_of
from sparsefr.stepping.retrying import retried

# Whole numbers are natural for these, as in np.array([0, 1]); elsewhere they mean truncation.
_MAY_BE_WHOLE = {
    "observe",
    "perturbation",
    "objective_perturbation",
    "initial_state",
    "rhs_perturbation",
}
# Differences need no more than these, in any precision. A run measures how many digits they keep.
_MAY_BE_SINGLE = {"step", "observe", "initial_state", "rhs"}


@kernel(fastmath={"reassoc"})
def _store(target: Array, values: Array) -> bool:
    poison = 0.0
    for i in range(len(target)):
        target[i] = values[i]
        poison += 0.0 * values[i]
    return poison == 0.0


@kernel(fastmath={"reassoc"})
def _add(target: Array, values: Array, weight: float) -> bool:
    poison = 0.0
    for i in range(len(target)):
        target[i] += weight * values[i]
        poison += 0.0 * values[i]
    return poison == 0.0


@kernel(fastmath={"reassoc"}, **NO_ALLOCATION)
def zero_or_nan(array: Array) -> float:
    """Zero, if the whole of a C-ordered array is finite."""
    poison = 0.0
    for i in range(array.size):
        poison += 0.0 * load_number(array, i)
    return poison


@kernel
def _hash(bits: Any) -> int:
    total = np.uint64(0)
    for i in range(len(bits)):
        total += (bits[i] ^ (bits[i] >> np.uint64(31))) * np.uint64(2 * i + 1)
    total = (total ^ (total >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return total >> np.uint64(32)  # type: ignore[return-value]


def fingerprint(array: Array) -> int:
    """32 bits that change with any bit of `array`; they add up exactly over ranks as floats."""
    return _hash(array.reshape(-1).view(np.uint64))


def as_result(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """What operator `name` returned, as a C-ordered float64 array of the right shape."""
    if value is None:
        return refuse(f"{name} returned None. Operators return their result.", shape)
    try:
        array = np.asarray(value)
    except ValueError:
        return refuse(f"{name} returned a ragged list; it must have shape {shape}.", shape)
    if array.shape != shape:
        return refuse(f"{name} returned shape {array.shape}; it must return shape {shape}.", shape)
    is_fit = array.dtype.kind in "iub" * (name in _MAY_BE_WHOLE) + "f" * (name in _MAY_BE_SINGLE)
    if array.dtype != np.float64 and not is_fit:
        cure = (
            ", or start from a complex state" if array.dtype.kind == "c" and name == "step" else ""
        )
        return refuse(
            f"{name} returned dtype {array.dtype}; it must compute in float64{cure}.", shape
        )
    return np.ascontiguousarray(array, dtype=np.float64)


def refuse(message: str, shape: tuple[int, ...]) -> Array:
    """Raise a UsageError. Inside a guard that defers, note it and give zeros to go on with."""
    if not _entered:
        raise UsageError(message)
    _entered[-1].fail(UsageError(message))
    return np.zeros(shape)


_entered: list["Guard"] = []


class Guard:
    """Calls operators by name. A bad result raises, or is kept in `fault` if `defer` is set.

    Under MPI a rank cannot leave alone: the others would wait for it in their next operator. So it
    notes the fault, goes on with zeros, and all raise together at the end of the segment.
    """

    def __init__(self, system: Any, abilities: Abilities, defer: bool = False) -> None:
        self.system = system
        self.abilities = abilities
        self.defer = defer
        self.step = 0
        self.fault: SparsefrError | None = None
        self.fault_step = 0
        self._trusted: set[str] = set()

    @classmethod
    def inside(cls, system: Any, defer: bool = False) -> "Guard":
        """One for a system's own method, with the record of the stepper that called it, if any."""
        for caller in _entered:
            if caller.system is system:
                return cls(system, caller.abilities, defer)
        return cls(system, abilities_of(system), defer)

    def __enter__(self) -> None:
        """Take the faults that operators find in the callbacks that they are made from."""
        _entered.append(self)

    def __exit__(self, *exception: object) -> None:
        _entered.pop()

    def store(self, target: Array, name: str, *arguments: Array) -> None:
        values = self._call(name, target.shape, arguments)
        if not _store(target.reshape(-1), values.reshape(-1)):
            self._not_finite(name, target)

    def add(self, target: Array, weight: float, name: str, *arguments: Array) -> None:
        values = self._call(name, target.shape, arguments)
        if not _add(target.reshape(-1), values.reshape(-1), weight):
            self._not_finite(name, target)

    def value(self, shape: tuple[int, ...], name: str, *arguments: Array) -> Array:
        target = np.empty(shape)
        self.store(target, name, *arguments)
        return target

    def _call(self, name: str, shape: tuple[int, ...], arguments: tuple[Array, ...]) -> Array:
        if name not in self._trusted:
            value = self._first_call(name, arguments)
        elif self.defer:
            value = getattr(self.system, name)(*arguments)
        else:
            value = retried(getattr(self.system, name), *arguments)
        is_plain = type(value) is np.ndarray and value.dtype == np.float64
        if is_plain and value.shape == shape and value.flags.c_contiguous:
            return value
        with self:
            return as_result(name, value, shape)

    def _first_call(self, name: str, arguments: tuple[Array, ...]) -> Any:
        before = [fingerprint(argument) for argument in arguments]
        operator = getattr(self.system, name)
        value = operator(*arguments) if self.defer else retried(operator, *arguments)
        if before != [fingerprint(argument) for argument in arguments]:
            self.fail(UsageError(f"{name} changed its argument. Work on a copy and return that."))
        if all(before):  # zeros show nothing
            self._trusted.add(name)
        return value

    def _not_finite(self, name: str, target: Array) -> None:
        cure = "Run `sparsefr check` on the system, and try shorter segments (--segment-steps)."
        if name == "step":
            cure = "The solver blew up: check its parameters, initial state and time step."
        self.fail(RunError(f"{name} returned NaN or overflowed at step {self.step}. {cure}"))
        target[...] = 0.0

    def fail(self, error: SparsefrError) -> None:
        if not self.defer:
            raise error from None
        if self.fault is None:
            self.fault, self.fault_step = error, self.step
