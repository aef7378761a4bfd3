"""The Kuramoto-Sivashinsky equation with advection, between walls."""

from typing import Any

import numpy as np

from sparsefr import UsageError
from sparsefr.equations.system import Equations


class Kuramoto(Equations):
    """The Kuramoto-Sivashinsky equation: a distributed PDE that is not hyperbolic.

    u_t = -(c u + u^2 / 2)_x - u_xx - u_xxxx, with u = u_x = 0 at both ends, by central differences
    on n interior points. The time step is 0.1, or less where a finer grid needs it.
    """

    def __init__(
        self, n: int = 127, length: float = 128.0, c: float = 0.5, comm: Any = None
    ) -> None:
        if not isinstance(n, int | np.integer) or n < 3 or not length > 0:
            raise UsageError(
                f"n must be a whole number above 2 and length positive, not {n!r} and {length!r}."
            )
        self.n, self.h = int(n), length / (n + 1)
        h, share = self.h, n / (n + 1)  # the walls count as one more point, where u = 0

        def rate(f: Any, p: Any) -> dict[str, Any]:
            u = f["u"]
            flux = (p["c"] + u / 2) * u
            near, far = 4 / h**4 - 1 / h**2, -1 / h**4
            diffusion = near * (u[-1] + u[1]) + far * (u[-2] + u[2]) + (2 / h**2 - 6 / h**4) * u
            return {"u": (flux[-1] - flux[1]) / (2 * h) + diffusion}

        super().__init__(
            rate,
            {"u": lambda rng, i: rng.uniform(-0.5, 0.5, len(i))},
            {"c": c},
            {"u": lambda f: share * f["u"], "u2": lambda f: share * f["u"] ** 2},
            dt=min(0.1, 0.125 * h**4),
            shape=(n,),
            boundaries={"value": 0, "slope": 0},
            comm=comm,
        )
