"""Kuramoto-Sivashinsky stepped by exponax, through `from_jax`.

    python exponax_ks.py

The parameter is a linear damping. The system is not hyperbolic, so the run turns to differences,
whose orbits JAX advances together. To see how far off the tangent would be, its two neutral
directions are removed: a weak fixed forcing pins the pattern in place, and `project` keeps the
mean.
"""

import exponax
import jax
import jax.numpy as jnp
import numpy as np

import sparsefr

jax.config.update("jax_enable_x64", True)  # before the stepper makes its arrays

LENGTH, POINTS, DT = 60.0, 64, 0.5
STEPPER = exponax.stepper.KuramotoSivashinskyConservative(1, LENGTH, POINTS, DT)
PINNING = 0.01 * np.sin(4 * np.pi * np.arange(POINTS) / POINTS)


def step(u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return jnp.exp(-DT * p["damping"]) * STEPPER(u) + DT * PINNING


def start(rng: np.random.Generator) -> np.ndarray:
    u = rng.normal(0, 0.3, (1, POINTS))
    return u - u.mean()


def system(damping: float = 0.005) -> sparsefr.System:
    return sparsefr.adapters.from_jax(
        step,
        start,
        {"damping": damping},
        {"u2": lambda u: jnp.mean(u**2)},
        dt=DT,
        project=lambda x, e: e - e.mean(axis=0),
    )


if __name__ == "__main__":
    print(sparsefr.linear_response(system()))
