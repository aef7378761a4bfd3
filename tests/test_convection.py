"""The built-in `convection`, against published values and against plain runs."""

from functools import cache

import numpy as np
import pytest
from support import TESTS, python

import sparsefr
from sparsefr.systems.convection import convection


def steady_nusselt(system, settled=1e-8):
    x = system.initial_state(np.random.default_rng(0))
    for _ in range(5000):
        if np.abs(x - (x := system.step(x))).max() < settled * system.dt:
            return system.observe(x)[0]
    raise AssertionError("The flow has not settled.")


@pytest.mark.parametrize(
    ("Ra", "n", "published"),
    [(1e3, 24, 1.118), (1e4, 32, 2.243), (1e5, 32, 4.519), (1e6, 48, 8.800)],
)
def test_the_cavity_has_de_vahl_davis_s_nusselt_numbers(Ra, n, published):
    found = steady_nusselt(convection(n, Ra=Ra, heated="side", stretch=1.5), settled=1e-4)
    assert found == pytest.approx(published, rel=0.01)


def cavity(comm=None):
    return convection(9, Ra=1e4, heated="side", heating=True, comm=comm)


def by_plain_runs(name, change):
    ends = []
    for sign in (1, -1):
        system = cavity()
        system.parameters[name] = system.parameters[name] + sign * change
        ends.append(steady_nusselt(system))
    return (ends[0] - ends[1]) / 2


@cache
def by_rayleigh():
    return by_plain_runs("Ra", 20.0) / 20


SHORT = {"unstable_dim": 0, "segments": 40, "segment_steps": 20, "spinup": 400}


def test_the_adjoint_gives_the_response_to_heating_in_each_cell():
    result = sparsefr.linear_response(cavity(), ["Ra", "heating"], **SHORT)
    assert (result.verdict, result.settings["mode"]) == ("reliable", "adjoint")
    assert result.derivative["Nu", "Ra"].value == pytest.approx(by_rayleigh(), rel=1e-3)
    heating = 1e-4 * np.random.default_rng(0).random((9, 9))
    along = np.vdot(result.derivative["Nu", "heating"].value, heating)
    assert along == pytest.approx(by_plain_runs("heating", heating), rel=1e-3)


def test_the_tangent_gives_the_response_to_the_rayleigh_number():
    result = sparsefr.linear_response(cavity(), "Ra", **SHORT)
    assert (result.verdict, result.settings["mode"]) == ("reliable", "tangent")
    assert result.derivative["Nu", "Ra"].value == pytest.approx(by_rayleigh(), rel=1e-3)


def on_ranks(truth):
    system = cavity(sparsefr.ensemble_comm(1))
    for mode in ("tangent", "adjoint"):
        result = sparsefr.linear_response(system, "Ra", mode=mode, **SHORT)
        assert (result.verdict, result.settings["ranks"]) == ("reliable", 2)
        assert result.derivative["Nu", "Ra"].value == pytest.approx(truth, rel=1e-3)


@pytest.mark.ranks
def test_two_ranks_give_the_response_in_both_modes():
    script = f"import test_convection; test_convection.on_ranks({by_rayleigh()})"
    python("-m", "mpi4py", "-c", script, cwd=TESTS, ranks=2)


def test_a_layer_begins_to_move_at_the_critical_rayleigh_number():
    """In three dimensions, between rigid plates, that is 1707.8 at a wavenumber of 3.117."""

    def growth(Ra):
        system = convection(16, 3, Ra, Pr=1.0, aspect=2 * np.pi / 3.117)
        x, energies = system.initial_state(np.random.default_rng(0)), []
        for _ in range(round(40 / system.dt)):
            energies.append(system.observe(x := system.step(x))[1])
        return np.log(energies[-1] / energies[len(energies) // 2])

    below, above = growth(1600), growth(1800)
    assert 1600 - 200 * below / (above - below) == pytest.approx(1707.8, rel=0.03)
