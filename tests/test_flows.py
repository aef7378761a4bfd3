import numpy as np
import pytest
from models import Relaxation, VanDerPol, cycle_step, cycle_truth
from support import LORENZ, assert_matches, cli_json

import sparsefr
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid


def test_lorenz_with_no_settings():
    result = sparsefr.linear_response(Lorenz63())
    assert result.verdict == "reliable"
    for name, truth in LORENZ.items():
        assert_matches(result.derivative["z", name], truth, 0.002)
    assert_matches(result.shadowing["z", "sigma"], (0.1336, 0.0002), 0.001)
    np.testing.assert_allclose(result.lyapunov, [0.9056], atol=0.005)


def test_parameters_together_and_apart():
    together = sparsefr.linear_response(Lorenz63(), segments=1000)
    for name in ("sigma", "rho", "beta"):
        apart = sparsefr.linear_response(Lorenz63(), [name], segments=1000)
        assert vars(apart.derivative["z", name]) == pytest.approx(
            vars(together.derivative["z", name])
        )


def test_a_limit_cycle_whose_period_changes():
    system = sparsefr.adapters.from_callbacks(
        cycle_step, [1.2, 0.1], {"p": 1.5}, {"x": lambda x: x[0]}, dt=0.05
    )
    result = sparsefr.linear_response(system, mode="tangent")
    assert (result.verdict, result.settings["unstable_dim"]) == ("reliable", 0)
    assert result.derivative["x", "p"].value == pytest.approx(cycle_truth(1.5), abs=2e-4)
    assert result.derivative["x", "p"].error < 2e-3


@pytest.mark.parametrize("settings", [{}, {"unstable_dim": 0, "segment_steps": 10, "spinup": 0}])
def test_a_steady_state_and_a_constant_objective(settings):
    result = sparsefr.linear_response(Relaxation(), **settings)
    assert result.verdict == "reliable"
    assert result.derivative["square", "p"].value == pytest.approx(4.0, abs=1e-9)
    assert result.derivative["constant", "p"].value == 0


def test_a_constant_objective_in_chaos():
    class Constant(Lorenz63):
        def observe(self, x):
            return np.array([0.1])

        def apply_gradient(self, e):
            return 0 * e[:1]

    result = sparsefr.linear_response(
        Constant(dt=0.02), "rho", method="covariance", segments=40, segment_steps=25, spinup=200
    )
    assert result.derivative["z", "rho"] == result.unstable["z", "rho"] == sparsefr.Estimate(0, 0)


def test_laminar_kolmogorov_flow():
    nu, n = 0.5, 12
    result = sparsefr.linear_response(Kolmogorov(n=n, viscosity=nu, wavenumber=2, pinning=0))
    k2 = (n / np.pi * np.sin(2 * np.pi / n)) ** 2  # the grid's own wavenumber, squared
    energy, dissipation = 1 / (2 * nu * k2) ** 2, 1 / (2 * nu * k2)
    exact = {
        ("energy", "viscosity"): -2 * energy / nu,
        ("energy", "forcing"): 2 * energy,
        ("dissipation", "viscosity"): -dissipation / nu,
        ("dissipation", "forcing"): 2 * dissipation,
    }
    assert result.verdict == "reliable"
    assert {pair: e.value for pair, e in result.derivative.items()} == pytest.approx(
        exact, rel=1e-7
    )


def test_any_explicit_tableau_has_exact_derivatives():
    class Kutta(VanDerPol):
        tableau = ([[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6])

    assert sparsefr.check(Kutta())
    with pytest.raises(sparsefr.UsageError, match=r"sets tableau.*subclass sparsefr.RungeKutta"):
        type("Kutta", (Lorenz63,), {"tableau": Kutta.tableau})


def test_lyapunov_spectrum_of_lorenz():
    spectrum = cli_json("lyapunov", "lorenz63")
    for value, error, truth in zip(
        spectrum["lyapunov"], spectrum["lyapunov_error"], (0.9056, -14.572), strict=True
    ):
        assert_matches({"value": value, "error": error}, (truth, 0.001), 0.01)
    assert_matches(spectrum["kaplan_yorke"], (2.0621, 0.0001), 0.001)


def test_too_few_exponents_give_no_dimension():
    spectrum = sparsefr.lyapunov(Solenoid(), 3, segments=200)
    assert spectrum.kaplan_yorke is None
    np.testing.assert_allclose(spectrum.exponents, 0.693, atol=0.02)
    assert "needs more exponents" in repr(spectrum)
