"""A block that stays on a JAX device. It is kept transposed, with each column in one piece."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.device.compiling import jit
from sparsefr.device.memory import watching
from sparsefr.parallel import local_qr

_TILE = 1024  # rows


def _turned(array: Any) -> Any:
    return array if array.ndim == 1 else array.swapaxes(-1, -2)


_in_place = partial(jit, donate_argnums=0)
_compiled = cache(jit)
_copy = jit(jnp.copy)
_columns = jit(
    lambda z, start, stop: jnp.copy(jnp.atleast_2d(z)[start:stop]), static_argnums=(1, 2)
)
_set_columns = _in_place(
    lambda z, new, start: jax.lax.dynamic_update_slice_in_dim(z, jnp.atleast_2d(new), start, 0)
)
_scale = _in_place(jnp.multiply)
_lengths = jit(lambda z: jnp.linalg.norm(jnp.atleast_2d(z), axis=1))
_inner = jit(lambda left, right: jnp.einsum("im,...jm->...ij", *jnp.atleast_2d(left, right)))
_multiply = _in_place(lambda z, matrix: matrix.T @ z)
_add_product = _in_place(
    lambda z, left, matrix: z + matrix.mT @ jnp.atleast_2d(left)[: matrix.shape[-2]]
)
_divide = _in_place(lambda z, R: solve_triangular(R.T, z, lower=True))


@_in_place
def _householder(z: Any) -> tuple[Any, Any]:
    Q, R = jnp.linalg.qr(z.T)
    signs = jnp.where(jnp.diagonal(R) < 0, -1.0, 1.0)[:, None]
    return signs * Q.T, signs * R


class DeviceBlock(Block):
    def __init__(self, device: Any, array: Any) -> None:
        """`array` is on the device already, and no other handle has it."""
        self.device, self.array = device, array

    @classmethod
    def of(cls, device: Any, array: Array) -> Self:
        turned = _turned(array)
        # On a CPU, JAX may keep the very memory that it is given, if that is in its own order.
        own = turned.copy() if turned.flags.c_contiguous else turned
        with watching(device):
            return cls(device, jax.device_put(own, device).block_until_ready())

    @classmethod
    def zeros(cls, device: Any, shape: tuple[int, ...]) -> Self:
        with watching(device):
            return cls(device, jnp.zeros(_turned(np.broadcast_to(0, shape)).shape, device=device))

    @property
    def shape(self) -> tuple[int, ...]:
        return _turned(np.broadcast_to(0, self.array.shape)).shape

    def _computed(self, function: Callable[..., Any], *given: Any) -> Any:
        own = [np.array(each) if isinstance(each, np.ndarray) else each for each in given]
        with watching(self.device):
            return function(self.array, *own)

    def _fetched(self, array: Any) -> Array:
        with watching(self.device):
            return np.array(np.asarray(array), order="C")

    def host(self) -> Array:
        return self.copy_to(np.empty(self.shape))

    def copy_to(self, array: Array) -> Array:
        """A few rows at a time, since NumPy would pass through all the memory for each column."""
        with watching(self.device):
            own = _turned(np.asarray(self.array))
        source, target = (np.moveaxis(each, max(array.ndim - 2, 0), 0) for each in (own, array))
        for first in range(0, len(target), _TILE):
            target[first : first + _TILE] = source[first : first + _TILE]
        return array

    @contextmanager
    def editing(self) -> Iterator[Array]:
        yield (array := self.host())
        self.set(array)

    def set(self, source: Self | Array) -> None:
        if isinstance(source, DeviceBlock):
            self.array = source._computed(_copy)
        else:
            self.array = self.of(self.device, source).array

    def columns(self, start: int, stop: int) -> Self:
        return type(self)(self.device, self._computed(_columns, start, stop))

    def set_columns(self, start: int, source: Self) -> None:
        self.array = self._computed(_set_columns, source.array, start)

    def scale_rows(self, factors: Array) -> None:
        self.array = self._computed(_scale, factors)

    def scale_columns(self, factors: Array) -> None:
        self.array = self._computed(_scale, factors[:, None])

    def update(self, formula: Callable[..., Any], *operands: Self | float) -> None:
        given = (each.array if isinstance(each, DeviceBlock) else each for each in operands)
        self.array = self._computed(_compiled(formula), *given)

    def lengths(self) -> Array:
        return self._fetched(self._computed(_lengths))

    def inner(self, other: Self) -> Array:
        return self._fetched(self._computed(_inner, other.array))

    def multiply(self, matrix: Array) -> None:
        self.array = self._computed(_multiply, matrix)

    def add_product(self, left: Self, matrix: Array) -> None:
        self.array = self._computed(_add_product, left.array, matrix)

    def orthonormalize(self) -> Array:
        """Repeated Cholesky QR, as `local_qr` does it, with the small factors found on the host."""
        rows, columns = self.shape
        R = np.eye(columns)
        if not columns:
            return R
        for _ in range(local_qr.MOST_ROUNDS):
            factor, condition = local_qr.cholesky(self.inner(self), rows)
            if factor is None:
                break
            R = factor @ R
            if condition <= local_qr.INVERTIBLE:
                self.multiply(local_qr.inverse(factor))
            else:
                self.array = self._computed(_divide, factor)
            if condition <= local_qr.WELL_CONDITIONED:
                return R
        self.array, factor = self._computed(_householder)
        return self._fetched(factor) @ R
