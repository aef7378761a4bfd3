"""Two-dimensional turbulence on 32 x 32 points, with a Poisson solve in each stage."""

from typing import Any

import numpy as np

import sparsefr

N, H = 32, 2 * np.pi / 32


def laplacian(q: Any) -> Any:
    return (q[1, 0] + q[-1, 0] + q[0, 1] + q[0, -1] - 4 * q) / H**2


def d(q: Any, axis: int) -> Any:
    return (q[0, 1] - q[0, -1] if axis else q[1, 0] - q[-1, 0]) / (2 * H)


def rate(f: Any, p: Any) -> dict[str, Any]:
    """The mean of three forms of the advection keeps energy and enstrophy (Arakawa, 1966)."""
    w, psi = f["w"], f["psi"]
    forms = [
        d(psi, 0) * d(w, 1) - d(psi, 1) * d(w, 0),
        d(psi * d(w, 1), 0) - d(psi * d(w, 0), 1),
        d(w * d(psi, 0), 1) - d(w * d(psi, 1), 0),
    ]
    return {"w": sum(forms) / 3 + 0.015 * laplacian(w) - p["drag"] * w + f["stirring"]}


def vortices() -> sparsefr.System:
    start = np.random.default_rng(0).normal(size=(N, N))
    return sparsefr.adapters.from_equations(
        rate,
        {"w": start - start.mean()},
        {"drag": 0.2},
        {"energy": lambda f: f["w"] * f["psi"] / 2},
        dt=0.05,
        data={"stirring": 4 * np.cos(4 * H * np.indices((N, N))[1])},
        constraints=lambda f, p: {"psi": laplacian(f["psi"]) + f["w"]},
    )
