"""Guided differences: the gradient of turbulence by a field."""

import tracemalloc
from functools import cache, partial

import numpy as np
import pytest
from fields import brute_force, covered, distance, flame, lorenz96, resonator, waves, weather
from support import TESTS, assert_matches, cli_json, numbers, resumed_until_done

import sparsefr
from sparsefr import Estimate, linear_response
from sparsefr.adapters import from_callbacks, from_equations
from sparsefr.cli.main import main

# By symmetry, each entry's is that by a uniform forcing of 8, over their number.
UNIFORM = np.array([0.1355, 0.0007])


def ring(n=40, objectives=None, rule=lorenz96, **parameters):
    start = {"x": lambda rng, i: rng.normal(2, 1, len(i))}
    parameters = {"F": np.full(n, 8.0)} | parameters
    objectives = objectives or {"x": lambda f: f["x"]}
    return from_equations(rule, start, parameters, objectives, 0.05, shape=(n,))


def assert_uniform(found, largest_error):
    """Its errors hold, and are below this share of the true gradient."""
    truth = Estimate(*np.outer(UNIFORM, np.ones(40)) / 40)
    claimed = np.linalg.norm(found.error) / np.linalg.norm(truth.value)
    assert distance(found.value, truth) < 2 * claimed < 2 * largest_error


@cache
def of_the_ring():
    return linear_response(ring(), steps=400_000)


@pytest.mark.parametrize(
    ("make", "within", "claimed"),
    [
        (weather, 0.15, 0.15),
        (flame, 0.25, 0.35),
        pytest.param(waves, 0.15, 0.15, marks=pytest.mark.long),
        pytest.param(resonator, 0.15, 0.15, marks=pytest.mark.long),
    ],
)
def test_a_budget_is_all_that_the_gradient_of_turbulence_needs(make, within, claimed):
    truth, results = brute_force(make.__name__), []
    for seed in range(3):
        results.append(result := linear_response(make(), steps=2_000_000, seed=seed))
        assert result.settings["method"] == "guided"
        assert result.timing["solver_steps"] < 2_000_000
    results = [result for result in results if result.verdict == "reliable"]
    assert len(results) >= 2  # about one run of the flame in ten is too short to tell
    ((pair, _),) = result.derivative.items()
    found = [result.derivative[pair] for result in results]
    assert np.median([distance(each.value, truth) for each in found]) < within
    assert np.mean([covered(each, truth) for each in found]) > 0.8
    for result, each in zip(results, found, strict=True):
        whole = result.settings["relative_error"]["J"][pair[1]]
        assert whole == pytest.approx(np.linalg.norm(each.error) / np.linalg.norm(each.value))
        assert 0 < result.settings["outside"]["J"][pair[1]] < whole < claimed


@pytest.mark.long
def test_a_ring_ten_times_as_long_needs_at_most_twice_the_steps():
    found = linear_response(weather(2560), steps=4_000_000).derivative["J", "F"].value
    near = distance(found[:256], truth := brute_force("weather"))
    assert np.hypot(near, np.linalg.norm(found[256:]) / np.linalg.norm(truth.value)) < 0.15


def test_a_few_entries_get_plain_differences_and_many_are_guided():
    assert linear_response(ring(14), steps=50_000).settings["method"] == "differences"
    result = of_the_ring()
    assert (result.verdict, result.settings["method"]) == ("reliable", "guided")
    assert_uniform(result.derivative["x", "F"], 0.25)
    assert "outside the lines" in str(result)


def test_what_a_guided_result_can_and_cannot_derive():
    result = of_the_ring()
    squared, mean = result.derived(lambda mean: mean["x"] ** 2)["F"], result.mean["x"]
    assert_uniform(Estimate(*np.divide([*vars(squared).values()], 2 * mean.value)), 0.25)
    assert result.derived_mean(lambda mean: 2 * mean["x"]).error == pytest.approx(2 * mean.error)
    with pytest.raises(sparsefr.UsageError, match='method="differences"'):
        result.predict({"F": np.full(40, 8.1)})


def test_a_number_beside_a_field_is_measured_by_itself():
    def rule(f, p):
        return {"x": lorenz96(f, p)["x"] - p["less"]}

    result = linear_response(ring(rule=rule, F=np.full(40, 4.0), less=-4.0), steps=800_000)
    assert (result.verdict, result.settings["unguided"]) == ("reliable", ["less"])
    assert_matches(result.derivative["x", "less"], (-UNIFORM[0], UNIFORM[1]), 0.015)
    assert_uniform(result.derivative["x", "F"], 0.4)


def steady(parameters, seen=None, **more):
    """Its state settles at the squares of the parameters, and J weighs the i-th of those by i."""

    def values(p):
        return np.hstack([*map(np.ravel, p.values())])

    def step(x, p):
        if seen is not None:
            seen.append(values(p))
        return (x + values(p) ** 2) / 2

    def transposed(x, p, w):
        rows = np.split(values(p)[:, None] * w, np.cumsum([*map(np.size, p.values())])[:-1])
        return dict(zip(p, rows, strict=True))

    count = len(values(parameters))
    return from_callbacks(
        step,
        np.zeros(count),
        parameters,
        {"J": lambda x: np.arange(count) @ x},
        jacobian=lambda x, p: np.eye(count) / 2,
        **{"perturbation_transpose": transposed, **more},
    )


def test_so_is_a_small_array():
    pair = np.array([[3.0, -2.0]])
    result = linear_response(steady({"k": np.ones(30), "pair": pair}), method="guided", steps=8000)
    assert result.derivative["J", "pair"].value == pytest.approx(2 * pair * [30, 31], rel=1e-4)


def test_many_single_numbers_of_any_size_share_their_lines():
    values = np.geomspace(0.5, 20, 30)
    system = steady({f"k{i}": value for i, value in enumerate(values)})
    result = linear_response(system, method="guided", steps=5000)
    assert result.verdict == "reliable"
    found = np.array([[*vars(e).values()] for e in result.derivative.values()])
    truth = 2 * np.arange(30) * values
    assert np.linalg.norm(values * (found[:, 0] - truth)) < 0.01 * np.linalg.norm(values * truth)
    assert (np.abs(found[:, 0] - truth) < 3 * found[:, 1]).all()


@pytest.mark.parametrize("fault", ["zero", "reversed", "half blind"])
def test_a_misleading_adjoint_leaves_the_errors_honest(fault):
    def transposed(x, p, w):
        right = p["k"][:, None] * w
        blind = right * (np.arange(60) % 2)[:, None]
        return {"k": {"zero": 0 * right, "reversed": -right[::-1], "half blind": blind}[fault]}

    system = steady({"k": np.ones(60)}, perturbation_transpose=transposed)
    found = linear_response(system, method="guided", steps=5000).derivative["J", "k"]
    miss = np.linalg.norm(found.value - 2 * np.arange(60))
    assert miss / 2.5 < np.linalg.norm(found.error) < 6 * miss


def test_an_objective_that_jumps_is_not_left_to_the_adjoint():
    """The adjoint sees only the smooth part, which is small."""
    objectives = {"J": lambda f: np.where(f["x"] > 2, 1.0, 0.0) + 0.05 * f["x"]}
    truth = linear_response(ring(objectives=objectives, F=8.0), steps=400_000).derivative["J", "F"]
    assert truth.value > 10 * truth.error
    result = linear_response(ring(objectives=objectives), steps=400_000, method="guided")
    found = result.derivative["J", "F"]
    assert np.mean(np.abs(found.value - truth.value / 40) < 2 * found.error) > 0.9
    assert "no adjoint can see that" in " ".join(result.warnings)
    by_default = linear_response(ring(objectives=objectives), steps=100_000)
    assert by_default.settings["method"] == "differences"


def test_zeros_stay_as_they_are_if_the_solver_cannot_go_below():
    def rod(source):
        def rate(f, p):
            return {"T": f["T"] / 2 + p["q"] + p["q"] ** 1.5}

        return from_equations(rate, {"T": np.ones(40)}, {"q": source}, {"T": lambda f: f["T"]})

    source = np.fmax(np.linspace(-1, 1, 40), 0)
    result = linear_response(rod(source), method="guided", steps=20_000)
    assert (result.verdict, result.settings["failures"]) == ("reliable", [])
    assert result.derivative["T", "q"].value == pytest.approx((1 + 1.5 * source**0.5) / 20, 0.01)
    with pytest.raises(sparsefr.UsageError, match="Start from a small value"):
        linear_response(rod(0 * source), method="guided", steps=20_000)


def test_a_model_that_runs_away_is_caught(monkeypatch):
    monkeypatch.setattr("sparsefr.estimators.guided.guide._PULL", 0.5)
    result = linear_response(ring(), steps=400_000, method="guided")
    assert result.settings["runaways"] > 0
    assert_uniform(result.derivative["x", "F"], 0.5)


@pytest.mark.parametrize("furthest", [None, 0.01])
def test_no_entry_crosses_zero_or_leaves_its_range(furthest):
    values, seen = np.geomspace(1e-3, 1, 40), []
    ranges = furthest and {"k": furthest}
    linear_response(steady({"k": values}, seen), method="guided", steps=5000, ranges=ranges)
    moves = np.abs(np.array(seen) - values)
    assert moves.any()
    assert (moves <= (furthest or 0.6 * values) + 1e-12).all()


def test_a_tolerance_is_held_against_the_whole_gradient():
    result = linear_response(ring(), tolerance=0.2, steps=4_000_000)
    assert result.settings["relative_error"]["x"]["F"] <= 0.2
    assert result.settings["steps"] < 2_000_000
    assert result.settings["lines"] == {"F": 32}
    assert_uniform(result.derivative["x", "F"], 0.25)


def test_the_memory_does_not_grow_with_the_orbit():
    def peak(steps):
        tracemalloc.start()
        linear_response(ring(1000), steps=steps, method="guided")
        most, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        return most

    peak(10_000)  # compiles
    assert peak(200_000) < 1.5 * peak(50_000)


@pytest.mark.long
def test_a_run_that_is_stopped_at_every_chance_gives_the_same_numbers(tmp_path):
    run = partial(linear_response, ring(), method="guided", steps=6000)
    resumed, stops = resumed_until_done(run, out=tmp_path)
    assert stops > 100
    assert numbers(resumed) == numbers(run()) == numbers(sparsefr.load(tmp_path))


def test_a_run_folder_extends_merges_and_reports(tmp_path):
    def errors(seed, steps):
        result = linear_response(ring(), steps=steps, seed=seed, out=tmp_path / str(seed))
        return result.settings["guide_steps"], result.settings["relative_error"]["x"]["F"]

    short, longer, far_longer = (errors(0, steps) for steps in (100_000, 150_000, 600_000))
    assert short[0] == longer[0] < far_longer[0] / 3  # only a far larger budget starts over
    assert far_longer[1] < short[1]
    errors(1, 400_000)
    merged = sparsefr.merge([tmp_path / "0", tmp_path / "1"])
    assert merged.settings["steps"] == pytest.approx(1e6, rel=0.01)
    assert_uniform(merged.derivative["x", "F"], 0.25)
    for command in ("report", "export", "status"):
        assert main([command, str(tmp_path / "0")]) == 0
    assert 'alt="d x / d F"' in (tmp_path / "0/report.html").read_text()


def test_a_plan_foresees_it_from_a_few_windows():
    planned = sparsefr.plan(ring(), steps=400_000)
    assert (planned.method, planned.mode) == ("guided", "adjoint")
    assert planned.pilot[0] < 20_000
    assert planned.steps == pytest.approx((of_the_ring().timing["solver_steps"],) * 2, rel=0.05)


def test_on_a_device():
    result = linear_response(ring(), steps=200_000, method="guided", device="jax")
    assert (result.verdict, result.settings["device"]) == ("reliable", "jax")
    assert_uniform(result.derivative["x", "F"], 0.35)


def test_a_system_without_transposes_is_told_so():
    system = sparsefr.adapters.from_step(
        lambda x, p: x / 2, [0.0], {"a": np.ones(30)}, {"J": np.sum}
    )
    with pytest.raises(sparsefr.UsageError, match="needs the transposes"):
        linear_response(system, method="guided")


@pytest.mark.ranks
@pytest.mark.parametrize("ensemble", [pytest.param(1, marks=pytest.mark.long), 2])
def test_on_ranks_that_split_the_field_or_share_the_orbits(ensemble, tmp_path):
    words = "run", f"{TESTS}/fields.py:weather", "--steps=4e5", f"--ensemble={ensemble}"
    assert cli_json(*words, "--out", tmp_path, ranks=2)["verdict"] == "reliable"
    found, truth = sparsefr.load(tmp_path).derivative["J", "F"], brute_force("weather")
    assert distance(found.value, truth) < 2 * np.linalg.norm(found.error) / 1.14 < 0.5
