"""Kolmogorov flow: weakly compressible Navier-Stokes on a staggered periodic grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import UsageError
from sparsefr.equations.system import Equations

Array = NDArray[np.float64]
_FIELDS = ("u", "v", "p")


class Kolmogorov(Equations):
    """2-D Navier-Stokes with body forcing, distributed, with M = 3 n^2.

    On the square of side 2 pi, with the pressure scaled by the speed of sound c:

    U_t = -div(U U) - c grad p + viscosity lap U + forcing (sin(wavenumber y), pinning sin(3 x))
    p_t = -c div U + viscosity lap p

    The means of u, v and p are conserved, so `project_tangents` keeps them out of the tangents.
    Without `pinning` a shift in x would be a second neutral direction. The state holds (u, v, p)
    for each cell, line by line in y, with u on a cell's left face and v on its lower one.
    """

    def __init__(
        self,
        n: int = 32,
        viscosity: float = 0.04,
        forcing: float = 1.0,
        wavenumber: int = 4,
        pinning: float = 0.25,
        sound_speed: float = 6.0,
        dt: float | None = None,
        comm: Any = None,
    ) -> None:
        whole = all(isinstance(number, int | np.integer) for number in (n, wavenumber))
        if not whole or wavenumber < 1 or n <= 2 * max(wavenumber, 3):
            raise UsageError(
                "n and wavenumber must be whole numbers, with n above 6 and twice the wavenumber, "
                f"not {n!r} and {wavenumber!r}."
            )
        if not (viscosity > 0 and sound_speed > 0):
            raise UsageError("viscosity and sound_speed must be positive.")
        self.n, self.h = int(n), 2 * np.pi / n
        h, c = self.h, float(sound_speed)

        def laplacian(q: Any) -> Any:
            return (q[-1, 0] + q[1, 0] + q[0, -1] + q[0, 1] - 4 * q) / h**2

        def rate(f: Any, given: Any) -> dict[str, Any]:
            u, v, p, nu = f["u"], f["v"], f["p"], given["viscosity"]
            # The fluxes of momentum, at a cell's centre and at its lower left corner.
            uu, vv = ((u + u[0, 1]) / 2) ** 2 + c * p, ((v + v[1, 0]) / 2) ** 2 + c * p
            uv = (u + u[-1, 0]) * (v + v[0, -1]) / 4
            on_u, on_v = (given["forcing"] * f[name] for name in ("push_u", "push_v"))
            return {
                "u": nu * laplacian(u) + on_u - (uu - uu[0, -1] + uv[1, 0] - uv) / h,
                "v": nu * laplacian(v) + on_v - (uv[0, 1] - uv + vv - vv[-1, 0]) / h,
                "p": nu * laplacian(p) - c / h * (u[0, 1] - u + v[1, 0] - v),
            }

        objectives = {
            "energy": lambda f, p: (f["u"] ** 2 + f["v"] ** 2) / 2,
            "dissipation": lambda f, p: -p["viscosity"] * sum(f[q] * laplacian(f[q]) for q in "uv"),
        }
        super().__init__(
            rate,
            dict.fromkeys(_FIELDS, 0.0),
            {"viscosity": viscosity, "forcing": forcing},
            objectives,
            dt=min(0.7 * h / (c + 3), 0.15 * h**2 / viscosity) if dt is None else dt,
            shape=(n, n),
            data={
                "push_u": lambda y, x: np.sin(wavenumber * h * (y + 0.5)),
                "push_v": lambda y, x: pinning * np.sin(3 * h * (x + 0.5)),
            },
            conserved=_FIELDS,
            comm=comm,
        )

    def initial_state(self, rng: np.random.Generator) -> Array:
        noise = rng.normal(0, 0.1, (self.segment_hints.rows or 0, 1))
        return self._neutral.project(noise[:, 0], noise)[:, 0]
