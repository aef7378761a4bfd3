"""Count the steps that a run with default settings spends, against what plain runs need.

A steady solver is held against the steps in which its state settles to ten digits. A cycle is held
against two plain runs, each of 55 periods. Every run has a folder, so that signing counts too.
"""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import sparsefr
from sparsefr.adapters import from_callbacks, from_model, from_step
from sparsefr.statistics.averages import regular_average

PERIODS = 55


@dataclass
class Solver:
    step: Callable
    start: np.ndarray
    p: dict
    objective: Callable
    dt: float | None = None
    period: float = 0.0  # in steps, of a cycle
    calls: int = 0

    def counted(self, x, p):
        self.calls += 1
        return self.step(x, p)

    def jacobian(self, x, p):
        """By complex steps, which stand for a solver's own assembly, and so are not counted."""
        return np.imag([self.step(x + 1e-30j * unit, p) for unit in np.eye(len(x))]).T / 1e-30

    def orbit(self, p, steps):
        states = [self.start]
        for _ in range(steps):
            states.append(self.step(states[-1], p))
        return np.array(states)

    def plain_steps(self):
        if self.period:
            return round(2 * PERIODS * self.period)
        states = self.orbit(self.p, 20_000)
        gaps = np.abs(states - states[-1]).max(axis=1)
        return int(np.flatnonzero(gaps > 1e-10 * np.abs(states[-1]).max())[-1])

    def slope(self, name):
        h = 1e-4 * self.p[name]
        ends = (self.orbit({**self.p, name: self.p[name] + s}, 30_000)[15_000:] for s in (h, -h))
        high, low = (regular_average(np.array([*map(self.objective, x)]))[0] for x in ends)
        return (high - low) / (2 * h)


def rod(dt):
    n = 12
    diffusion = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    inverse = np.linalg.inv(np.eye(n) - dt * diffusion)
    return Solver(
        lambda u, p: inverse @ (u + dt * p["heat"] * np.exp(u)),
        *(np.zeros(n), {"heat": 2.0}, lambda u: u.mean(), dt),
    )


def runge_kutta(rate, dt):
    def step(x, p):
        a = rate(x, p)
        b = rate(x + dt / 2 * a, p)
        c = rate(x + dt / 2 * b, p)
        return x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c, p))

    return step


def brusselator(x, p):
    q = x[0] ** 2 * x[1] - p["B"] * x[0]
    return np.array([1 - x[0] + q, -q])


def van_der_pol(x, p):
    return np.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])


def square(x):
    return x[0] ** 2


START = np.array([0.5, 2.6])
SOLVERS = {
    "halving": Solver(lambda x, p: (x + p["a"]) / 2, np.zeros(1), {"a": 1.0}, lambda x: x[0]),
    "rod": rod(0.02),
    "slow rod": rod(0.002),
    "spiral": Solver(runge_kutta(brusselator, 0.1), START, {"B": 1.5}, lambda x: x[1] ** 2, 0.1),
    "Brusselator": Solver(runge_kutta(brusselator, 0.1), START, {"B": 2.6}, square, 0.1, 66),
    "van der Pol": Solver(runge_kutta(van_der_pol, 0.05), START, {"mu": 1.5}, square, 0.05, 142),
}


def as_model(s):
    def advance(model):
        model["x"] = s.counted(model["x"], model["p"])

    objectives = {"J": lambda model: s.objective(model["x"])}
    return from_model(lambda p: {"x": s.start, "p": p}, advance, s.p, objectives)


COUPLINGS = {
    "callbacks": lambda s: from_callbacks(
        s.counted, s.start, s.p, {"J": s.objective}, dt=s.dt, jacobian=s.jacobian
    ),
    "step": lambda s: from_step(s.counted, s.start, s.p, {"J": s.objective}, dt=s.dt),
    "model": as_model,
}


def main():
    print("| solver | coupling | method | plain steps | ours | ratio | error | true error |")
    print("| --- " * 8 + "|")
    for name, solver in SOLVERS.items():
        if not any(word in name for word in sys.argv[1:] or [""]):
            continue
        plain, truth = solver.plain_steps(), solver.slope(parameter := next(iter(solver.p)))
        for coupling, couple in COUPLINGS.items():
            system, solver.calls = couple(solver), 0
            with tempfile.TemporaryDirectory() as folder:
                result = sparsefr.linear_response(system, out=f"{folder}/run")
            slope, method = result.derivative["J", parameter], result.settings["method"]
            assert result.verdict == "reliable", result.warnings
            print(
                f"| {name} | {coupling} | {method} | {plain:,} | {solver.calls:,} | "
                f"{solver.calls / plain:.1f} | {slope.error / abs(truth):.0e} | "
                f"{abs(slope.value / truth - 1):.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
