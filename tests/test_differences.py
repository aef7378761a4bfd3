import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from models import TWO_PI, Doubling, Henon, Relaxation, compiled_map, lorenz96, rk4
from support import CIRCLE, KURAMOTO, assert_matches, cli, cli_json, numbers, resumed_until_done

import sparsefr
from sparsefr.adapters import from_equations, from_step
from sparsefr.cli.main import main
from sparsefr.runners import threads
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid

UNIFORM = 0.1355, 0.0007  # Lorenz 96's mean by a uniform forcing, from long plain runs


def differences(system, **settings):
    return sparsefr.linear_response(system, method="differences", **settings)


def circle():
    return compiled_map(lambda x, p: (2 * x + p["g"] * np.sin(x)) % TWO_PI, {"g": 0.3}, np.cos)


def test_kuramoto_with_no_settings():
    # An error bar varies twofold with the orbit, so one orbit would test its own last bits.
    results = [sparsefr.linear_response(Kuramoto(), seed=seed) for seed in range(4)]
    for name, truth in KURAMOTO.items():
        estimates = [result.derivative[name, "c"] for result in results]
        values, errors = np.transpose([(each.value, each.error) for each in estimates])
        assert (np.abs(values - truth[0]) < 3.5 * np.hypot(errors, truth[1])).all()
        mean = {"value": values.mean(), "error": np.linalg.norm(errors) / 4}
        assert_matches(mean, truth, 0.03 / 2)  # the goal is 2% for each
    for result in results:
        assert result.verdict == "reliable"
        assert all(result.settings["estimator"][name]["c"] == "differences" for name in KURAMOTO)
        assert result.shadowing["u", "c"].value < -0.95  # its bias can be seen
        assert result.settings["segments"] < 300  # the fast response was given up early
        assert "its bias" in repr(result)
        assert not result.warnings


def test_differences_that_are_far_worse_than_what_was_given_up_say_so():
    result = sparsefr.linear_response(Kuramoto(), steps=300_000, segments=200)
    assert result.derivative["u", "c"].error > 10 * result.shadowing["u", "c"].error
    assert any("times less precisely" in warning for warning in result.warnings)


@pytest.mark.long
def test_lorenz96_with_a_forcing_at_each_site():
    system = lorenz96(np.full(40, 8.0), {"first": lambda x: x[0] ** 2, "all": lambda x: x.mean()})
    result = differences(system, steps=20_000_000)
    local = result.derivative["first", "F"]
    truth = np.array([0.83, 0.34, -0.72, 0.47, 1.50, 0.38, 0.55, 0.15])  # all +- 0.02
    assert result.verdict == "reliable"
    assert np.linalg.norm(np.roll(local.value, 4)[:8] - truth) < 0.1 * np.linalg.norm(truth)
    assert np.linalg.norm(local.error) < 0.1 * np.linalg.norm(local.value)
    each = result.derivative["all", "F"]
    # By symmetry every site has a 40th of the response to a uniform forcing.
    assert np.sqrt(np.mean(((each.value - UNIFORM[0] / 40) / each.error) ** 2)) < 1.5
    assert each.error.max() < 0.001
    total = sparsefr.Estimate(each.value.sum(), np.linalg.norm(each.error))
    assert_matches(total, UNIFORM, 0.004)
    assert len(repr(result)) < 1500
    assert len(sparsefr.plots.profile(result, Figure().add_subplot()).lines[0].get_ydata()) == 40


def test_the_error_bars_hold_on_the_circle_map():
    system = circle()
    results = [differences(system, steps=400_000, seed=seed) for seed in range(30)]
    values, errors = np.transpose([[*vars(r.derivative["J", "g"]).values()] for r in results])
    is_reliable = np.array([result.verdict == "reliable" for result in results])
    assert is_reliable.sum() >= 28
    assert np.mean(np.abs(values - CIRCLE[0]) < 2 * errors) >= 0.85
    # A run that suspects a drift widens its error tenfold on purpose, and says so.
    assert 0.6 < values[is_reliable].std() / errors[is_reliable].mean() < 1.3
    assert errors.mean() < 0.025


@pytest.mark.parametrize("method", ["auto", "differences"])
@pytest.mark.parametrize("seed", range(3))
def test_averages_with_no_derivative_are_never_reliable(method, seed):
    logistic = compiled_map(lambda x, p: p["r"] * x * (1 - x), {"r": 3.9}, lambda x: x, 0.3)
    for system in (logistic, Henon()):
        result = sparsefr.linear_response(system, method=method, steps=200_000, seed=seed)
        assert result.verdict == "unreliable"
        assert "The slope of" in result.warnings[0]
        assert result.settings["slopes"]


def test_a_bifurcation_at_the_parameters_value_is_found_and_one_nearby_is_avoided():
    def pitchfork(a):
        def rate(f, p):
            return {"x": (p["a"] - 1) * f["x"] - f["x"] ** 3 + 1e-12}

        return from_equations(rate, {"x": 0.3}, {"a": a}, {"J": lambda f: f["x"] ** 2}, dt=0.2)

    assert differences(pitchfork(1.0), steps=2_000_000).verdict == "unreliable"
    beside = differences(pitchfork(1.1))
    assert beside.verdict == "reliable"
    assert beside.derivative["J", "a"].value == pytest.approx(1, rel=1e-3)
    assert beside.settings["ranges"]["a"][0] > 1


def test_it_backs_off_from_a_blow_up_and_keeps_to_its_range_and_budget():
    seen = []

    def step(x, p):
        seen.append(p["a"])
        return x / 2 + np.log(1.1 - p["a"])

    system = from_step(step, [1.0], {"a": 1.0}, {"J": lambda x: x[0]})
    result = differences(system, steps=60_000)
    assert result.derivative["J", "a"].value == pytest.approx(-20, rel=1e-4)
    assert min(seen) > 0
    assert len(seen) < 60_000 + 200  # the checks before and after the orbits are extra
    assert differences(system, ranges={"a": 0.01}).settings["slopes"][0]["ranges"]["a"] == [
        0.99,
        1.01,
    ]


@pytest.mark.parametrize("value", [0.0, 1e-9, -1e-9])
def test_a_parameter_at_or_next_to_zero_keeps_its_sign(value):
    def step(x, p):
        assert p["b"] * value >= 0
        return x / 2 + 300 + p["b"] + p["b"] ** 2

    result = differences(from_step(step, [1.0], {"b": value}, {"J": lambda x: x[0]}))
    assert result.verdict == "reliable"
    assert result.derivative["J", "b"].value == pytest.approx(2, rel=1e-3)


def test_the_round_off_in_a_conserved_objective_is_no_long_memory():
    def rule(f, p):
        x, u = f["x"], f["u"]
        flux = 0.2 * (u[1] + u[-1] - 2 * u) + 0.1 * (np.cos(x[1]) - np.cos(x))
        return {"x": (2 * x + p["g"] * np.sin(x)) % TWO_PI, "u": u + flux}

    start = {"x": np.array([1.0, 2.0, 3.0, 4.0]), "u": np.array([1.0, 2.0, 0.0, 1.3])}
    objectives = {"J": lambda f: np.cos(f["x"]), "mass": lambda f: f["u"]}
    system = from_equations(rule, start, {"g": 0.3}, objectives, conserved=["u"])
    result = differences(system, steps=4_000_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.01)
    assert abs(result.derivative["mass", "g"].value) < 1e-10


def test_a_noisy_solver_turns_to_differences():
    rng = np.random.default_rng(0)
    system = from_step(
        lambda x, p: p["a"] * x + rng.normal(), [0.0], {"a": 0.5}, {"J": lambda x: x[0] ** 2}
    )
    result = sparsefr.linear_response(system, steps=1_800_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (1 / 0.75**2, 0), 0.1)


def test_a_hyperbolic_system_still_gets_the_tangents_answer():
    for seed in range(4):
        auto, tangent = (
            sparsefr.linear_response(Lorenz63(), "rho", method=method, segments=1000, seed=seed)
            for method in ("auto", "covariance")
        )
        assert numbers(auto) == numbers(tangent)


def test_arrays_of_parameters_and_objectives_in_every_method():
    matrix = np.arange(6.0).reshape(2, 3)
    system = from_step(
        lambda x, p: x / 2 + p["b"] * matrix @ p["a"],
        np.ones(2),
        {"a": [1, 2, 3], "b": 1.0},
        {"x": lambda x: x},
    )
    for method in ("covariance", "differences"):
        result = sparsefr.linear_response(system, method=method)
        np.testing.assert_allclose(result.derivative["x", "a"].value, 2 * matrix, atol=1e-4)
        np.testing.assert_allclose(result.derivative["x", "b"].value, [16, 52], rtol=1e-4)
        np.testing.assert_allclose(result.mean["x"].value, [16, 52])


def test_it_resumes_extends_and_merges_like_any_estimator(tmp_path):
    def run(steps=300_000, **job):
        return differences(circle(), steps=steps, **job)

    resumed, stops = resumed_until_done(run, out=tmp_path / "a")
    assert stops > 30
    assert numbers(resumed) == numbers(run()) == numbers(sparsefr.load(tmp_path / "a"))
    with pytest.raises(sparsefr.Stopped):
        run(4_000_000, out=tmp_path / "a", walltime=0)
    assert "unfinished" in sparsefr.load(tmp_path / "a", partial=True).warnings[0]
    longer = run(4_000_000, out=tmp_path / "a")
    kept = [record.settings["orbits"][0] for record in (*resumed.averages, *longer.averages)]
    assert kept[0]["shift"] == kept[1]["shift"]
    assert kept[0]["length"] <= kept[1]["length"]
    assert_matches(longer.derivative["J", "g"], CIRCLE, 0.008)
    other = run(4_000_000, out=tmp_path / "b", seed=1)
    merged = sparsefr.merge(tmp_path.iterdir())
    assert merged.verdict == "reliable"
    least = min(each.derivative["J", "g"].error for each in (longer, other))
    assert_matches(merged.derivative["J", "g"], CIRCLE, least)
    assert main(["report", str(tmp_path / "a")]) == 0
    assert "averages against g" in (tmp_path / "a/report.html").read_text()


def test_auto_resumes_across_its_change_of_estimator(tmp_path):
    def run(**job):
        settings = {"segments": 40, "segment_steps": 5, "unstable_dim": 1, "spinup": 10}
        return sparsefr.linear_response(Henon(), steps=10_000, **settings, **job)

    assert (whole := run()).settings["method"] == "differences"
    assert numbers(resumed_until_done(run, out=tmp_path)[0]) == numbers(whole)
    assert numbers(sparsefr.load(tmp_path)) == numbers(whole)


@pytest.mark.parametrize("adapter", ["from_equations", "from_jax"])
def test_threads_change_no_number(adapter, monkeypatch):
    def rate(x, shifted, p):
        return (shifted(1) - shifted(-2)) * shifted(-1) - x + p["F"]

    def rule(f, p):
        return {"x": rate(f["x"], f["x"].__getitem__, p)}

    def step(x, p):
        return rk4(lambda x: rate(x, lambda by: jnp.roll(x, -by), p), x, 0.02)

    start = np.sin(np.arange(40.0) ** 2)
    if adapter == "from_jax":
        import jax.numpy as jnp

        system = sparsefr.adapters.from_jax(step, start, {"F": 8.0}, {"x": jnp.mean}, 0.02)
    else:
        system = from_equations(rule, {"x": start}, {"F": 8.0}, {"x": lambda f: f["x"]}, 0.02)
    results, used = [], threads._threads.cache_info().hits
    for cores in (1, 3):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        results.append(differences(system, steps=400_000))
    assert threads._threads.cache_info().hits > used
    assert numbers(results[0]) == numbers(results[1])
    assert_matches(results[0].derivative["x", "F"], UNIFORM, 0.025)


def test_a_tolerance_ends_the_differences():
    result = differences(circle(), tolerance=0.1)
    estimate = result.derivative["J", "g"]
    assert 0.06 < estimate.error / estimate.value <= 0.1
    assert_matches(estimate, CIRCLE, 0.01)


def test_settings_that_do_not_belong_are_refused():
    for settings, words in [
        ({"method": "covariance", "steps": 10}, "are for differences"),
        ({"ranges": {"q": 1}}, "Unknown parameter in ranges"),
        ({"ranges": {"p": -1}}, "must be a positive number"),
    ]:
        with pytest.raises(sparsefr.UsageError, match=words):
            sparsefr.linear_response(Relaxation(), **settings)
    assert "too short" in differences(Solenoid(), steps=500).warnings[0]


@pytest.mark.ranks
@pytest.mark.parametrize("system", [["solenoid", "--set", "dim=3"], ["plate", "--set", "n=4"]])
def test_orbits_are_shared_among_any_number_of_ranks(system, tmp_path):
    command = ["run", *system, "--method=differences", "--steps=5e4", "--spinup=100"]
    for ranks in (2, 3):
        cli(*command, "--out", tmp_path, "--walltime=0:0:0", ranks=ranks, status=75)
    shared, serial = cli_json(*command, "--out", tmp_path, ranks=2), cli_json(*command)
    assert (shared["derivative"], shared["settings"]["ranks"]) == (serial["derivative"], 2)


def test_an_executable_gets_long_runs(tmp_path):
    (script := tmp_path / "relax.py").write_text(
        "import sys\nx, a = float(open('state.in').read()), float(sys.argv[2])\nrows = []\n"
        "for _ in range(int(sys.argv[1])):\n    rows.append(x := x / 2 + a * a)\n"
        "open('objectives.out', 'w').writelines(f'{row:.6g}\\n' for row in rows)\n"
        "open('state.out', 'w').write(f'{x:.6g}\\n')\nopen(sys.argv[3], 'a').write('.')\n"
    )
    command = [sys.executable, "-S", script, "{steps}", "{a}", tmp_path / "launches"]
    system = sparsefr.adapters.from_executable(command, [1.0], {"a": 0.7123}, ["x"])
    result = sparsefr.linear_response(system)
    assert result.derivative["x", "a"].value == pytest.approx(4 * 0.7123, rel=1e-3)
    assert "about 6 digits" in result.settings["reasons"][0]
    assert len((tmp_path / "launches").read_text()) < 150


def test_a_run_that_turned_to_differences_starts_another(tmp_path):
    sparsefr.linear_response(Henon(), steps=5000, out=tmp_path)
    state = np.load(tmp_path / "differences/final_state.npy")
    given, stored = (differences(Henon(), steps=5000, initial_state=x) for x in (state, tmp_path))
    assert numbers(given) == numbers(stored)


def test_settings_hold_only_what_the_run_measured(tmp_path):
    result = sparsefr.linear_response(Doubling(), method="differences", steps=20_000, out=tmp_path)
    settings = result.settings
    assert (settings["name"], settings["device"]) == ("Doubling", "cpu")
    assert not {"system", "mode", "unstable_dim", "segments", "window"} & set(settings)
    assert sparsefr.load(tmp_path).about == result.about
