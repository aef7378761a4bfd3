"""Rules against manufactured solutions: a source is added that makes a chosen function exact."""

import numpy as np
import pytest
import sympy

from sparsefr.adapters import from_equations
from sparsefr.device.choosing import default_device, load_jax, stepper_on
from sparsefr.parallel.group import Group

load_jax("This test")  # in double precision
X, Y, T = sympy.symbols("x y t")
END = 0.4


def numeric(formula):
    return sympy.lambdify((X, Y, T), formula, "numpy")


def state_at_the_end(system, device=None):
    stepper = stepper_on(device, system, Group(), 0, 0)
    stepper.advance(segment := stepper.segment(stepper.origin.copy(), round(END / system.dt)), 0)
    return system.as_shown(segment.x)[:-1]


def heat(seed):
    """Heat in a medium whose conductivity varies, between moving walls on a stretched axis."""
    rng = np.random.default_rng(seed)
    a, b, phase, stretch = (
        rng.uniform(1, 2),
        rng.uniform(2, 4),
        rng.uniform(0, 6),
        rng.uniform(0, 1),
    )
    kinds = [("value", 1), ("value", 0.5), ("value", 0), ("slope", 0.5), ("slope", 0)]
    low, high = kinds[seed % 5], kinds[rng.integers(5)]
    is_stiff, is_solved = seed % 2 == 1, seed % 3 == 2
    exact = sympy.sin(a * X + b * T + phase) * (2 + sympy.cos(Y))
    k = (1 + X**2) / 20
    source = numeric(exact.diff(T) - (k * exact.diff(X)).diff(X) - exact.diff(Y, 2) / 20)
    value, gradient = numeric(exact), numeric(exact.diff(X))

    def make(n, dt):
        def x(i, j=0):
            s = (i + low[1]) / (n - 1 + low[1] + high[1])
            return s + 0.1 * stretch * np.sin(2 * np.pi * s)

        def y(i, j):
            return 2 * np.pi * j / n

        def wall(kind, at, i):
            if kind == "value":
                return {"value": lambda f, p: p["A"] * value(f["x"], f["y"], f["t"]), "at": at}
            spacing = x(i + 0.5) - x(i - 0.5)
            return {"slope": lambda f: spacing * gradient(f["x"], f["y"], f["t"]), "at": at}

        def spread(f, p):
            u, place = f["u"], f["x"]
            flux = (f["k"] + f["k"][1, 0]) / 2 * (u[1, 0] - u) / (place[1, 0] - place)
            across = (u[0, 1] - 2 * u + u[0, -1]) * (n / 2 / np.pi) ** 2 / 20
            return {"u": 2 * (flux - flux[-1, 0]) / (place[1, 0] - place[-1, 0]) + across}

        def rate(f, p):
            heating = f["s"] if is_solved else source(f["x"], f["y"], f["t"])
            return {"u": heating + (0 if is_stiff else spread(f, p)["u"])}

        sides = {"low": wall(*low, -low[1]), "high": wall(*high, n - 1 + high[1])}
        system = from_equations(
            rate,
            {"u": lambda rng, i, j: value(x(i), y(i, j), 0)},
            {"A": 1.0},
            {"u": lambda f: f["u"]},
            dt,
            shape=(n, n),
            boundaries=[{end: {"u": own} for end, own in sides.items()}, "periodic"],
            data={"x": x, "y": y, "k": lambda i, j: numeric(k)(x(i), 0, 0)},
            stiff=spread if is_stiff else None,
            constraints=(lambda f, p: {"s": f["s"] - source(f["x"], f["y"], f["t"])})
            if is_solved
            else None,
        )
        i, j = np.ogrid[:n, :n]
        return system, value(x(i), y(i, j), END).ravel()

    return make, 3 if is_stiff else 4


def flow(seed):
    """Navier-Stokes between walls that slide, blow and suck, with or without a fixed flow rate."""
    rng = np.random.default_rng(seed)
    a, b, phase = rng.uniform(1, 2), rng.uniform(2, 4), rng.uniform(0, 6)
    has_flow_rate, is_stiff, nu = seed % 2 == 1, seed % 4 >= 2, 0.02
    psi = sympy.sin(X + b * T) * sympy.cos(a * Y + phase) / 3 + Y**2 * sympy.cos(b * T) / 2
    U, V, P = psi.diff(Y), -psi.diff(X), sympy.cos(X - T) * Y**2
    forces = [
        numeric(
            q.diff(T)
            + U * q.diff(X)
            + V * q.diff(Y)
            + P.diff(z)
            - nu * sum(q.diff(w, 2) for w in (X, Y))
        )
        for q, z in ((U, X), (V, Y))
    ]
    psi, U = numeric(psi), numeric(U)

    def make(n, dt):
        dx, dy = 2 * np.pi / n, 1 / n

        def u_of(x, y, t):  # from the stream function at the corners, so nothing diverges
            return (psi(x, y + dy, t) - psi(x, y, t)) / dy

        def v_of(x, y, t):
            return (psi(x, y, t) - psi(x + dx, y, t)) / dx

        def viscous(f, p):
            return {
                name: p["nu"]
                * ((q[1, 0] + q[-1, 0] - 2 * q) / dx**2 + (q[0, 1] + q[0, -1] - 2 * q) / dy**2)
                for name, q in (("u", f["u"]), ("v", f["v"]))
            }

        def rate(f, p):
            u, v, x, y, t = (f[name] for name in "uvxyt")
            uu, vv = (u + u[1, 0]) ** 2 / 4 + f["p"], (v + v[0, 1]) ** 2 / 4 + f["p"]
            uv = (u + u[0, -1]) * (v + v[-1, 0]) / 4
            spread = dict.fromkeys("uv", 0) if is_stiff else viscous(f, p)
            push = forces[0](x, y + dy / 2, t) + (f["G"] - 1 if has_flow_rate else 0)
            return {
                "u": spread["u"] + push - (uu - uu[-1, 0]) / dx - (uv[0, 1] - uv) / dy,
                "v": spread["v"]
                + forces[1](x + dx / 2, y, t)
                - (uv[1, 0] - uv) / dx
                - (vv - vv[0, -1]) / dy,
            }

        def constraints(f, p):
            held = {"p": (f["u"][1, 0] - f["u"]) / dx + (f["v"][0, 1] - f["v"]) / dy}
            return held | ({"G": np.mean(f["u"]) - np.cos(b * f["t"]) / 2} if has_flow_rate else {})

        def wall(end):
            return {
                "u": {"value": lambda f: U(f["x"], end, f["t"]), "at": 0.5},
                "v": {"value": lambda f: v_of(f["x"], f["y"], f["t"]), "at": end},
            }

        i, j = np.ogrid[:n, :n]
        system = from_equations(
            rate,
            {"u": u_of(i * dx, j * dy, 0), "v": v_of(i * dx, j * dy, 0)},
            {"nu": nu},
            {"u": lambda f: f["u"]},
            dt,
            boundaries=["periodic", {"low": wall(0), "high": wall(1)}],
            data={"x": i * dx, "y": j * dy},
            constraints=constraints,
            stiff=viscous if is_stiff else None,
        )
        return system, np.stack([f(i * dx, j * dy, END) for f in (u_of, v_of)], axis=-1).ravel()

    return make, 3 if is_stiff else 4


@pytest.mark.parametrize(
    ("problem", "seed"), [(heat, n) for n in range(5)] + [(flow, n) for n in range(4)]
)
def test_a_drawn_problem_has_the_documented_orders_on_both_back_ends(problem, seed):
    make, order_in_time = problem(seed)

    def distance(a, b):
        return np.sqrt(np.mean((a - b) ** 2))

    coarse, fine = (
        distance(state_at_the_end(s), exact) for s, exact in (make(n, 0.002) for n in (16, 32))
    )
    assert fine < 0.01
    assert np.log2(coarse / fine) > 1.75
    long, short, shortest = (state_at_the_end(make(8, dt)[0]) for dt in (0.02, 0.01, 0.00125))
    assert np.log2(distance(long, shortest) / distance(short, shortest)) > order_in_time - 0.3
    assert distance(state_at_the_end(make(8, 0.02)[0], default_device()), long) < 1e-11
