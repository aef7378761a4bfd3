"""Many orbits at once, and the device engine. Without a GPU, its rows say that there is none."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from large import BLOCK_BYTES, copy_cost
from lorenz96 import from_jax, from_rule
from measuring import cores, interleaved, row, seconds, step_cost
from users import HERE, job, make_spots

import sparsefr
from sparsefr.device.choosing import default_device, load_jax
from sparsefr.device.program import program_of
from sparsefr.systems.convection import convection


def orbit_step(system: sparsefr.System, steps: int, device: str = "cpu") -> float:
    """The seconds that differences take for one step of one orbit."""
    name = next(iter(system.parameters))
    options = {"method": "differences", "steps": steps, "device": device}
    return sparsefr.linear_response(system, name, **options).timing["seconds_per_step"]


def vectorized() -> None:
    def rate(x: np.ndarray, p: Any) -> np.ndarray:
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + p["F"]

    def step(x: np.ndarray, p: Any) -> np.ndarray:
        return x + 0.02 * rate(x + 0.01 * rate(x, p), p)

    def plain_loop(x: np.ndarray, steps: int = 20_000) -> None:
        for _ in range(steps):
            np.mean(x := step(x, {"F": 8.0}))

    start, objectives = np.sin(np.arange(40.0) ** 2), {"x": lambda x: x.mean(axis=0)}
    system = sparsefr.adapters.from_step(step, start, {"F": 8.0}, objectives, vectorized=True)
    with cores(1):
        ours, plain = interleaved(
            lambda: orbit_step(system, 6_000_000),
            lambda: seconds(lambda: plain_loop(start)) / 20_000,
        )
    measured = f"{plain / ours:.1f} times ({ours * 1e6:.2f} against {plain * 1e6:.0f} microseconds)"
    row("`vectorized=True`, Lorenz 96", "8 times a plain NumPy loop", measured, plain >= 8 * ours)


def small_grids() -> None:
    def cell(n: int, Ra: float, steps: int) -> float:
        system = convection(n, Ra=Ra)
        x, none = system.initial_state(np.random.default_rng(0)), np.empty((3 * n * n, 0))
        sums = np.ones((steps, 0)), np.zeros((steps, 2)), np.zeros((2, 0))
        segment = sparsefr.Segment(x, none, none, none[None][:0], (), *sums)
        system.advance_segment(segment)
        return seconds(lambda: system.advance_segment(segment)) / steps / n**2

    small, large = interleaved(partial(cell, 16, 1e5, 5000), partial(cell, 128, 1e8, 100))
    measured = f"{small / large:.2f} ({small * 1e9:.0f} against {large * 1e9:.0f} ns)"
    case = "a cell of `convection` at 16 x 16, over one at 128 x 128"
    row(case, "2", measured, small <= 2 * large)


def small_flow() -> None:
    """Release 0.3 is taken from the repository's history."""
    command = f"{HERE.parent}/vortices.py:vortices", "--method=differences", "--steps=100000"

    def step(home: Path | str) -> float:
        return job(*command, "--json", cwd=home)[0]["seconds_per_step"]

    root = HERE.parents[2]
    with tempfile.TemporaryDirectory() as earlier, cores(1):
        files = subprocess.check_output(["git", "archive", "2b93a2c"], cwd=root)
        subprocess.run(["tar", "-x", "-C", earlier], input=files, check=True)
        Path(earlier, "systems").rename(Path(earlier, "sparsefr", "systems"))
        now, before = interleaved(partial(step, root), partial(step, earlier))
    measured = f"{now / before:.2f} ({now * 1e6:.0f} against {before * 1e6:.0f} microseconds)"
    case = "differences on 2-D turbulence, 32 x 32"
    row(case, "a fifth of the time of release 0.3", measured, 5 * now <= before)


def make_jax_spots(n: int = 724) -> sparsefr.System:
    jnp = load_jax("This case").numpy
    i, j = np.indices((n, n))
    mask = 1.0 * (np.isin(i, np.arange(8) * n // 8) & np.isin(j, np.arange(4) * n // 4))

    def step(x: Any, p: Any) -> Any:
        theta, T = x["theta"], x["T"]
        around = sum(jnp.roll(T, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return {
            "theta": mask * ((2 * theta + p["gamma"] * (1 + T) * jnp.sin(theta)) % (2 * np.pi)),
            "T": 0.3 * T + 0.05 * around - 0.05 * T**3 + 0.1 + 0.3 * mask * jnp.cos(theta),
        }

    start = {"theta": mask * (2 + np.sin(i + j * j)), "T": np.full((n, n), 0.2)}
    return sparsefr.adapters.from_jax(step, start, {"gamma": 0.2}, {"T": lambda x: x["T"].mean()})


def spots_step(system: sparsefr.System, device: str, segments: int) -> float:
    step_cost(system, 32, 10, 2, device=device)  # compiles
    return step_cost(system, 32, 10, segments, device=device)


def jax_spots() -> None:
    system = make_jax_spots()
    with cores(1):
        step, copy = interleaved(lambda: step_cost(system, 32, 10, 3), copy_cost)
    measured = f"{step / copy:.0f} copies ({step * 1e3:.0f} ms against {copy * 1e3:.1f} ms)"
    row("`spots` through `from_jax`, one core", "30 copies", measured, step <= 30 * copy)


def _resident(function: Callable[[Any], Any], x: Any, steps: int) -> float:
    """The seconds of one pass of a plain JAX loop."""
    jax = load_jax("This case")
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, steps, lambda _, y: function(y), x))
    x = jax.block_until_ready(loop(x))
    return seconds(lambda: jax.block_until_ready(loop(x)), 3) / steps


def _plain_step(system: Any, orbits: int, steps: int) -> float:
    """The seconds that a plain JAX loop over so many orbits takes for one step of one."""
    jax, traced = load_jax("This case"), system.traced()
    p = program_of(traced, default_device()).point(system.parameters)
    x = np.array([system.initial_state(np.random.default_rng(i)) for i in range(orbits)])
    step = jax.vmap(lambda state: traced.step(state, p))
    return _resident(step, jax.vmap(traced.split)(x), steps) / orbits


def on_a_gpu() -> None:
    jax = load_jax("This case")
    if default_device().platform != "gpu":
        return row("the rows for a GPU", "", "JAX sees no GPU", None)
    copy = _resident(lambda block: block + 1, jax.numpy.zeros(BLOCK_BYTES // 8), 100)
    for name, make in (("its rule", make_spots), ("`from_jax`", make_jax_spots)):
        copies = spots_step(make(), "gpu", 50) / copy
        row(f"GPU: `spots` from {name}", "10 copies", f"{copies:.1f} copies", copies <= 10)
    box = convection(64, 3, 5e5, aspect=2, stretch=1)
    ratio = orbit_step(box, 100_000, "gpu") / _plain_step(box, 1, 200)
    row("GPU: differences on `convection`, 64^3", "1.3 plain steps", f"{ratio:.2f}", ratio <= 1.3)
    share = _plain_step(from_jax(), 1024, 2000) / orbit_step(from_rule(), 2 * 10**9, "gpu")
    target = "half the speed of a plain loop over 1,024 orbits"
    return row("GPU: differences on Lorenz 96", target, f"{share:.2f}", share >= 0.5)
