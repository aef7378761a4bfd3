"""The device engine, on the CPU: against the host over a few segments, and against true values."""

import os
from functools import partial

import numpy as np
import pytest
from models import Circle
from support import (
    CIRCLE,
    LORENZ,
    assert_matches,
    cli,
    cli_json,
    numbers,
    python,
    resumed_until_done,
)
from test_constraints import tangle
from test_equations import wide
from test_time import assert_tidal, by_equations, by_jax

import sparsefr
from sparsefr.adapters import from_equations, from_jax
from sparsefr.device.choosing import default_device, load_jax, stepper_on
from sparsefr.parallel.group import Group
from sparsefr.stepping.reversal import Reversal, zero_gradient
from sparsefr.systems.convection import convection
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.lorenz63 import Lorenz63

jax = load_jax("This test")


def circle(g=0.3):
    rule = lambda f, p: {"x": (2 * f["x"] + p["g"] * np.sin(f["x"])) % (2 * np.pi)}  # noqa: E731
    return from_equations(rule, {"x": 1.0}, {"g": g}, {"J": lambda f: np.cos(f["x"])})


def rooted():
    """A root that is zero at a wall, and a branch that is NaN where it is not taken."""

    def rule(f, p):
        u = f["u"]
        return {"u": 0.3 + p["a"] * u[-1] ** 1.5 + np.where(u > 0.5, np.sqrt(u - 0.5), u) / 3}

    start, walls = {"u": np.linspace(0.1, 0.9, 6)}, [{"value": 0}]
    return from_equations(rule, start, {"a": 0.2}, {"J": lambda f: f["u"]}, boundaries=walls)


RULES = {
    "walls": wide,
    "stiff": Kuramoto,
    "solves": tangle,
    "roots": rooted,
    "kolmogorov": lambda: Kolmogorov(n=12),
    "time": lambda: by_equations(None),
}


def copies_in(result):
    return min(orbit["copies"] for orbit in result.averages[0].settings["orbits"])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max(initial=1e-300))


def there_and_back(system, device=None):
    """All that comes of three steps with tangents, and of their reversal."""
    number = next(key for key, value in system.parameters.items() if not np.ndim(value))
    stepper = stepper_on(device, system, Group())
    m, columns = stepper.rows, len(system.objectives) + 1
    e, v, r, eps, nu = (np.empty((m, k)) for k in (3, 2, 2, 3, columns))
    for stream, block in enumerate((e, v, r, eps, nu)):
        stepper.randomize(block, stream)
    gradient = zero_gradient(system, system.parameters, columns)
    x = stepper.origin.copy()
    stepper.reverse(Reversal(x, e[:, :2].copy(), eps, nu, 3, True, columns - 1, gradient))
    segment = stepper.segment(x, 3, e, v, r[None], (number, None), sensitive=True)
    stepper.advance(segment, 0)
    assert np.abs(segment.sensitivity).max() > 0
    return [x, e, v, r, segment.objectives, segment.sensitivity, eps, nu, *gradient.values()]


@pytest.mark.parametrize("name", RULES)
def test_a_segment_and_its_reversal_are_the_hosts(name):
    system = RULES[name]()
    found = there_and_back(system, default_device())
    for on_device, on_host in zip(found, there_and_back(system), strict=True):
        assert_close(on_device, on_host)


def test_a_large_stencil_in_jax_is_the_rules():
    """At this size its columns go one at a time, and its rolls are rewritten. A barrier in a
    small loop must not trouble the compiler."""

    def step(u, a, at):
        half = a * u * at(u, 0, 1) + at(u, 1, -2) / 2
        return half * at(half, 0, -1) + u / 4

    def rolled(u, i, j):
        one = jax.lax.fori_loop(0, 3, lambda _, z: jax.lax.optimization_barrier(z**2), 1.0)
        return one * jax.numpy.roll(u, (-i, -j), (0, 1))

    start, parameters = {"u": np.random.default_rng(0).random((128, 257))}, {"a": 0.3}
    program = from_jax(
        lambda x, p: {"u": step(x["u"], p["a"], rolled)},
        start,
        parameters,
        {"J": lambda x: (x["u"] ** 2).mean()},
    )
    rule = from_equations(
        lambda f, p: {"u": step(f["u"], p["a"], lambda u, i, j: u[i, j])},
        start,
        parameters,
        {"J": lambda f: f["u"] ** 2},
    )
    for found, expected in zip(there_and_back(program), there_and_back(rule), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_convection_takes_the_hosts_steps(dimensions):
    system, found = convection(n=6, dimensions=dimensions, stretch=1.0), []
    for device in (None, default_device()):
        stepper = stepper_on(device, system, Group())
        stepper.randomize(x := np.empty(stepper.rows), 0)
        stepper.advance(segment := stepper.segment(x, 5), 0)
        found.append((x, segment.objectives))
    for on_host, on_device in zip(*found, strict=True):
        assert_close(on_device, on_host)


BRIEF = {"segments": 40, "segment_steps": 3, "spinup": 5, "unstable_dim": 1}


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (Lorenz63, {"method": "covariance", "parameters": "rho"}),
        (circle, {"method": "fast-response", "window": 2, "segments": 16, "segment_steps": 1}),
        (Lorenz63, {"method": "covariance", "parameters": "rho", "mode": "adjoint"}),
    ],
    ids=["tangent", "windowed", "adjoint"],
)
def test_a_few_segments_give_the_hosts_derivative(make, options):
    host, device = (
        sparsefr.linear_response(make(), device=name, **BRIEF | options) for name in ("cpu", "jax")
    )
    assert (host.settings["device"], device.settings["device"]) == ("cpu", "jax")
    for pair, estimate in host.derivative.items():
        assert abs(estimate.value) > 1e-3
        assert device.derivative[pair].value == pytest.approx(estimate.value, rel=1e-6)


def test_a_few_segments_give_the_hosts_spectrum():
    options = {"segments": 20, "segment_steps": 4, "spinup": 5, "vectors": True}
    host, device = (sparsefr.lyapunov(Kuramoto(), 3, device=d, **options) for d in ("cpu", "jax"))
    assert_close(device.exponents, host.exponents)
    assert_close(device.vectors, host.vectors)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_the_fast_response_is_true(mode):
    options = {"segments": 3000, "segment_steps": 10, "method": "covariance", "mode": mode}
    result = sparsefr.linear_response(circle(), device="jax", **options)
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.012)


def test_differences_are_true_and_pool_many_orbits():
    options = {"method": "differences", "steps": 40_000_000, "device": "jax"}
    result = sparsefr.linear_response(Lorenz63(), "rho", **options)
    assert_matches(result.derivative["z", "rho"], LORENZ["rho"], 0.03)
    assert copies_in(result) > 1


@pytest.mark.parametrize("make", [by_equations, by_jax])
@pytest.mark.parametrize("options", [{"segments": 2000}, {"method": "differences", "steps": 10**6}])
def test_a_driven_system_is_true(make, options):
    assert_tidal(sparsefr.linear_response(make(None), device="jax", **options))


def moved_in(stage, devices, folder, **options):
    """The result of a run that is stopped in a stage, and goes on with the other device."""
    run = partial(sparsefr.linear_response, out=folder, **options)
    stops = 0
    while stops < 5:
        with pytest.raises(sparsefr.Stopped) as stop:
            run(device=devices[0], walltime=0)
        stops += f"in {stage}," in str(stop.value)
    return run(device=devices[1])


BOTH_WAYS = pytest.mark.parametrize("devices", [("cpu", "jax"), ("jax", "cpu")], ids="-".join)


@BOTH_WAYS
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_fast_response_moves_between_devices(tmp_path, devices, mode):
    options = {"system": Lorenz63(), "parameters": "rho", "method": "covariance", "mode": mode}
    stage = "pass 2" if mode == "tangent" else "sweep 1"
    moved = moved_in(stage, devices, tmp_path, **options, **BRIEF)
    expected = sparsefr.linear_response(**options, **BRIEF).derivative["z", "rho"]
    assert moved.derivative["z", "rho"].value == pytest.approx(expected.value, rel=1e-3)


@BOTH_WAYS
def test_differences_move_between_devices(tmp_path, devices):
    options = {"system": circle(), "method": "differences", "steps": 4_000_000}
    result = moved_in("differences", devices, tmp_path, **options)
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.015)


def test_a_stopped_run_ends_on_the_same_bits(tmp_path):
    def run(**job):
        return sparsefr.linear_response(system, device="jax", method="covariance", **BRIEF, **job)

    system = circle()
    result, stops = resumed_until_done(run, out=tmp_path)
    assert stops > 40
    assert numbers(result) == numbers(run())


def greedy(most):
    """The circle map, of which a batch of more than `most` orbits asks for a petabyte."""
    import jax.numpy as jnp

    @jax.custom_batching.custom_vmap
    def same(x):
        return x

    @same.def_vmap
    def on_batch(size, is_batched, x):
        if x.size <= most:
            return same(x), True
        return x + 1e-300 * jnp.sort(x.ravel()[0] * jnp.arange(2.0**47))[0], True

    def step(x, p):
        return same((2 * x + p["g"] * jnp.sin(x)) % (2 * np.pi))

    return from_jax(step, [1.0], {"g": 0.3}, {"J": lambda x: jnp.cos(x[0])})


def test_a_batch_that_does_not_fit_is_made_smaller():
    result = sparsefr.linear_response(
        greedy(16), method="differences", steps=8_000_000, device="jax"
    )
    assert copies_in(result) > 16
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.015)


def test_what_cannot_run_on_a_device_says_why():
    class Slowed(Lorenz63):
        def step(self, x):
            return (x + super().step(x)) / 2

    for system, device, cause in [
        (Circle(), "jax", "from_equations"),
        (Slowed(), "jax", "a step of its own"),
        (circle(), "tpu", "auto"),
    ]:
        with pytest.raises(sparsefr.UsageError, match=cause):
            sparsefr.linear_response(system, device=device)


def test_the_default_leaves_jax_in_single_precision_for_a_solver_that_does_not_ask():
    program = (
        "import jax, numpy as np, sparsefr\n"
        "rule, start = lambda f, p: {'u': f['u'] / 2 + p['a']}, {'u': np.zeros(2**15)}\n"
        "objectives = {'u': lambda f: f['u']}\n"
        "system = sparsefr.adapters.from_equations(rule, start, {'a': 1.0}, objectives)\n"
        "result = sparsefr.linear_response(system, method='differences', steps=5000)\n"
        "print(round(result.derivative['u', 'a'].value, 6), jax.numpy.ones(1).dtype)"
    )
    printed = python("-c", program, env={**os.environ, "JAX_PLATFORMS": "cpu"}).stdout
    assert printed.split() == ["2.0", "float32"]


def test_a_missing_gpu_is_named():
    done = cli(
        "run", "lorenz63", "--device=gpu", status=2, env={**os.environ, "JAX_PLATFORMS": "cpu"}
    )
    assert "finds no GPU" in done.stderr


@pytest.mark.ranks
def test_each_rank_takes_its_own_device_and_they_share_the_orbits():
    env = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    program = (
        "from sparsefr.device.choosing import *; load_jax(''); "
        "print(f'device-{default_device().id}')"
    )
    printed = python("-c", program, ranks=2, env=env).stdout
    assert "device-0" in printed and "device-1" in printed
    options = ("--wrt=rho", "--method=differences", "--steps=20000000", "--device=jax")
    result = cli_json("run", "lorenz63", *options, ranks=2, env=env)
    assert_matches(result["derivative"]["z"]["rho"], LORENZ["rho"], 0.03)
