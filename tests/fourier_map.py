"""A circle map with many parameters, and its exact gradient from the transfer operator."""

import numpy as np

import sparsefr

MODES = np.arange(1, 26)


def harmonics(x, xp=np):
    """50 of them, scaled so that each has a slope of at most 1."""
    angles = x[..., None] * MODES
    return xp.concatenate([xp.sin(angles) / MODES, xp.cos(angles) / MODES], axis=-1)


def objective(x, xp=np):
    return xp.exp(xp.cos(x)) * xp.sin(2 * x + 1) + 1 / (1.2 + xp.cos(3 * x))


COEFFICIENTS = 0.25 * np.cos(np.arange(50.0) ** 2) / np.tile(MODES, 2) ** 1.5


def system(coefficients=COEFFICIENTS):
    import jax.numpy as jnp

    def step(x, p):
        return (2 * x + harmonics(x, jnp) @ p["c"]) % (2 * np.pi)

    objectives = {"J": lambda x: objective(x[0], jnp)}
    return sparsefr.adapters.from_jax(
        step, lambda rng: rng.uniform(0, 6, 1), {"c": coefficients}, objectives
    )


def exact_gradient(coefficients=COEFFICIENTS):
    """Differentiate rho = L rho, the equation for the density's Fourier coefficients."""
    x, k = 2 * np.pi * np.arange(2048) / 2048, np.arange(-200, 201)
    waves = np.exp(1j * np.outer(x, k))
    arrivals = np.exp(-1j * np.outer(k, 2 * x + harmonics(x) @ coefficients)) / len(x)
    fixed = np.eye(len(k)) - arrivals @ waves
    fixed[k == 0] = k == 0
    density = waves @ np.linalg.solve(fixed, k == 0)
    changes = np.linalg.solve(
        fixed, -1j * k[:, None] * (arrivals @ (density[:, None] * harmonics(x)))
    )
    return (objective(x) @ waves @ changes).real / len(x)
