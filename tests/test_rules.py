"""Rules as users write them. Each true value is that of the discrete equations, found by hand."""

import warnings

import numpy as np
import pytest
from support import assert_matches

import sparsefr
from sparsefr.adapters import from_equations


def lap(u):
    return u[1] - 2 * u + u[-1]


def rod(rate=lambda f, p: {"T": lap(f["T"]) + p["q"]}, **changes):
    given = {"initial_state": {"T": 0.0}, "parameters": {"q": 1.0}, "shape": (9,), "dt": 0.2}
    given |= {"boundaries": "wall", "objectives": {"T": lambda f: f["T"]}}
    return from_equations(rate, **given | changes)


def slope(system):
    result = sparsefr.linear_response(system, "q", segments=60)
    assert result.verdict == "reliable"
    return result.derivative["T", "q"].value


def test_a_point_is_not_confused_with_a_shift():
    assert slope(rod(objectives={"T": lambda f: f["T"].at[4]})) == pytest.approx(12.5)
    for shifted in (lambda f: f["T"][4], lambda f: f["T"][0], lambda f: f["T"][1] - f["T"][-1]):
        with pytest.raises(sparsefr.UsageError, match=r"write \.at\[.*\.mean\(\)"):
            rod(objectives={"T": shifted})
    rod(objectives={"a": lambda f: f["T"][4].mean(), "b": lambda f: (f["T"][1] - f["T"][-1]) ** 2})


def test_walls_that_are_parameters_profiles_and_functions_of_time():
    """Against the same walls as numbers, corners included, which each step must equal."""

    def rule(f, p):
        T = f["T"]
        return {"T": T[2, 0] - T[-1, 1] * T[0, -2] + np.sin(T[-2, -1]) + T[1, 2] / 2}

    def step(a, b, c, d):
        walls = [{"low": {"value": a}, "high": {"slope": b}}, {"value": c, "slope": d}]
        given = {"T": start}, {"a": 0.3, "c": -0.7}, {"T": lambda f: f["T"]}
        system = from_equations(rule, *given, boundaries=walls, data={"b": np.full((4, 5), 0.2)})
        return system.step(system.initial_state(None))[:20]

    start = np.random.default_rng(0).normal(size=(4, 5))
    written = step("a", "b", lambda f, p: p["c"] * np.cos(f["t"]), np.full(4, 0.9))
    np.testing.assert_allclose(written, step(0.3, 0.2, -0.7, 0.9), rtol=1e-13)


def test_a_profile_on_a_wall_is_read_where_it_stands():
    walls = [{"low": {"value": [1, 2, 3]}, "high": {"value": [4, 5, 6], "at": 0.5}}, "periodic"]
    system = rod(
        lambda f, p: {"T": f["T"][-1, 1] + f["T"][1, 0]}, shape=(2, 3), dt=None, boundaries=walls
    )
    assert system.step(np.zeros(6)).tolist() == [2, 3, 1, 8, 10, 12]


def test_the_temperature_of_a_wall_as_the_parameter():
    walls = {"low": {"value": "q"}, "high": "wall"}
    assert slope(rod(lambda f, p: {"T": lap(f["T"])}, boundaries=walls)) == pytest.approx(0.5)


def test_a_coordinate_goes_on_beyond_the_walls():
    def rate(f, p):
        T, x = f["T"], f["x"]
        flux = (T[1] - T) / (x[1] - x)
        return {"T": (flux - flux[-1]) * 2 / (x[1] - x[-1]) + p["q"]}

    def chebyshev(i):
        return (1 - np.cos(np.pi * (i + 1) / 13)) / 2

    x = chebyshev(np.arange(12))
    exact = np.mean(x * (1 - x) / 2)
    assert slope(rod(rate, shape=(12,), dt=2e-4, data={"x": chebyshev})) == pytest.approx(exact)
    even = rod(rate, data={"x": np.arange(9.0)})
    assert slope(even) == pytest.approx(55 / 6)
    with pytest.raises(sparsefr.UsageError, match="uneven spacings"):
        rod(rate, shape=(12,), data={"x": x})
    with pytest.raises(sparsefr.UsageError, match="differences of the parameter 'x'"):
        rod(lambda f, p: rate({**f, "x": p["x"]}, p), shape=(12,), parameters={"q": 1.0, "x": x})
    with pytest.raises(sparsefr.UsageError, match="at the index -1"):
        slope(rod(rate, shape=(12,), data={"x": lambda i: x[i]}))


@pytest.mark.parametrize("at", [1, 0.5, 0])
def test_a_wall_reads_a_coordinate_where_it_stands(at, tmp_path):
    system = rod(
        lambda f, p: {"T": lap(f["T"])},
        objectives={"T": lambda f: (f["T"][1] - f["T"]).at[3]},
        data={"z": np.arange(9.0) + 2},
        boundaries={"value": lambda f, p: p["q"] * f["z"], "at": at},
    )
    result = sparsefr.linear_response(system, segments=60, out=tmp_path)
    assert result.derivative["T", "q"].value == pytest.approx(1)
    np.testing.assert_allclose(np.load(tmp_path / "final_state.npy"), np.arange(9) + 2)


@pytest.mark.parametrize("radius", [lambda i: (i + 0.5) / 9, (np.arange(9) + 0.5) / 9])
def test_a_cylinder_takes_in_the_flux_at_its_surface(radius):
    def rate(f, p):
        T, r = f["T"], f["r"]
        flux = (r + r[-1]) / 2 * (T - T[-1]) * 9
        return {"T": (flux[1] - flux) * 9 / r - 4 * T}

    walls = {"low": {"slope": 0.0}, "high": {"slope": lambda f, p: p["q"] / 9}}
    mean = {"T": lambda f: 2 * f["r"] * f["T"]}
    cylinder = rod(rate, objectives=mean, dt=2e-3, data={"r": radius}, boundaries=walls)
    assert slope(cylinder) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("given", "formula", "last"),
    [
        (lambda i: i + 1.0, lambda g: 1 / (g + g[1]), 1 / 9),
        (np.arange(1.0, 5), lambda g: 1 / (g + g[1]), 1 / 9),
        (2.0 ** np.arange(4), lambda g: 1 / (g + g[1]), 1 / 16),
        (np.arange(4.0) ** 2, lambda g: g[2], 25),
        (lambda i: 1.0 * ((i > 0) & (i < 4)), lambda g: g[1], 0),
        (np.array([1.0, 0, 0, 1]), lambda g: g[1], 1),
        (lambda i: np.array([3.0, 1, 4, 2])[i], lambda g: g[1], 2),
    ],
    ids=["radius", "radii", "widths", "areas", "a mask on faces", "a mask", "a table"],
)
def test_data_beyond_a_wall(given, formula, last):
    system = rod(lambda f, p: {"T": formula(f["g"])}, shape=(4,), dt=None, data={"g": given})
    assert system.step(np.zeros(4))[-1] == pytest.approx(last)


def test_choices_are_those_of_numpy():
    def formula(u, w):
        inside = (u > -0.5) & ~(u >= 1) | (w == 0)
        clipped = np.clip(u, -0.3, w) + np.sign(u) * np.heaviside(w, 0.5) + (u != w) * (u <= w)
        return np.where(inside, abs(u), np.maximum(u, w) * np.minimum(2, w)) + clipped

    u, w = np.round(np.random.default_rng(0).normal(size=(2, 200)) * 2) / 2
    system = rod(lambda f, p: {"T": formula(f["T"], f["w"])}, shape=(200,), dt=None, data={"w": w})
    np.testing.assert_allclose(system.step(u), formula(u, w), atol=1e-15)


def test_an_upwind_flux_keeps_its_tangent_when_steady():
    def rate(f, p):
        u = f["u"]
        flux = (u * u + u[1] * u[1]) / 4 - abs((u + u[1]) / 2) * (u[1] - u) / 2
        return {"u": -(flux - flux[-1]) / h + 0.05 * lap(u) / h**2 + p["A"] * f["g"]}

    h = 2 * np.pi / 32
    wave = np.sin((np.arange(32) + 0.3) * h)
    given = {"u": wave + 0.3}, {"A": 1.0}, {"u2": lambda f: f["u"] ** 2}, 0.02
    result = sparsefr.linear_response(from_equations(rate, *given, data={"g": wave}, conserved="u"))
    assert (result.verdict, result.settings["method"]) == ("reliable", "covariance")
    assert result.derivative["u2", "A"].value == pytest.approx(1.830727, abs=1e-6)


def test_dear_tangents_are_given_up_in_the_pilot(monkeypatch):
    """Lorenz 96 has 13 unstable directions, and here it gets the budget of a large solver."""
    monkeypatch.setattr("sparsefr.orbit.budget._BUDGET", 0)

    def rate(f, p):
        return {"x": (f["x"][1] - f["x"][-2]) * f["x"][-1] - f["x"] + p["F"]}

    start = {"x": lambda rng, *index: rng.normal(size=40)}
    system = from_equations(rate, start, {"F": 8.0}, {"x": lambda f: f["x"]}, 0.01, shape=(40,))
    result = sparsefr.linear_response(system)
    assert "would cost too much beside differences" in str(result)
    assert_matches(result.derivative["x", "F"], (0.1355, 0.001), 0.02)


def test_a_kink_in_chaos_goes_to_differences():
    """The skew tent map keeps the uniform measure for every s, so the mean of s x^2 has slope 1/3.

    Its second derivative is zero wherever it exists, so the fast response has no unstable part.
    """

    def rule(f, p):
        return {"x": np.minimum(f["x"] / p["s"], (1 - f["x"]) / (1 - p["s"]))}

    system = from_equations(rule, {"x": 0.3}, {"s": 0.41}, {"J": lambda f, p: p["s"] * f["x"] ** 2})
    result = sparsefr.linear_response(system, steps=2_000_000)
    assert result.settings["method"] == "differences"
    assert_matches(result.derivative["J", "s"], (1 / 3, 0), 0.01)
    forced = sparsefr.linear_response(system, method="covariance", segments=300)
    assert forced.verdict == "unreliable"
    assert any("kink" in warning for warning in forced.warnings)


@pytest.mark.parametrize("m", [2.0, 1.5, 0.5])
def test_a_power_at_a_wall_of_zero(m):
    """T^m is the parabola q i (10 - i) / 2."""
    system = rod(
        lambda f, p: {"T": lap(f["T"] ** p["m"]) + p["q"]},
        parameters={"q": 1.0, "m": m},
        initial_state={"T": 1.0},
        dt=0.04 / m**4,
    )
    parabola = np.arange(1, 10) * np.arange(9, 0, -1) / 2
    result, T = sparsefr.linear_response(system, segments=60), parabola ** (1 / m)
    exact = [np.mean(T / m), np.mean(-T * np.log(parabola) / m**2)]
    assert [result.derivative["T", name].value for name in "qm"] == pytest.approx(exact)


def test_a_step_that_is_too_long_is_told_how_short_it_must_be():
    """RK4 is stable up to 2.785 on the real axis, and up to 2.828 on the imaginary one."""
    with pytest.raises(sparsefr.RunError, match=r"needs dt < 0.000165 .*`stiff`"):
        slope(rod(lambda f, p: {"T": lap(f["T"]) * 65**2 + p["q"]}, shape=(64,), dt=1e-3))
    waves = rod(
        lambda f, p: {"T": 5 * (f["T"][1] - f["T"][-1]) + p["q"] * np.sin(f["t"])},
        initial_state={"T": np.sin(np.arange(16))},
        **{"shape": (16,), "dt": 0.5, "boundaries": "periodic"},
    )
    with pytest.raises(sparsefr.RunError, match=r"needs dt < 0.283"):
        slope(waves)
    with pytest.raises(sparsefr.RunError, match="check its parameters"):
        slope(rod(lambda f, p: {"T": f["T"] ** 2 + p["q"]}, boundaries="periodic"))


def test_a_random_number_in_a_rule_is_refused():
    rng = np.random.default_rng(1)
    with pytest.raises(sparsefr.UsageError, match="drew a random number"):
        rod(lambda f, p: {"T": -f["T"] + p["q"] * rng.normal()})


@pytest.mark.parametrize(
    "change",
    [
        {"initial_state": {"T": np.full(9, 1j)}},
        {"initial_state": {"T": lambda rng, i: 1j * i}},
        {"parameters": {"q": np.full(9, 1j)}},
        {"data": {"g": lambda i: 1j * i}},
        {"boundaries": {"value": 1j}},
    ],
)
def test_complex_numbers_are_refused(change):
    with pytest.raises(sparsefr.UsageError, match="is complex"):
        slope(rod(**change))


def test_a_random_start_with_equal_rows_is_named():
    def start(draw):
        system = rod(lambda f, p: {"T": -f["T"]}, shape=(3, 3), initial_state={"T": draw})
        return system.initial_state(np.random.default_rng(0))

    for size in (len, np.shape):
        with pytest.warns(RuntimeWarning, match="repeats along an axis"):
            start(lambda rng, i, j, size=size: rng.normal(size=size(i)))
    assert len({*start(lambda rng, i, j: rng.normal(size=np.broadcast(i, j).shape))}) == 9


def test_a_start_is_read_by_field_or_refused(tmp_path):
    def means(start):
        system = from_equations(
            lambda f, p: {name: p["D"] * lap(f[name]) for name in "uv"},
            {"u": 5.0, "v": 5.0},
            {"D": 1.0},
            {"u": lambda f: f["u"], "v": lambda f: f["v"]},
            **{"shape": (4,), "dt": 0.1, "conserved": "uv"},
        )
        result = sparsefr.linear_response(system, initial_state=start, segments=20)
        return [round(result.mean[name].value, 4) for name in "uv"]

    fields = {"v": np.arange(4.0), "u": np.ones(4)}
    np.savez(tmp_path / "named.npz", **fields)
    np.save(tmp_path / "points.npy", np.column_stack([fields["u"], fields["v"]]))
    np.save(tmp_path / "stacked.npy", [fields["u"], fields["v"]])
    np.savetxt(tmp_path / "stacked.txt", [fields["u"], fields["v"]])
    for start in (fields, tmp_path / "named.npz", tmp_path / "points.npy"):
        assert means(start) == [1, 1.5]
    for name in ("stacked.npy", "stacked.txt"):
        with pytest.raises(sparsefr.UsageError, match=r"np.savez\(file, u="):
            means(tmp_path / name)
    with pytest.raises(sparsefr.UsageError, match="nothing for the field 'v'"):
        means({"u": 1.0})


def test_a_dense_rule_steps_without_deriving_its_tangents(monkeypatch):
    monkeypatch.setattr("sparsefr.equations.host.kernels._MOST_COUPLINGS", 8)
    A, names = np.random.default_rng(3).normal(size=(3, 3)), ["x0", "x1", "x2"]

    def rule(f, p):
        return dict(zip(names, p["g"] * (A @ np.tanh([f[name] for name in names])), strict=True))

    system = from_equations(rule, dict.fromkeys(names, 0), {"g": 2.0}, {"x": lambda f: f["x0"]})
    np.testing.assert_allclose(system.step(A[0]), 2 * A @ np.tanh(A[0]))
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="from_jax"):
        system.apply_jacobian(system.linearize(A[0]) or A)
