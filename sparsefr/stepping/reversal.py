"""A few steps backwards with the adjoint's columns, and the loop that takes them by operators."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array, Held
from sparsefr.stepping.abilities import transpose_of
from sparsefr.stepping.guard import Guard, as_result, refuse
from sparsefr.stepping.operator_loop import select

Gradient = dict[str, Array]  # by parameter: a row for each entry that this rank answers for


@dataclass(slots=True)
class Reversal(Generic[Held]):
    """From the last step to the first, with every derivative taken at that step's x and e:

        gradient += the derivative by the parameters of nu^T f + forcing
        nu       <- Df^T nu + the derivative by x of forcing
        eps      <- Df^T eps

    If `is_forced`, the objectives are the forcing of the first K columns of nu. If e has columns,
    trace(eps[:, :u]^T Df e) is the forcing of column `mu`.
    """

    x: Held  # (m,) before the first step; it is left as it is, and so is e
    e: Held  # (m, u)
    eps: Held  # (m, k)
    nu: Held  # (m, J)
    steps: int
    is_forced: bool
    mu: int
    gradient: Gradient  # with J columns, for the parameters that are wanted

    def on_host(self: "Reversal[Any]") -> "Reversal":
        """The engine's own, whose blocks are handles, as a system sees it."""
        x, e, eps, nu = self.x.host(), self.e.host(), self.eps.host(), self.nu.host()
        return Reversal(x, e, eps, nu, self.steps, self.is_forced, self.mu, self.gradient)


def own_size(system: Any, name: str) -> int:
    parts = system.parameter_parts or {}
    return int(np.size(parts[name][1] if name in parts else system.parameters[name]))


def zero_gradient(system: Any, names: Iterable[str], columns: int) -> Gradient:
    return {name: np.zeros((own_size(system, name), columns)) for name in names}


def one_step(system: Any, x: Array, w: Array, e: Array | None, names: Iterable[str]) -> Reversal:
    """A step whose nu and gradient end as the transposes on w: of Df, or with e, of D2f(e, .)."""
    none, w = np.empty((len(x), 0)), np.array(w, order="C")
    e, eps, nu = (none, none, w) if e is None else (e, w, np.zeros((len(x), 1)))
    gradient = zero_gradient(system, names, nu.shape[1])
    x, e = np.ascontiguousarray(x), np.ascontiguousarray(e)
    return Reversal(x, e, eps, nu, 1, False, 0, gradient)


def add_by_parameter(
    guard: Guard,
    gradient: Gradient,
    operator: str,
    arguments: tuple[Array, ...],
    forward: Callable[[], Any],
) -> None:
    """Add the result of `operator`'s transpose, or else `forward()` for each entry in turn."""
    if not gradient:
        return
    system = guard.system
    if operator not in guard.abilities.transposed:
        for name, rows in gradient.items():
            labels = components.labels(name, np.shape(system.parameters[name]))
            for row, label in zip(rows, labels, strict=True):
                select(system, label)
                row += forward()
        return
    operator = transpose_of(operator)
    found = getattr(system, operator)(*arguments)
    for name, rows in gradient.items():
        value = found.get(name) if isinstance(found, Mapping) else None
        if value is None or np.size(value) != rows.size:
            refuse(
                f"{operator} must return a dict with an entry for {name!r}, of "
                f"{len(rows)} x {rows.shape[1]} numbers: each of its entries, in each column.",
                (),
            )
        else:
            rows += as_result(operator, np.reshape(value, rows.shape), rows.shape)


def columns_of(gradient: Gradient, start: int, count: int) -> Gradient:
    return {name: rows[:, start : start + count] for name, rows in gradient.items()}


def add_objectives(guard: Guard, nu: Array, gradient: Gradient) -> None:
    """Add the objectives' derivatives at the point of linearisation to the first K columns."""
    count = len(guard.system.objectives)
    nu[:, :count] += guard.value((len(nu), count), "objective_gradient")
    operator = "objective_perturbation"
    if guard.abilities.has(operator) or operator in guard.abilities.transposed:
        direct = columns_of(gradient, 0, count)
        add_by_parameter(guard, direct, operator, (), lambda: guard.value((count,), operator))


def tape_of(guard: Guard, reversal: Reversal) -> list[tuple[Array, Array]]:
    """x and e before each step."""
    tape = [(x := reversal.x, e := reversal.e)]
    for _ in range(reversal.steps - 1):
        if e.shape[1]:
            guard.system.linearize(x)
            e = guard.value(e.shape, "apply_jacobian", e)
        tape.append((x := guard.value(x.shape, "step", x), e))
    return tape


def reverse_by_operators(guard: Guard, reversal: Reversal, is_at_rest: bool = False) -> None:
    tape = [(reversal.x, reversal.e)] * reversal.steps if is_at_rest else tape_of(guard, reversal)
    for x, e in reversed(tape):
        _reverse_step(guard, reversal, x, e)


def _reverse_step(guard: Guard, reversal: Reversal, x: Array, e: Array) -> None:
    system, eps, nu, gradient = guard.system, reversal.eps, reversal.nu, reversal.gradient
    system.linearize(x)
    add_by_parameter(
        guard, gradient, "perturbation", (nu,), lambda: guard.value(x.shape, "perturbation") @ nu
    )
    if nu.shape[1]:
        guard.store(nu, "apply_jacobian_transpose", nu)
    if e.shape[1]:
        dual = np.ascontiguousarray(eps[:, : e.shape[1]])
        nu[:, reversal.mu] += guard.value(x.shape, "apply_hessian_transpose", dual, e)
        add_by_parameter(
            *(guard, columns_of(gradient, reversal.mu, 1), "apply_dX", (dual, e)),
            lambda: np.vdot(dual, guard.value(e.shape, "apply_dX", e)),
        )
    if eps.shape[1]:
        guard.store(eps, "apply_jacobian_transpose", eps)
    if reversal.is_forced:
        add_objectives(guard, nu, gradient)
