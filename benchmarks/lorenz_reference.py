"""True derivatives of Lorenz 63's mean z, by finite differences, in code that shares nothing with
the engine. Central differences at two steps are extrapolated to step zero: at 0.5 alone, the
curvature in sigma shifts the answer by as much as the engine's error bar."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

DT, BETA, ORBITS = 0.01, 8 / 3, 256
STEPS = {0.25: 300_000_000, 0.5: 40_000_000}  # on each orbit, by the step in the parameter


@numba.njit(inline="always")
def rates(x: float, y: float, z: float, sigma: float, rho: float) -> tuple[float, float, float]:
    return sigma * (y - x), x * (rho - z) - y, x * y - BETA * z


@numba.njit(nogil=True, fastmath=True)
def mean_z(
    X: np.ndarray, Y: np.ndarray, Z: np.ndarray, s: float, r: float, steps: int
) -> np.ndarray:
    total = np.zeros(ORBITS)
    for _ in range(steps):
        for i in range(ORBITS):
            x, y, z = X[i], Y[i], Z[i]
            a = rates(x, y, z, s, r)
            b = rates(x + DT / 2 * a[0], y + DT / 2 * a[1], z + DT / 2 * a[2], s, r)
            c = rates(x + DT / 2 * b[0], y + DT / 2 * b[1], z + DT / 2 * b[2], s, r)
            d = rates(x + DT * c[0], y + DT * c[1], z + DT * c[2], s, r)
            X[i] = x + DT / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            Y[i] = y + DT / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
            Z[i] = z + DT / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2])
            total[i] += Z[i]
    return total / steps


def averages(name: str, shift: float) -> np.ndarray:
    state = np.random.default_rng(0).uniform(1, 20, (3, ORBITS))
    sigma, rho = 10 + shift * (name == "sigma"), 28 + shift * (name == "rho")
    mean_z(*state, sigma, rho, 20_000)
    return mean_z(*state, sigma, rho, STEPS[abs(shift)])


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        for name in ("sigma", "rho"):
            z = list(pool.map(averages, [name] * 4, (0.25, -0.25, 0.5, -0.5)))
            near, far = (z[0] - z[1]) / 0.5, z[2] - z[3]
            for label, slopes in (("0.5", far), ("0.25", near), ("0", (4 * near - far) / 3)):
                error = slopes.std(ddof=1) / ORBITS**0.5
                print(f"z / {name} at step {label}: {slopes.mean():.5f} +- {error:.5f}", flush=True)
