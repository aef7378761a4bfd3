"""Systems that played no part in choosing any constant of sparsefr. Each has one parameter, p."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

TAU = 2 * np.pi
DYSTS = {  # flow: the parameter to vary
    "Halvorsen": "a",
    "BurkeShaw": "e",
    "Thomas": "a",
    "RayleighBenard": "r",
    "QiChen": "c",
    "Laser": "a",
    "VallisElNino": "b",
    "HyperPang": "c",
    "Dadras": "p",
}


@dataclass
class Case:
    kind: str
    rule: Callable[[Any, Any], dict[str, Any]]
    start: dict[str, Any]
    p: float
    objective: Callable[[Any], Any]
    dt: float | None = None
    noise: float = 0.0  # added to each field after each step
    half_range: float = 0.2  # of the brute force, as a share of p
    points: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        self.points = np.shape(next(iter(self.start.values())))


def circle(lift: Callable[[Any, Any], Any], p: float, objective: Callable[[Any], Any]) -> Case:
    return Case(
        "circle map",
        lambda f, q: {"x": lift(f["x"], q["p"]) % TAU},
        {"x": 1.0},
        p,
        lambda f: objective(f["x"]),
    )


def cat(f: Any, q: Any) -> dict[str, Any]:
    kick = q["p"] * np.sin(f["x"] + 0.5)
    return {"x": (2 * f["x"] + f["y"] + kick) % TAU, "y": (f["x"] + f["y"]) % TAU}


def ikeda(f: Any, q: Any) -> dict[str, Any]:
    x, y = f["x"], f["y"]
    turn = 0.4 - 6 / (1 + x**2 + y**2)
    return {
        "x": 1 + q["p"] * (x * np.cos(turn) - y * np.sin(turn)),
        "y": q["p"] * (x * np.sin(turn) + y * np.cos(turn)),
    }


def lattice(f: Any, q: Any) -> dict[str, Any]:
    fed = q["p"] * np.sin(f["x"])
    return {"x": 0.8 * fed + 0.1 * (fed[-1] + fed[1])}


def second(u: Any) -> Any:
    return u[-1] - 2 * u + u[1]


def ginzburg_landau(f: Any, q: Any) -> dict[str, Any]:
    a, b, c = f["a"], f["b"], q["p"]
    square = a**2 + b**2
    return {
        "a": a + second(a) - 2 * second(b) - square * (a + c * b),
        "b": b + second(b) + 2 * second(a) - square * (b - c * a),
    }


def damped_flame(f: Any, q: Any) -> dict[str, Any]:
    u = f["u"]
    advection = (u[1] + u + u[-1]) * (u[1] - u[-1]) / 6
    return {"u": -advection - q["p"] * second(u) - second(second(u)) - 0.01 * u}


def bratu(f: Any, q: Any) -> dict[str, Any]:
    return {"u": second(f["u"]) - f["u"] + q["p"] * np.exp(f["u"] + 0.1 * f["u"][1])}


def brusselator(f: Any, q: Any) -> dict[str, Any]:
    x, y = f["x"], f["y"]
    return {"x": 1 - (q["p"] + 1) * x + x**2 * y, "y": q["p"] * x - x**2 * y}


def from_dysts(name: str) -> Case:
    from dysts import flows

    flow = getattr(flows, name)()
    rhs, names = getattr(flow._rhs, "py_func", flow._rhs), [f"x{i}" for i in range(len(flow.ic))]

    def rule(f: Any, q: Any) -> dict[str, Any]:
        values = {**flow.params, DYSTS[name]: q["p"]}
        return dict(zip(names, rhs(*(f[n] for n in names), 0.0, **values), strict=True))

    start, p = dict(zip(names, flow.ic, strict=True)), float(flow.params[DYSTS[name]])
    return Case(
        "`dysts` flow", rule, start, p, lambda f: f["x2"] ** 2, flow.period / 100, half_range=0.06
    )


def cases() -> dict[str, Case]:
    wave, square = np.sin(np.arange(24.0) ** 2), lambda name: lambda f: f[name] ** 2
    return {
        "tripling": circle(lambda x, p: 3 * x + p * np.sin(2 * x + 1), 0.5, np.sin),
        "two harmonics": circle(
            lambda x, p: 2 * x + 1 + p * np.cos(x) + 0.1 * np.sin(2 * x), 0.4, np.cos
        ),
        "turned doubling": circle(lambda x, p: 2 * x + 0.6 * np.sin(x) + p, 1.0, np.sin),
        "kicked cat": Case(
            "map", cat, {"x": 1.0, "y": 2.0}, 0.4, lambda f: np.cos(f["x"] - f["y"])
        ),
        "Ikeda": Case("periodic window", ikeda, {"x": 0.1, "y": 0.1}, 0.85, square("x")),
        # Its average has a minimum at 5.95, and jumps at 5.2, so the brute force must stay close.
        "sine lattice": Case(
            "map lattice", lattice, {"x": wave}, 6.0, square("x"), half_range=0.01
        ),
        "Ginzburg-Landau": Case(
            "PDE", ginzburg_landau, {"a": wave, "b": wave[::-1]}, 2.0, square("a"), 0.1
        ),
        "damped flame front": Case(
            "PDE", damped_flame, {"u": np.r_[wave, wave**3]}, 1.2, square("u"), 0.1
        ),
        "Bratu, steady": Case(
            "PDE", bratu, {"u": 0 * wave[:4]}, 0.2, square("u"), 0.3, half_range=0.002
        ),
        "Brusselator cycle": Case(
            "flow, periodic", brusselator, {"x": 1.0, "y": 2.0}, 3.0, square("x"), 0.05
        ),
        "noisy double well": Case(
            "noisy",
            lambda f, q: {"x": f["x"] + 0.3 * (q["p"] * np.tanh(f["x"]) - f["x"])},
            {"x": 1.0},
            1.5,
            square("x"),
            noise=0.5,
        ),
        "noisy sine map": Case(
            "noisy",
            lambda f, q: {"x": q["p"] * np.sin(f["x"])},
            {"x": 1.0},
            2.8,
            square("x"),
            noise=0.3,
        ),
        **{name: from_dysts(name) for name in DYSTS},
    }
