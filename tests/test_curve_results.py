"""What users read from a curve: the mean and its covariance, predictions, and given directions."""

import csv
import math

import numpy as np
import pytest
from models import TWO_PI, Relaxing
from support import assert_matches, cli_json

import sparsefr
from sparsefr.adapters import from_equations, from_step
from sparsefr.cli.main import main

MOMENTS = {"T": lambda f: f["T"], "T2": lambda f: f["T"] ** 2, "other": lambda f: np.cos(f["y"])}


def differences(system, steps, **settings):
    return sparsefr.linear_response(system, method="differences", steps=steps, **settings)


def variance(mean):
    return mean["T2"] - mean["T"] ** 2


def narrow_feature(seed):
    """A peak, a threshold, a cap or a pole, about one width from the parameter's value."""
    rng = np.random.default_rng([seed, 5])
    zero, offset, trend = rng.choice([1.0, 300.0, 1e5]), rng.choice([0, 300]), rng.choice([0, 0.3])
    width, at = zero * 10 ** rng.uniform(-3.3, -1.3), rng.choice([-1, 1]) * rng.uniform(0.4, 1.2)
    shape = [
        lambda u: math.exp(-((u - at) ** 2) / 2),
        lambda u: math.tanh(u - at),
        lambda u: min(u, at) if at > 0 else max(u, at),
        lambda u: 1 / (1.05 + abs(at) - min(u, 1 + abs(at))),
    ][seed % 4]

    def target(p):
        return offset + shape((p - zero) / width) + trend * (p - zero) / width

    slope = (target(zero + 1e-5 * width) - target(zero - 1e-5 * width)) / (2e-5 * width)
    return Relaxing(target, zero, rng.choice([0.3, 1, 3]), seed), target(zero), slope


def test_narrow_peaks_thresholds_and_caps():
    found = []
    for seed in range(32):
        system, mean, slope = narrow_feature(seed)
        result = differences(system, 300_000, seed=seed)
        ours, level = result.derivative["J", "p"], result.mean["J"]
        off = abs(ours.value - slope) / ours.error, abs(level.value - mean) / level.error
        found += [(*off, ours.error / abs(slope), level.error)] * (result.verdict == "reliable")
    off, mean_off, errors, mean_errors = np.transpose(found)
    assert len(found) >= 0.9 * 32
    assert np.mean(off < 2) >= 0.85 and max(off) < 4 and np.median(errors) < 0.08
    assert np.sqrt(np.mean(mean_off**2)) < 1.4 and np.median(mean_errors) < 0.01


def test_the_mean_is_as_sure_as_it_says_and_half_as_precise_as_a_plain_run():
    steps, runs = 40_000, 40
    systems = [Relaxing(lambda p: p**3, 1.0, 2.0, seed) for seed in range(runs)]
    means = [differences(s, steps, seed=seed).mean["J"] for seed, s in enumerate(systems)]
    off, errors = np.transpose([(mean.value - 1, mean.error) for mean in means])
    assert np.sqrt(np.mean((off / errors) ** 2)) < 1.3
    assert np.median(errors) < 2.1 * 2.0 / steps**0.5


def weather():
    """Two uniform angles. T has a mean of 288 + b, and a variance of a^2 / 2."""

    def rule(f, p):
        x, y = (3 * f["x"]) % TWO_PI, (5 * f["y"]) % TWO_PI
        return {"x": x, "y": y, "T": 288 + p["b"] + p["a"] * np.cos(x)}

    return from_equations(rule, {"x": 1.0, "y": 2.0, "T": 288.0}, {"a": 2.0, "b": 1.0}, MOMENTS)


@pytest.mark.parametrize(
    "settings", [{"method": "differences", "steps": 400_000}, {"segments": 4000}]
)
def test_the_means_covariance_and_a_function_of_them(settings, tmp_path):
    result = sparsefr.linear_response(weather(), out=tmp_path, **settings)
    covariance, errors = result.mean_covariance, [mean.error for mean in result.mean.values()]
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), errors)
    correlation = covariance / np.outer(errors, errors)
    assert correlation[0, 1] > 0.999 and abs(correlation[0, 2]) < 0.75
    assert result.mean["T2"].error > 1
    assert_matches(result.derived_mean(variance), (2, 0), 0.03)
    assert vars(result.derived_mean(lambda mean: mean["T"])) == pytest.approx(
        vars(result.mean["T"])
    )
    np.testing.assert_allclose(sparsefr.load(tmp_path).mean_covariance, covariance)
    if not result.averages:
        with pytest.raises(sparsefr.UsageError, match="measures no range"):
            result.predict({"a": 2.1})


def test_predictions_within_the_range_and_none_beyond(tmp_path):
    result = differences(Relaxing(lambda p: 1 / p, 2.0, 1.0), 400_000, out=tmp_path)
    low, high = result.settings["ranges"]["p"]
    for value in np.linspace(low, high, 5):
        assert_matches(result.predict({"p": value})["J"], (1 / value, 0), 0.005)
    assert vars(result.predict({"p": 2.0})["J"]) == vars(result.mean["J"])
    for values, words in [
        ({"p": 1.1 * high}, "measured only from"),
        ({"q": 2.0}, "Choices: p"),
        ({"p": [2.0, 2.1]}, "must be a number"),
    ]:
        with pytest.raises(sparsefr.UsageError, match=words):
            result.predict(values)

    ends = {"mean_at_low": 1 / low, "mean_at_high": 1 / high}
    assert main(["export", str(tmp_path)]) == main(["report", str(tmp_path)]) == 0
    (row,) = csv.DictReader(next(tmp_path.rglob("derivatives.csv")).read_text().splitlines())
    page = (tmp_path / "report.html").read_text()
    for name, truth in ends.items():
        assert_matches(estimate := getattr(result, name)["J", "p"], (truth, 0), 0.005)
        assert float(row[name]) == estimate.value
        assert str(estimate) in repr(sparsefr.load(tmp_path)) and str(estimate) in page
    assert page.index("The response curve") < page.index("The solution")


@pytest.mark.parametrize("count", [2, 6])
def test_a_prediction_allows_for_parameters_that_act_on_each_other(count):
    values = {f"a{i}": 1.0 + i for i in range(count)}
    kick = np.random.default_rng(0).normal

    def step(x, p):
        return (x + math.prod(p.values()) ** (2 / count)) / 2 + 0.3 * kick()

    result = differences(from_step(step, [2.0], values, {"J": np.sum}), 60_000)
    moved = {n: (v + result.settings["ranges"][n][1]) / 2 for n, v in values.items()}
    truth, own = (math.prod(p.values()) ** (2 / count) for p in (moved, values))
    assert_matches(result.predict(moved)["J"], (truth, 0), 0.25 * (truth - own))


def closure(count=97):
    """The mean is g . w + 0.1 (g . w)^2, for weights of both signs."""
    rng = np.random.default_rng(1)
    gradient, weights = rng.normal(size=(2, count)) / [[count**0.5], [1]]

    def step(x, p):
        drive = gradient @ (p["w"] - weights)
        return (x + drive + 0.1 * drive**2) / 2 + 0.05 * rng.normal()

    return from_step(step, [0.0], {"w": weights}, {"J": np.sum}), gradient


def make_closure():
    return closure()[0]


def test_given_directions(tmp_path):
    system, gradient = closure()
    rows = np.array([gradient, np.ones(97) / 97**0.5 + gradient / 2])
    settings = {"steps": 40_000, "out": tmp_path / "run"}
    result = sparsefr.linear_response(system, directions={"w": rows}, **settings)
    estimate = result.derivative["J", "w"]
    assert result.verdict == "reliable" and "2 given directions" in repr(result)
    for value, error, truth in zip(estimate.value, estimate.error, rows @ gradient, strict=True):
        assert_matches({"value": value, "error": error}, (truth, 0), 0.03)
    drive = 0.1 * gradient @ gradient
    assert_matches(result.predict({"w": [0.1, 0]})["J"], (drive + 0.1 * drive**2, 0), 0.005)
    with pytest.raises(sparsefr.UsageError, match="directions"):
        sparsefr.linear_response(system, directions={"w": 2 * rows}, **settings)
    assert main(["export", str(tmp_path / "run")]) == main(["report", str(tmp_path / "run")]) == 0

    np.save(tmp_path / "rows.npy", rows[:1])
    flags = f"--directions=w={tmp_path / 'rows.npy'}", "--steps=10000"
    found = cli_json("run", f"{__file__}:make_closure", *flags)["derivative"]["J"]["w"]
    assert found["value"] == pytest.approx([gradient @ gradient], abs=0.05)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"directions": {"w": np.ones(3)}}, r"give \[direction\]"),
        ({"directions": {"w": np.ones((2, 4))}}, r"shape of that array, \(3,\)"),
        ({"directions": {"w": np.zeros((1, 3))}}, "not all zero"),
        ({"directions": {"v": np.ones((1, 3))}}, "Choices: w"),
        ({"directions": {"w": np.ones((1, 3))}, "method": "covariance"}, "are for differences"),
    ],
)
def test_directions_that_do_not_fit(settings, words):
    with pytest.raises(sparsefr.UsageError, match=words):
        sparsefr.linear_response(closure(3)[0], **settings)


def test_no_entry_of_an_array_crosses_zero():
    weights = np.array([1, -1, 0.3, -0.2, 0.1, -0.05, 0.02, -0.01])

    def step(x, p):
        assert (p["w"] * weights > 0).all()
        return (x + np.abs(p["w"]).sum()) / 2

    result = differences(from_step(step, [1.0], {"w": weights}, {"J": np.sum}), 30_000)
    assert result.settings["failures"] == []
    np.testing.assert_allclose(result.derivative["J", "w"].value, np.sign(weights), rtol=1e-3)


@pytest.mark.parametrize("weights", [[1, -2, 0.5, -0.3, 0, 3], [1, 2, 0.5, 0.3, 3]])
@pytest.mark.parametrize("steps", [None, 20_000])
def test_a_steady_array_has_true_errors(weights, steps):
    gains, weights = np.arange(1, len(weights) + 1) / 4, np.array(weights, float)
    system = from_step(
        lambda x, p: (x + gains @ np.tanh(p["w"])) / 2, [0.0], {"w": weights}, {"J": np.sum}
    )
    result = differences(system, steps)
    estimate = result.derivative["J", "w"]
    assert result.verdict == "reliable" and estimate.error.max() < 0.02
    assert (np.abs(estimate.value - gains / np.cosh(weights) ** 2) < 3.5 * estimate.error).all()
    with pytest.raises(sparsefr.UsageError, match=r"w\[0\] was measured only from"):
        result.predict({"w": 3 * weights})


def test_many_directions_keep_to_a_given_range():
    moves, rows = [], np.random.default_rng(1).normal(size=(9, 20))

    def step(x, p):
        moves.append(np.abs(p["w"] - 1).max())
        return (x + np.sin(p["w"]).sum()) / 2

    system = from_step(step, [0.0], {"w": np.ones(20)}, {"J": np.sum})
    result = differences(system, 30_000, directions={"w": rows}, ranges={"w": 0.02})
    assert max(moves) <= 0.02
    np.testing.assert_allclose(
        result.derivative["J", "w"].value, rows.sum(axis=1) * np.cos(1), atol=1e-3
    )


def test_a_small_peak_on_a_slope_does_not_pull_the_mean_off_the_centre():
    def target(p):
        return p + 0.1 * math.exp(-(((p - 1) / 0.02) ** 2))

    for seed in range(4):
        result = differences(Relaxing(target, 1.01, 1.0, seed), 120_000, seed=seed)
        assert_matches(result.mean["J"], (target(1.01), 0), 0.015)
        if result.verdict == "reliable":
            assert_matches(result.derivative["J", "p"], (-2.894, 0), 5)
