"""True derivatives, from code that shares nothing with sparsefr but the formulas."""

from typing import Any

import numpy as np
from zoo import TAU, Case

_WORK, _STEPS = 3e4, 12_000  # numbers in a batch of orbits, and steps of each after the first third


class Ring(np.ndarray):
    """A batch of periodic lines, on which [i] is a neighbour."""

    def __getitem__(self, offset: Any) -> Any:
        return np.roll(np.asarray(self), -offset, axis=0).view(Ring)


def stepped(case: Case, state: dict[str, Any], p: Any, rng: np.random.Generator) -> dict[str, Any]:
    def rule(slopes: dict[str, Any] | None = None, h: float = 0.0) -> dict[str, Any]:
        return case.rule(
            {n: x + h * slopes[n] if slopes else x for n, x in state.items()}, {"p": p}
        )

    a = rule()
    if case.dt is None:
        return {
            n: x + case.noise * rng.normal(size=np.shape(x)) if case.noise else x
            for n, x in a.items()
        }
    b = rule(a, case.dt / 2)
    c = rule(b, case.dt / 2)
    d = rule(c, case.dt)
    return {n: x + case.dt / 6 * (a[n] + 2 * (b[n] + c[n]) + d[n]) for n, x in state.items()}


def by_brute_force(case: Case) -> tuple[float, float]:
    """Central differences over two ranges, each average from a batch of independent orbits."""
    rng, h = np.random.default_rng(0), case.half_range * case.p
    count = int(
        _WORK
        / 4
        / len(case.start)
        / np.prod(case.points)
        / (4 if case.dt and not case.points else 1)
    )
    p = np.repeat(case.p + h * np.array([-1, -0.5, 0.5, 1]), count)
    state = {n: np.add.outer(x, 0 * p) for n, x in case.start.items()}
    state = {
        n: (x + 1e-2 * rng.normal(size=x.shape)).view(Ring if case.points else np.ndarray)
        for n, x in state.items()
    }
    total = 0.0
    with np.errstate(all="ignore"):
        for n in range(-_STEPS // 2, _STEPS):
            state = stepped(case, state, p, rng)
            total = total + np.asarray(case.objective(state)) * (n >= 0) / _STEPS
    means = np.reshape(total, (-1, 4, count)).mean(axis=0)
    wide, narrow = (means[3] - means[0]) / (2 * h), (means[2] - means[1]) / h
    curvature, value = (narrow - wide).mean() / 3, (4 * narrow - wide) / 3
    return float(value.mean()), float(np.hypot(value.std() / np.sqrt(count), curvature / 2))


def by_transfer_operator(case: Case) -> tuple[float, float]:
    """Exact, for a smooth expanding circle map: its invariant density in Fourier modes."""
    x, k = np.arange(4096) * TAU / 4096, np.arange(-100, 101)
    waves = np.exp(1j * np.outer(x, k))

    def mean(p: float) -> float:
        transfer = np.exp(-1j * np.outer(k, case.rule({"x": x}, {"p": p})["x"])) @ waves / len(x)
        density = np.linalg.matrix_power(transfer, 256)[:, len(k) // 2]
        return float(np.mean((waves @ density).real * case.objective({"x": x})))

    return (mean(case.p + 1e-5) - mean(case.p - 1e-5)) / 2e-5, 0.0


def on_periodic_orbit(case: Case) -> tuple[float, float]:
    """Short differences from the system's own start, where a range would hold other attractors."""
    rng, kind = np.random.default_rng(0), Ring if case.points else np.ndarray
    state = {n: np.add.outer(x, np.zeros(4)).view(kind) for n, x in case.start.items()}
    for _ in range(10_000 if case.dt else 100_000):
        state = stepped(case, state, case.p, rng)
    h, total, weights = 1e-7, 0.0, np.hanning(10_000) ** 4
    for weight in weights / weights.sum():
        state = stepped(case, state, case.p + h * np.array([-2, -1, 1, 2]), rng)
        total += weight * np.asarray(case.objective(state)).reshape(-1, 4).mean(axis=0)
    wide, narrow = (total[3] - total[0]) / (4 * h), (total[2] - total[1]) / (2 * h)
    return narrow, abs(wide - narrow) + 1e-14 / h


def truth(case: Case) -> tuple[float, float]:
    if "periodic" in case.kind:
        return on_periodic_orbit(case)
    return (by_transfer_operator if case.kind == "circle map" else by_brute_force)(case)
