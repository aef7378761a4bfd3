"""Rewriting a traced program, so that XLA compiles its stencils well for a CPU.

A program reads its neighbours by slices, and a roll is two slices joined. No value changes here.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, tree
from jax.extend.core import ClosedJaxpr, Primitive, Var, jaxpr_as_fun
from jax.interpreters import mlir

Function = Callable[..., Any]
GRID = 1024  # entries, from which an array is worth storing before its neighbours are read
_VIEWS = lax.slice_p, lax.squeeze_p, lax.reshape_p


def in_stages(function: Function) -> Function:
    """Each stage of a stencil is stored before the next one reads it.

    XLA would compute it anew for each neighbour, and so on back through all the stages, which
    makes the tangents of a Runge-Kutta step five times slower. The outermost level is left alone,
    since it only takes whole blocks apart.
    """
    return _rewritten(function, lambda program: _each(program, _inside))


def with_fused_rolls(function: Function) -> Function:
    """A roll of a stored array along its last axis is read in place. XLA would store it twice."""
    return _rewritten(function, lambda program: _fused(program, program.jaxpr.constvars))


def _rewritten(function: Function, change: Function) -> Function:
    def changed(*arguments: Any) -> Any:
        program, shape = jax.make_jaxpr(partial(function, *arguments), return_shape=True)()
        return tree.unflatten(tree.structure(shape), jaxpr_as_fun(change(program))())

    return changed


def _each(program: Any, change: Function) -> Any:
    return program.replace(jaxpr=program.jaxpr.replace(eqns=[*map(change, program.eqns)]))


def _variant(primitive: Primitive, lowered: Function) -> Primitive:
    variant = Primitive(f"{primitive.name}_variant")
    variant.def_effectful_abstract_eval(primitive.abstract_eval)
    mlir.register_lowering(variant, mlir.lower_fun(lowered, multiple_results=False))
    return variant


def _after_barrier(primitive: Primitive, operand: Any, *others: Any, **parameters: Any) -> Any:
    return primitive.bind(lax.optimization_barrier(operand), *others, **parameters)


def _padded_sum(left: Any, right: Any, dimension: int) -> Any:
    others = [(0, 0)] * dimension
    after, before = (0, right.shape[-1]), (left.shape[-1], 0)
    return jnp.pad(left, [*others, after]) + jnp.pad(right, [*others, before])


# A pad is the transpose of a slice.
_STORING = {p: _variant(p, partial(_after_barrier, p)) for p in (lax.slice_p, lax.pad_p)}
_FUSED_JOIN = _variant(lax.concatenate_p, _padded_sum)


def _inside(equation: Any) -> Any:
    given = equation.params.items()
    inner = {name: _each(p, _staged) for name, p in given if isinstance(p, ClosedJaxpr)}
    return equation.replace(params=equation.params | inner)


def _staged(equation: Any) -> Any:
    if equation.primitive in _STORING and equation.invars[0].aval.size >= GRID:
        return equation.replace(primitive=_STORING[equation.primitive])
    return _inside(equation)


def _fused(program: Any, arguments: Iterable[Any]) -> Any:
    stored = {*arguments}

    def change(equation: Any) -> Any:
        is_stored = [isinstance(each, Var) and each in stored for each in equation.invars]
        if equation.primitive in _VIEWS and all(is_stored):
            stored.update(equation.outvars)
        elif equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            inner = _fused(inner, compress(inner.jaxpr.invars, is_stored))
            return equation.replace(params=equation.params | {"jaxpr": inner})
        elif equation.primitive is lax.concatenate_p and is_stored == [True, True]:
            is_last = equation.params["dimension"] == equation.outvars[0].aval.ndim - 1
            return equation.replace(primitive=_FUSED_JOIN) if is_last else equation
        return equation

    return _each(program, change)
