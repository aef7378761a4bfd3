"""Lorenz's 1963 convection model."""

from typing import Any

from sparsefr.equations.system import Equations


def _rate(f: Any, p: Any) -> dict[str, Any]:
    x, y, z = f["x"], f["y"], f["z"]
    return {"x": p["sigma"] * (y - x), "y": x * (p["rho"] - z) - y, "z": x * y - p["beta"] * z}


class Lorenz63(Equations):
    """The Lorenz equations, stepped by RK4: the standard chaotic flow."""

    def __init__(
        self, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3, dt: float = 0.01
    ) -> None:
        start = {
            "x": lambda rng: rng.normal(1.0),
            "y": lambda rng: rng.normal(1.0),
            "z": lambda rng: rng.normal(20.0),
        }
        parameters = {"sigma": sigma, "rho": rho, "beta": beta}
        objectives = {"z": lambda f: f["z"]}
        super().__init__(_rate, start, parameters, objectives, dt, shape=())
