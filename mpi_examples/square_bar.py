"""A square bar in a channel, with a blockage of 1/8: a masked obstacle and an open outlet.

    python square_bar.py [cells across the bar]

It prints the Strouhal number and the drag coefficient at Re = 100, by the centreline speed.
`sparsefr run square_bar.py:bar` gives their derivatives by Re.
"""

import sys

import numpy as np

from sparsefr.adapters import from_equations

UPSTREAM, LENGTH, WIDTH = 12, 28, 8  # in sides of the bar


def bar(n: int = 8, Re: float = 100.0, comm=None):
    h = 1 / n

    def fluid(i, j):
        x, y = (i + 0.5) * h - UPSTREAM, (j + 0.5) * h - WIDTH / 2
        return 1.0 * ((abs(x - 0.5) > 0.5) | (abs(y) > 0.5))

    def inflow(j):
        return 1 - (2 * (j + 0.5) * h / WIDTH - 1) ** 2

    def forces(f, p):
        """On the faces of a staggered grid, as if the bar were not there."""
        u, v, solid = f["u"], f["v"], 1 - f["fluid"]
        uu, vv = (u + u[1, 0]) ** 2 / 4 + f["p"], (v + v[0, 1]) ** 2 / 4 + f["p"]
        uv = (u + u[0, -1]) * (v + v[-1, 0]) / 4
        # The bar's side is half a cell from the velocity beside it, which doubles that stress.
        in_u, in_v = solid * solid[-1, 0], solid * solid[0, -1]
        lap_u = u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - (4 + in_u[0, 1] + in_u[0, -1]) * u
        lap_v = v[1, 0] + v[-1, 0] + v[0, 1] + v[0, -1] - (4 + in_v[1, 0] + in_v[-1, 0]) * v
        return (
            lap_u / (p["Re"] * h**2) - (uu - uu[-1, 0] + uv[0, 1] - uv) / h,
            lap_v / (p["Re"] * h**2) - (uv[1, 0] - uv + vv - vv[0, -1]) / h,
            (in_u[0, 1] + in_u[0, -1]) * u / (p["Re"] * h**2),
        )

    def rate(f, p):
        on_u, on_v, _ = forces(f, p)
        m = f["fluid"]
        return {"u": m * m[-1, 0] * on_u, "v": m * m[0, -1] * on_v}

    def drag(f, p):
        """The force that the mask takes from the fluid."""
        on_u, _, doubled = forces(f, p)
        is_open = f["fluid"] * f["fluid"][-1, 0]
        return 2 * np.sum((1 - is_open) * on_u + is_open * doubled) * h**2

    def across(rng, i, j):
        """A kick behind the bar, to start the shedding."""
        return 0.3 * (abs(i * h - UPSTREAM - 2.5) < 1) * (abs(j * h - WIDTH / 2) < 1)

    along = {
        "low": {
            "u": {"value": inflow(np.arange(WIDTH * n)), "at": 0},
            "v": {"value": 0, "at": 0.5},
        },
        "high": {"u": {"slope": 0}, "v": {"slope": 0}},
    }
    banks = {
        "low": {"u": {"value": 0, "at": 0.5}, "v": {"value": 0, "at": 0}},
        "high": {"u": {"value": 0, "at": 0.5}, "v": {"value": 0}},
    }
    return from_equations(
        rate,
        {"u": lambda rng, i, j: inflow(j) * fluid(i, j) * fluid(i - 1, j), "v": across},
        {"Re": Re},
        {"Cd": drag, "wake": lambda f: f["v"].at[(UPSTREAM + 3) * n, WIDTH * n // 2]},
        dt=0.8 * h,
        shape=(LENGTH * n, WIDTH * n),
        boundaries=[along, banks],
        data={"fluid": fluid},
        constraints=lambda f, p: {"p": f["u"][1, 0] - f["u"] + f["v"][0, 1] - f["v"]},
        comm=comm,
    )


def shedding(system, time: float = 160.0) -> tuple[float, float]:
    """The Strouhal number and the drag, over the whole periods in the later half of a plain run."""
    x, history = system.initial_state(np.random.default_rng(0)), []
    for _ in range(round(time / system.dt)):
        history.append(system.observe(x := system.step(x)))
    drag, wake = np.transpose(history[len(history) // 2 :])
    rising = np.flatnonzero((wake[:-1] < 0) & (wake[1:] >= 0))
    crossings = rising + wake[rising] / (wake[rising] - wake[rising + 1])
    return 1 / (np.diff(crossings).mean() * system.dt), drag[rising[0] : rising[-1]].mean()


if __name__ == "__main__":
    print("St = {:.4f}, Cd = {:.3f}".format(*shedding(bar(*map(int, sys.argv[1:])))))
