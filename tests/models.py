"""Small systems with known answers, written as a user would write them."""

from typing import ClassVar

import numpy as np
from scipy.signal import lfilter

import sparsefr

TWO_PI = 2 * np.pi


class Circle(sparsefr.System):
    """x -> 2 x + g sin x. Every direction is unstable."""

    objectives = ("cos",)

    def __init__(self, g=0.3):
        self.parameters = {"g": g}

    def initial_state(self, rng):
        return rng.uniform(0, TWO_PI, 1)

    def step(self, x):
        return (2 * x + self.parameters["g"] * np.sin(x)) % TWO_PI

    def observe(self, x):
        return np.cos(x)

    def perturbation(self):
        return np.sin(self.x)

    def apply_gradient(self, e):
        return -np.sin(self.x) * e

    def apply_jacobian(self, e):
        return (2 + self.parameters["g"] * np.cos(self.x)) * e

    def apply_hessian(self, v, e):
        return -self.parameters["g"] * np.sin(self.x) * v * e

    def apply_dX(self, e):
        return np.cos(self.x) * e


def steep_circle(x, p, xp=np):
    """Its mean cosine answers g five times as strongly as `Circle`'s, so short runs can test it."""
    return (2 * x + p["g"] * xp.sin(2 * x)) % TWO_PI


class NoisyCircle(Circle):
    """Round-off that differs from run to run, as from a threaded reduction."""

    def __init__(self, seed=0):
        super().__init__()
        self.rng = np.random.default_rng(seed)

    def step(self, x):
        return super().step(x) + 1e-15 * self.rng.normal()


class Henon(sparsefr.System):
    objectives = ("x",)

    def __init__(self, a=1.4):
        self.parameters = {"a": a}

    def initial_state(self, rng):
        return rng.uniform(0, 0.1, 2)

    def step(self, x):
        return np.array([1 - self.parameters["a"] * x[0] ** 2 + x[1], 0.3 * x[0]])

    def observe(self, x):
        return x[:1]

    def perturbation(self):
        return np.array([-(self.x[0] ** 2), 0])

    def apply_gradient(self, e):
        return e[:1]

    def apply_jacobian(self, e):
        return np.array([[-2 * self.parameters["a"] * self.x[0], 1], [0.3, 0]]) @ e

    def apply_hessian(self, v, e):
        return np.array([-2 * self.parameters["a"] * v[0] * e[0], 0 * e[1]])

    def apply_dX(self, e):
        return np.array([-2 * self.x[0] * e[0], 0 * e[1]])


class Relaxation(sparsefr.RungeKutta):
    """x' = -rate (x - p), with the objectives x^2 and a constant."""

    objectives = ("square", "constant")
    dt = 0.1

    def __init__(self, p=2.0, rate=1.0):
        self.parameters, self.rate = {"p": p}, rate

    def initial_state(self, rng):
        return np.zeros(1)

    def observe(self, x):
        return np.array([x[0] ** 2, 0.1])

    def apply_gradient(self, e):
        return np.array([2 * self.x * e[0], 0 * e[0]])

    def rhs(self, x):
        return self.rate * (self.parameters["p"] - x)

    def rhs_jacobian(self, x, e):
        return -self.rate * e

    def rhs_perturbation(self, x):
        return np.array([self.rate])

    def rhs_hessian(self, x, v, e):
        return 0 * e

    def rhs_dX(self, x, e):
        return 0 * e


def cycle_rhs(x, p):
    """r' = r (1 - r^2) and theta' = p - cos(theta), so the period depends on p."""
    radius = (x[0] ** 2 + x[1] ** 2) ** 0.5
    turn, pull = p - x[0] / radius, 1 - radius**2
    return pull * x + turn * x[::-1] * np.array([-1.0, 1.0])


def cycle_truth(p):
    """d mean(x) / dp, from mean(x) = p - sqrt(p^2 - 1). It is all due to the slip in time."""
    return 1 - p / np.sqrt(p**2 - 1)


def rk4(rhs, x, dt):
    k1 = rhs(x)
    k2 = rhs(x + dt / 2 * k1)
    k3 = rhs(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rhs(x + dt * k3))


def cycle_step(x, p):
    return rk4(lambda y: cycle_rhs(y, p["p"]), x, 0.05)


def lorenz96(forcing=8.0, objectives=None):
    import jax.numpy as jnp

    def rhs(y, p):
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + p["F"]

    def step(x, p):
        return rk4(lambda y: rhs(y, p), x, 0.05)

    return sparsefr.adapters.from_jax(
        step,
        lambda rng: rng.normal(2, 1, 40),
        {"F": forcing},
        objectives or {"x": jnp.mean},
        dt=0.05,
        velocity=rhs,
    )


class Doubling(sparsefr.System):
    """A smooth circle map of polynomials, whose orbit has the same bits on every machine."""

    objectives = ("x",)
    settings: ClassVar = {"segments": 48, "segment_steps": 3, "unstable_dim": 1, "spinup": 5}

    def __init__(self):
        self.parameters = {"g": 0.3}

    def initial_state(self, rng):
        return np.array([0.123])

    def step(self, x):
        return (2 * x + self.parameters["g"] * x * (1 - x) * (1 - 2 * x)) % 1

    def observe(self, x):
        return x * (1 - x)

    def perturbation(self):
        return self.x * (1 - self.x) * (1 - 2 * self.x)

    def apply_gradient(self, e):
        return (1 - 2 * self.x) * e

    def apply_jacobian(self, e):
        return 2 * e + self.parameters["g"] * self.apply_dX(e)

    def apply_hessian(self, v, e):
        return self.parameters["g"] * (12 * self.x - 6) * v * e

    def apply_dX(self, e):
        return (1 - 6 * self.x * (1 - self.x)) * e


class CountedCircle(Circle):
    steps = 0

    def step(self, x):
        self.steps += 1
        return super().step(x)


def heated(damping=0.5, objective=lambda x: x[1], source=np.cos):
    """The circle map, and a variable that it drives."""

    def step(x, p):
        angle = (2 * x[0] + p["g"] * np.sin(x[0])) % TWO_PI
        return np.array([angle, damping * x[1] + source(x[0])])

    return sparsefr.adapters.from_step(
        step, [1.0, 0.0], {"g": 0.3}, {"J": objective}, periods=[TWO_PI, 0]
    )


def compiled_map(step, parameters, objective, start=1.0):
    """A map of one variable, at the speed of the built-in systems."""
    return sparsefr.adapters.from_equations(
        lambda f, p: {"x": step(f["x"], p)},
        {"x": start},
        parameters,
        {"J": lambda f: objective(f["x"])},
    )


class Relaxing(sparsefr.System):
    """A noisy variable whose mean is exactly target(p). It is quick, since it filters whole runs.

    With `slow`, that share of the response comes through a reservoir that takes `memory` steps.
    """

    objectives, dt = ("J",), 1.0
    segment_hints = sparsefr.Hints(compiled=True)

    def __init__(self, target, value, noise, seed=0, slow=0.0, memory=1.0):
        self.parameters, self.target, self.noise = {"p": value}, target, noise
        self.slow, self.memory, self.rng = slow, memory, np.random.default_rng([seed, 77])

    def initial_state(self, rng):
        return np.full(2, self.target(self.parameters["p"]), dtype=float)

    def step(self, x):
        return self.run(x, 1)[0]

    def run(self, x, steps):
        def relaxed(start, goal, time):
            kept = np.exp(-1 / time)
            return lfilter([1 - kept], [1, -kept], goal, zi=[kept * start])[0]

        target = np.full(steps, self.target(self.parameters["p"]), dtype=float)
        deep = relaxed(x[1], target, self.memory)
        kicks = self.noise * self.rng.normal(size=steps)
        surface = relaxed(x[0], target + self.slow * (deep - target) + kicks, 5.0)
        return np.array([surface[-1], deep[-1]]), surface

    def advance_segment(self, segment):
        segment.x[:], segment.objectives[:, 0] = self.run(segment.x, segment.steps)


class VanDerPol(sparsefr.RungeKutta):
    """x'' = mu (1 - x^2) x' - x"""

    objectives, dt = ("x2",), 0.05

    def __init__(self, mu=1.0):
        self.parameters = {"mu": mu}

    def initial_state(self, rng):
        return rng.uniform(1, 2, 2)

    def observe(self, x):
        return x[:1] ** 2

    def apply_gradient(self, e):
        return 2 * self.x[0] * e[:1]

    def rhs(self, x):
        return np.array([x[1], self.parameters["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])

    def rhs_perturbation(self, x):
        return np.array([0, (1 - x[0] ** 2) * x[1]])

    def rhs_jacobian(self, x, e):
        mu = self.parameters["mu"]
        return np.array([[0, 1], [-1 - 2 * mu * x[0] * x[1], mu * (1 - x[0] ** 2)]]) @ e

    def rhs_dX(self, x, e):
        return np.array([[0, 0], [-2 * x[0] * x[1], 1 - x[0] ** 2]]) @ e

    def rhs_hessian(self, x, v, e):
        row = [x[1] * v[0] + x[0] * v[1], x[0] * v[0]]
        return -2 * self.parameters["mu"] * np.array([[0, 0], row]) @ e


class VanDerPolWithTransposes(VanDerPol):
    """For the adjoint. None of the transposes calls another, so each can be spoilt alone."""

    def objective_gradient(self):
        return np.array([[2 * self.x[0]], [0.0]])

    def rhs_jacobian_transpose(self, x, w):
        return self.rhs_jacobian(x, np.eye(2)).T @ w

    def rhs_hessian_transpose(self, x, w, e):
        return np.array([np.vdot(w, self.rhs_hessian(x, v, e)) for v in np.eye(2)])
