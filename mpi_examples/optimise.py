"""Even out the temperature of a chaotically heated ring, by tuning the cooling at its 128 cells.

    python optimise.py

Each adjoint run gives the whole gradient, and SciPy's L-BFGS-B takes the steps. The gradient is
noisy, so the optimiser gets a fixed number of them. Long runs on another seed then judge the
result.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

import sparsefr

CELLS, TARGET, USUAL = 128, 0.5, 0.3


def rule(f: Any, p: Any) -> dict[str, Any]:
    """Four burners turn chaotically, and the faster the hotter they are."""
    angle, T, burner = f["angle"], f["T"], f["burner"]
    heat = 0.15 + f["sun"] + 0.3 * burner * np.cos(angle)
    return {
        "angle": burner * ((2 * angle + 0.3 * (1 + T) * np.sin(angle)) % (2 * np.pi)),
        "T": T + 0.1 * (T[-1] - 2 * T + T[1]) + heat - p["cooling"] * T,
    }


def cost(f: Any, p: Any) -> Any:
    return (f["T"] - TARGET) ** 2 + 0.1 * (p["cooling"] - USUAL) ** 2


def ring(cooling: np.ndarray) -> sparsefr.System:
    return sparsefr.adapters.from_equations(
        rule,
        {"angle": lambda rng, i: rng.uniform(0, 6, len(i)), "T": TARGET},
        {"cooling": cooling},
        {"cost": cost},
        data={
            "burner": lambda i: i % 32 == 0,
            "sun": lambda i: 0.07 * np.sin(6 * np.pi * i / CELLS),
        },
    )


def cost_and_gradient(cooling: np.ndarray) -> tuple[float, np.ndarray]:
    result = sparsefr.linear_response(
        ring(cooling), mode="adjoint", method="covariance", segments=300
    )
    print(f"cost {result.mean['cost']}, {result.verdict}")
    return result.mean["cost"].value, result.derivative["cost", "cooling"].value


if __name__ == "__main__":
    start = np.full(CELLS, USUAL)
    limits = {"bounds": [(0.1, 0.6)] * CELLS, "options": {"maxfun": 4}}
    best = minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", **limits).x
    for name, cooling in (("Before", start), ("After", best)):
        check = sparsefr.linear_response(ring(cooling), method="shadowing", segments=2000, seed=1)
        print(f"{name}, by a long independent run: {check.mean['cost']}")
