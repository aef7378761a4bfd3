"""Brute force for `kolmogorov` and the exponax example: central differences of long averages, over
two ranges. It uses each system's step and objectives, and none of sparsefr's estimators."""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sparsefr import Estimate
from sparsefr.parallel.group import Group
from sparsefr.stepping.stepper import Stepper
from sparsefr.systems.kolmogorov import Kolmogorov

sys.path.append(str(Path(__file__).parents[1] / "mpi_examples"))


def slopes(name: str, means: Callable[[float], np.ndarray], at: float, ranges: list[float]) -> None:
    """`means` gives independent averages at a value, a row each, with a column for each
    objective."""
    for h in ranges:
        samples = (means(at + h) - means(at - h)) / (2 * h)
        errors = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
        print(
            f"{name} +- {h}:", *map(Estimate, samples.mean(axis=0), errors), sep="   ", flush=True
        )


def kolmogorov() -> None:
    system = Kolmogorov()
    for name, at in dict(system.parameters).items():

        def means(value: float, name: str = name, at: float = at) -> np.ndarray:
            system.parameters[name] = value
            stepper, rows = Stepper(system, Group()), []
            segment = stepper.segment(stepper.origin.copy(), 10_000)
            for _ in range(26):
                system.advance_segment(segment)
                rows.append(segment.objectives.mean(axis=0))
            system.parameters[name] = at
            return np.array(rows[1:])

        slopes(name, means, at, [0.2 * at, 0.1 * at])


def exponax() -> None:
    import exponax_ks as ks
    import jax

    @jax.jit
    @jax.vmap
    def average(u: jax.Array, damping: jax.Array) -> jax.Array:
        def one_step(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return ks.step(u, {"damping": damping}), (u**2).mean()

        return jax.lax.scan(one_step, u, length=42_000)[1][2000:].mean(keepdims=True)

    rng = np.random.default_rng(0)

    def means(value: float) -> np.ndarray:
        return np.array(average(np.array([ks.start(rng) for _ in range(48)]), np.full(48, value)))

    slopes("damping", means, 0.005, [0.004, 0.002])


if __name__ == "__main__":
    exponax()
    kolmogorov()
