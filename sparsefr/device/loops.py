"""What JAX traces: the loops over a segment's steps, forwards and backwards, and over orbits.

Blocks are transposed here, so e is (k, m) and r is (blocks, u, m). JAX takes every derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, tree, vmap

from sparsefr.device.stencils import with_fused_rolls
from sparsefr.stepping.traced import Point, Traced

# From so many unknowns on, a CPU takes one column at a time, which then stays in its cache.
_LARGE = 1 << 15


def later(p: Point, steps: Any) -> Point:
    return p._replace(step=p.step + steps)


def flat(traced: Traced, name: str) -> Callable[[Any, Point], Any]:
    """The step, the velocity or the objectives, as a function of x."""

    def function(x: Any, p: Point) -> Any:
        found = getattr(traced, name)(traced.split(x), p)
        return found if name == "observe" else traced.join(found)

    return function


def along(function: Callable[[Any, Point], Any], x: Any, p: Point, v: Any, dtheta: Any) -> Any:
    """The function's change along each column of v, together with a change in the parameters."""
    change = jax.linearize(lambda y, theta: function(y, p._replace(theta=theta)), x, p.theta)[1]
    return vmap(change)(v, dtheta)


def on_columns(function: Callable[[Any, Point], Any], x: Any, p: Point, e: Any) -> Any:
    return vmap(jax.linearize(lambda y: function(y, p), x)[1])(e)


def _in_turn(function: Callable[[Any], Any], blocks: Any) -> Any:
    """As `vmap`, with each column replaced where it lies."""

    def turn(i: Any, blocks: Any) -> Any:
        # Without the barrier XLA would copy the whole block at every turn, to be safe.
        column = lax.optimization_barrier(tree.map(lambda block: block[i], blocks))
        write = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return tree.map(write, blocks, with_fused_rolls(function)(column))

    return lax.fori_loop(0, len(tree.leaves(blocks)[0]), turn, blocks)


def segment(
    traced: Traced,
    is_cpu: bool,
    is_sensitive: bool,
    x: Any,
    e: Any,
    v: Any,
    r: Any,
    p: Point,
    directions: Any,
    forcing: Any,
    steps: Any,
) -> tuple[Any, ...]:
    """The first `steps` rows of a `Segment`'s forcing. `directions` has the entry of theta that
    forces each column of v. Returns x, e, v and r, the objectives and the sensitivity."""
    f, (blocks, u, _), has_r = traced.step, r.shape, r.size > 0
    on_each = _in_turn if is_cpu and len(x) >= _LARGE else lambda g, columns: vmap(g)(columns)
    # The barriers keep XLA from fusing the orbit with the tangents, which differ between the
    # passes: it would round the orbit differently in each.
    apart = lax.optimization_barrier
    split, join = vmap(traced.split), vmap(traced.join)
    paired = u if has_r else 0  # the columns of e that have one of r

    def one_step(n: Any, carried: Any) -> Any:
        state, leading, others, shadowing, second, objectives, sensitivity = carried
        now, dtheta = later(p, n), forcing[n][:, None] * directions
        if has_r:  # r is to v what e is to x

            def both(y: Any, w: Any) -> Any:
                return f(y, now), along(f, y, now, w, dtheta[:blocks])

            pushed = jax.linearize(both, state, tree.map(lambda w: w[:blocks], shadowing))[1]
            leading, second = on_each(lambda pair: pushed(*pair), (leading, second))
        if len(e) > paired:
            others = on_each(jax.linearize(lambda y: f(y, now), state)[1], others)
        if len(v):
            shadowing = along(f, state, now, shadowing, dtheta)
        state = apart(f(*apart((state, now))))
        objectives = objectives.at[n].set(traced.observe(state, later(now, 1)))
        if is_sensitive:
            sensitivity += along(traced.observe, state, later(now, 1), shadowing, dtheta).T
        return state, leading, others, shadowing, second, objectives, sensitivity

    count = len(jax.eval_shape(flat(traced, "observe"), x, p))
    tangents = split(e[:paired]), split(e[paired:]), split(v), vmap(split)(r.swapaxes(0, 1))
    sums = jnp.zeros((len(forcing), count)), jnp.zeros((count, len(v) if is_sensitive else 0))
    found = lax.fori_loop(0, steps, one_step, (traced.split(x), *tangents, *sums))
    state, leading, others, shadowing, second, objectives, sensitivity = found
    e = jnp.concatenate([join(leading), join(others)])
    r = vmap(join)(second).swapaxes(0, 1)
    return traced.join(state), e, join(shadowing), r, objectives, sensitivity


def reversal(
    traced: Traced,
    steps: int,
    is_forced: bool,
    mu: int,
    x: Any,
    e: Any,
    eps: Any,
    nu: Any,
    p: Point,
) -> tuple[Any, Any, Any]:
    """A `Reversal`. Returns eps, nu, and the gradient with a row for each column of nu."""
    u = len(e)

    def f(x: Any, theta: Any, now: Point, name: str = "step") -> Any:
        return flat(traced, name)(x, now._replace(theta=theta))

    def pushed(x: Any, theta: Any, now: Point, e: Any) -> Any:
        return on_columns(flat(traced, "step"), x, now._replace(theta=theta), e)

    def forwards(carried: Any, _: None) -> Any:
        n, x, e = carried
        now = later(p, n)
        return (n + 1, f(x, p.theta, now), pushed(x, p.theta, now, e) if u else e), carried

    def backwards(carried: Any, point: Any) -> Any:
        (eps, nu, gradient), (n, x, e) = carried, point
        now = later(p, n)
        pull = vmap(jax.vjp(lambda y, theta: f(y, theta, now), x, p.theta)[1])
        nu, by_theta = pull(nu)
        if u:
            trace = jax.grad(lambda y, theta: (eps[:u] * pushed(y, theta, now, e)).sum(), (0, 1))
            omega, direct = trace(x, p.theta)
            nu, by_theta = nu.at[mu].add(omega), by_theta.at[mu].add(direct)
        if is_forced:
            by_x, direct = jax.jacrev(f, (0, 1))(x, p.theta, now, "observe")
            nu, by_theta = nu.at[: len(by_x)].add(by_x), by_theta.at[: len(by_x)].add(direct)
        return (pull(eps)[0], nu, gradient + by_theta), None

    carried = eps, nu, jnp.zeros((len(nu), len(p.theta)))
    if steps == 1:
        return backwards(carried, (0, x, e))[0]
    tape = lax.scan(forwards, (0, x, e), length=steps)[1]
    return lax.scan(backwards, carried, tape, reverse=True)[0]


def orbits(traced: Traced, room: int, steps: Any, x: Any, p: Point) -> tuple[Any, Any, Any]:
    """Up to `room` steps of pools, where x is (pools, orbits, m), and theta and the factors have a
    row for each pool.

    Returns x; the objectives as (room, pools, K), averaged over each pool; and as (pools, orbits,
    K), summed over the steps.
    """

    def on_all(function: Callable[..., Any]) -> Callable[..., Any]:
        return vmap(vmap(function, (0, None)), (0, Point(0, 0, None, None)))

    def one_step(n: Any, carried: Any) -> Any:
        state = on_all(traced.step)(carried[0], later(p, n))
        return state, carried[1].at[n].set(on_all(traced.observe)(state, later(p, n + 1)))

    state = vmap(vmap(traced.split))(x)
    history = jnp.zeros((room, *jax.eval_shape(on_all(traced.observe), state, p).shape))
    state, history = lax.fori_loop(0, steps, one_step, (state, history))
    return vmap(vmap(traced.join))(state), history.mean(axis=2), history.sum(axis=0)


def fingerprint(x: Any) -> tuple[Any, Any]:
    """That of `stepping/guard.py`, and whether x is finite."""
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    total = ((bits ^ (bits >> 31)) * (2 * jnp.arange(len(x), dtype=jnp.uint64) + 1)).sum()
    total = (total ^ (total >> 32)) * jnp.uint64(0x9E3779B97F4A7C15)
    return total >> 32, jnp.isfinite(x).all()
