"""Kuramoto-Sivashinsky stepped by exponax, through `from_jax`, against finite differences.

    python exponax_ks.py

On a periodic domain the mean is conserved and every shift is a solution too. Both are neutral
directions: `project` removes the first, and a weak fixed forcing breaks the second.
"""

import exponax
import jax.numpy as jnp
import numpy as np

import sparsefr

LENGTH, POINTS, DT = 36.0, 48, 0.25
PINNING = 0.03 * np.sin(6 * np.pi * np.arange(POINTS) / POINTS)


def step(u: jnp.ndarray, p: dict[str, float]) -> jnp.ndarray:
    stepper = exponax.stepper.KuramotoSivashinskyConservative(
        1, LENGTH, POINTS, DT, second_order_scale=p["instability"], dealiasing_fraction=1.0
    )
    return stepper(u) + DT * PINNING


def start(rng: np.random.Generator) -> np.ndarray:
    u = rng.normal(0, 0.3, (1, POINTS))
    return u - u.mean()


def system(instability: float = 1.0) -> sparsefr.System:
    return sparsefr.adapters.from_jax(
        step,
        start,
        {"instability": instability},
        {"u2": lambda u: jnp.mean(u**2)},
        dt=DT,
        project=lambda x, e: e - e.mean(axis=0),
    )


if __name__ == "__main__":
    ks = system()
    print(sparsefr.linear_response(ks, segments=1000), end="\n\n")
    print(sparsefr.sweep(ks, "instability", np.linspace(0.95, 1.05, 5), steps=400_000, tangents=0))
