"""A system as pure functions, which JAX can trace. It is all that a device needs of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from sparsefr.arrays import Array


class Point(NamedTuple):
    """What the functions take beside the state. JAX differentiates by `theta` alone."""

    theta: Any  # the entries of all the parameters, end to end
    factors: Any  # arrays that the host works out from the parameters, such as a solver's
    data: Any  # arrays that never change
    step: Any  # its number


@dataclass(frozen=True, eq=False, kw_only=True)
class Traced:
    """A state is a tree of real arrays, so that a loop need not copy them to and from x."""

    unknowns: int
    split: Callable[[Any], Any]  # x as a state
    join: Callable[[Any], Any]  # a state as x
    step: Callable[[Any, Point], Any]
    observe: Callable[[Any, Point], Any]  # (K,)
    velocity: Callable[[Any, Point], Any]
    project: Callable[[Any, Any], Any] | None  # `System.project_tangents`, if JAX can trace it
    shapes: Mapping[str, tuple[int, ...]]  # of the parameters, in the order of theta
    theta_at: Callable[[Mapping[str, Any]], Array]  # from the values of the system's parameters
    factors_at: Callable[[Array], Any] = lambda theta: ()
    data: Any = ()
    compiled: dict[Any, Any] = field(default_factory=dict, init=False)  # kept for each device

    @cached_property
    def with_time_in_x(self) -> "Traced":
        """The same for an x that ends in the number of its step."""
        import jax.numpy as jnp

        def timed(function: Callable[[Any, Point], Any]) -> Callable[[Any, Point], Any]:
            return lambda state, p: function(state[0], p._replace(step=state[1].astype(int)))

        def padded(project: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
            return lambda x, e: jnp.pad(project(x[:-1], e[:-1]), ((0, 1), (0, 0)))

        return replace(
            self,
            split=lambda x: (self.split(x[:-1]), x[-1]),
            join=lambda state: jnp.append(self.join(state[0]), state[1]),
            step=lambda state, p: (timed(self.step)(state, p), jnp.rint(state[1]) + 1),
            observe=timed(self.observe),
            velocity=lambda state, p: (timed(self.velocity)(state, p), 0.0),
            project=self.project and padded(self.project),
        )
