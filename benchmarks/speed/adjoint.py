"""The adjoint: against the number of parameters, and against the tangent at a million unknowns."""

from typing import Any

import numpy as np
from large import BLOCK_BYTES
from measuring import interleaved, row
from users import HERE, job

import sparsefr

SETTINGS = ["--unstable-dim=32", "--segment-steps=10", "--spinup=10", "--json"]


def make_heated(count: int, n: int = 317) -> sparsefr.System:
    """Eight rotors on 100,489 cells, whose heating is a field or a sum of `count` shapes."""

    def rule(f: Any, p: Any) -> dict[str, Any]:
        theta, T, mask = f["theta"], f["T"], f["mask"]
        heating = (
            p["q"] if count > 10 else sum(p[f"q{i}"] * f["y"] ** (i % 2) for i in range(count))
        )
        around = T[-1, 0] + T[1, 0] + T[0, -1] + T[0, 1]
        return {
            "theta": mask * ((2 * theta + 0.2 * (1 + T) * np.sin(theta)) % (2 * np.pi)),
            "T": 0.3 * T + 0.05 * around - 0.05 * T**3 + heating + 0.3 * mask * np.cos(theta),
        }

    parameters = (
        {"q": np.full((n, n), 0.1)} if count > 10 else {f"q{i}": 0.01 for i in range(count)}
    )
    data = {"mask": lambda i, j: (i == j) & (i % 40 == 0), "y": lambda i, j: i / n}
    start = {"theta": lambda rng, i, j: 2 + np.sin(i + j * j), "T": 0.2}
    objectives = {"T2": lambda f: f["T"] ** 2}
    return sparsefr.adapters.from_equations(
        rule, start, parameters, objectives, shape=(n, n), data=data
    )


def many_parameters() -> None:
    def cost(count: int) -> float:
        settings = {"unstable_dim": 8, "segment_steps": 10, "segments": 24, "spinup": 10}
        result = sparsefr.linear_response(
            make_heated(count), mode="adjoint", method="covariance", **settings
        )
        return result.timing["seconds_per_step"]

    few, many = interleaved(lambda: cost(10), lambda: cost(100_000))
    row(
        "the adjoint, 100,000 parameters against 10",
        "1.3 times",
        f"{many / few:.2f} times",
        many <= 1.3 * few,
    )


def large_adjoint() -> None:
    """Over one whole leg of 64 segments, with its margins."""
    system = f"{HERE}:make_spots"
    small = ("--mode=adjoint", "--method=covariance", "--segments=6", "--set", "n=16")
    idle = [job(system, *SETTINGS, *small)[1] for _ in range(2)][-1]
    for part, method, target, most in (
        ("whole response", "covariance", 4, 12),
        ("shadowing part", "shadowing", 1.5, 7),
    ):
        tangent = job(system, *SETTINGS, "--method=covariance", "--segments=5")[0]
        timing, peak = job(
            system, *SETTINGS, "--mode=adjoint", f"--method={method}", "--segments=64"
        )
        ratio = timing["seconds_per_step"] / tangent["seconds_per_step"]
        blocks = (peak - idle) / BLOCK_BYTES
        row(
            f"the adjoint of `spots`, {part}",
            f"{target} steps of the tangent, {most} blocks",
            f"{ratio:.2f} steps, in {blocks:.1f} blocks",
            ratio <= target and blocks <= most,
        )
