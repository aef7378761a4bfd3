"""Turbulent systems with a field as a parameter, and their gradients by brute force."""

from pathlib import Path

import numpy as np

from sparsefr import Estimate
from sparsefr.adapters import from_equations


def brute_force(name):
    """From plain runs along the rows of a Hadamard matrix, as docs/validation.md describes."""
    with np.load(Path(__file__).parent / "data/gradients" / f"{name}.npz") as stored:
        return Estimate(stored["truth"], np.broadcast_to(stored["error"], stored["truth"].shape))


def distance(value, truth):
    """Over the norm of the truth, with the noise of its brute force taken off both."""
    noise = np.sum(truth.error**2)
    squared = max(np.sum((value - truth.value) ** 2) - noise, 0.0)
    return np.sqrt(squared / (np.sum(truth.value**2) - noise))


def covered(found, truth):
    """For each entry of over a fifth of the largest, whether it is within two errors."""
    matters = np.abs(truth.value) > np.abs(truth.value).max() / 5
    return (np.abs(found.value - truth.value) < 2 * np.hypot(found.error, truth.error))[matters]


def lorenz96(f, p):
    x = f["x"]
    return {"x": (x[1] - x[-2]) * x[-1] - x + p["F"]}


def weather(n=256, comm=None):
    """The energy near one place on a ring of Lorenz 96, by the forcing everywhere."""
    bump = np.exp(-((np.arange(n) - 128.0) ** 2) / 8)
    return from_equations(
        lorenz96,
        {"x": lambda rng, i: rng.normal(5, 1, len(i))},
        {"F": lambda i: 9 + 1.5 * np.sin(2 * np.pi * i / 32)},
        {"J": lambda f: f["bump"] * f["x"] ** 2},
        dt=0.04,
        shape=(n,),
        data={"bump": bump / bump.mean()},
        comm=comm,
    )


def flame():
    """The energy of a Kuramoto-Sivashinsky front between walls, by a source that is zero."""

    def rate(f, p):
        u = f["u"]
        flux, diffusion = (0.8 + u / 2) * u, 3 * (u[1] + u[-1]) - u[2] - u[-2] - 4 * u
        return {"u": (flux[-1] - flux[1]) / 2 + diffusion + p["s"]}

    return from_equations(
        rate,
        {"u": lambda rng, i: rng.uniform(-0.5, 0.5, len(i))},
        {"s": np.zeros(127)},
        {"J": lambda f: f["u"] ** 2},
        dt=0.1,
        shape=(127,),
        boundaries={"value": 0, "slope": 0},
    )


def eddies(n=32):
    """Two-dimensional turbulence: the energy and the speed in a patch, by the body force."""
    h = 2 * np.pi / n
    x, y = np.indices((n, n)) * h
    patch = np.exp(-2 * ((x - np.pi) ** 2 + (y - np.pi) ** 2))

    def laplacian(q):
        return (q[1, 0] + q[-1, 0] + q[0, 1] + q[0, -1] - 4 * q) / h**2

    def velocity(f):
        return (f["psi"][0, 1] - f["psi"]) / h, (f["psi"] - f["psi"][1, 0]) / h

    def rate(f, p):
        dx, dy = (lambda q: q[1, 0] - q[-1, 0]), (lambda q: q[0, 1] - q[0, -1])
        w, s, (u, v) = f["w"], f["psi"], velocity(f)
        arakawa = dx(s) * dy(w) - dy(s) * dx(w) + dx(s * dy(w) - w * dy(s))
        arakawa += dy(w * dx(s) - s * dx(w))
        fx, fy = p["push"] - 0.2 * u, -0.2 * v
        curl = (fy - fy[-1, 0] - fx + fx[0, -1]) / h
        return {"w": arakawa / (12 * h**2) + 0.015 * laplacian(w) + curl}

    start = np.random.default_rng(0).normal(size=(n, n))
    objectives = {
        "patch": lambda f: f["patch"] * sum(part**2 for part in velocity(f)) / 2,
        "jet": lambda f: f["patch"] * velocity(f)[0],
    }
    return from_equations(
        rate,
        {"w": start - start.mean()},
        {"push": np.sin(4 * y)},
        objectives,
        dt=0.05,
        data={"patch": patch / patch.mean()},
        constraints=lambda f, p: {"psi": laplacian(f["psi"]) + f["w"]},
        conserved=["w"],
    )


def waves(n=128):
    """Defect turbulence in the Ginzburg-Landau equation, with a drift: the slope's energy in one
    part of a ring, by the growth rate everywhere."""
    window = np.exp(-(((np.arange(n) - n / 2) / 8) ** 2))

    def rate(f, p):
        a, b = f["a"], f["b"]
        (da, db), size = (q[1] - 2 * q + q[-1] for q in (a, b)), a * a + b * b
        return {
            "a": p["growth"] * a + da - 2 * db - size * (a + 1.5 * b) - (a[1] - a[-1]) / 4,
            "b": p["growth"] * b + db + 2 * da - size * (b - 1.5 * a) - (b[1] - b[-1]) / 4,
        }

    return from_equations(
        rate,
        {name: lambda rng, i: rng.normal(0, 0.3, len(i)) for name in "ab"},
        {"growth": 1 + 0.2 * np.cos(2 * np.pi * np.arange(n) / n)},
        {"J": lambda f: f["window"] * sum((f[q][1] - f[q]) ** 2 for q in "ab")},
        dt=0.1,
        data={"window": window / window.mean()},
    )


def film(shape=(16, 16)):
    """A two-dimensional Kuramoto-Sivashinsky film between two walls: its
    roughness next to one wall, by a source everywhere."""
    window = np.exp(-(np.indices(shape)[0] ** 2) / 4 - (np.indices(shape)[1] - 8) ** 2 / 16)

    def laplacian(q):
        return (q[1, 0] + q[-1, 0] + q[0, 1] + q[0, -1] - 4 * q) / 1.2**2

    def steepness(q):
        """With the slope to each side, which keeps a coarse grid stable."""
        along = [(q[1, 0] - q, q - q[-1, 0]), (q[0, 1] - q, q - q[0, -1])]
        return sum(a * a + a * b + b * b for a, b in along) / (3 * 1.2**2)

    def rate(f, p):
        h = f["h"]
        return {"h": p["source"] - laplacian(h + laplacian(h)) - steepness(h) / 2 - 0.04 * h}

    return from_equations(
        rate,
        {"h": lambda rng, i, j: rng.normal(0, 0.1, np.broadcast(i, j).shape)},
        {"source": np.zeros(shape)},
        {"J": lambda f: f["window"] * steepness(f["h"])},
        dt=0.05,
        shape=shape,
        boundaries=[{"slope": 0}, "periodic"],
        data={"window": window / window.mean()},
    )


def resonator(n=128):
    """Light in a Kerr resonator between two mirrors, by the Lugiato-Lefever equation: its power
    near one of them, by the pump everywhere."""
    window = np.exp(-(((np.arange(n) - 10) / 6) ** 2))

    def rate(f, p):
        a, b = f["a"], f["b"]
        (da, db), turn = (4 * (q[1] - 2 * q + q[-1]) for q in (a, b)), a * a + b * b - 3
        return {"a": p["pump"] - a - turn * b - db, "b": -b + turn * a + da}

    return from_equations(
        rate,
        {name: lambda rng, i: rng.uniform(0.1, 0.9, len(i)) for name in "ab"},
        {"pump": np.full(n, 5.0)},
        {"J": lambda f: f["window"] * (f["a"] ** 2 + f["b"] ** 2)},
        dt=0.04,
        boundaries={"slope": 0},
        data={"window": window / window.mean()},
    )
