"""Solvers that are objects, and step functions that should have been."""

from types import SimpleNamespace

import numpy as np
import pytest
from models import steep_circle
from support import STEEP, assert_matches, numbers, resumed_until_done

import sparsefr
from sparsefr import linear_response
from sparsefr.adapters import from_model, from_step


class Pond:
    """It has a calendar and its own noise. The mean of y^2 is 4.5455 F^2 + 5.263 s^2."""

    def __init__(self, p, rng=None):
        self.p, self.rng, self.day, self.y = p, rng or np.random.default_rng(7), 0, 0.0

    def advance(self):
        sun = self.p["F"] * np.cos(0.3 * self.day)
        self.y, self.day = 0.9 * self.y + sun + self.p["s"] * self.rng.normal(), self.day + 1

    def save(self, folder):
        state = self.rng.bit_generator.state["state"]
        (folder / "pond").write_text(
            f"{self.day} {float(self.y)!r} {state['state']} {state['inc']}"
        )

    @classmethod
    def restore(cls, folder, p):
        day, y, state, inc = (folder / "pond").read_text().split()
        (pond := cls(p)).day, pond.y = int(day), float(y)
        bits = pond.rng.bit_generator
        bits.state = {**bits.state, "state": {"state": int(state), "inc": int(inc)}}
        return pond


BY_F = 1 / abs(np.exp(0.3j) - 0.9) ** 2
SQUARE = {"y2": lambda pond: pond.y**2}


def pond(noise, make=lambda p, rng: Pond(p, rng), advance=Pond.advance, **more):
    return from_model(make, advance, {"F": 1.0, "s": noise}, SQUARE, **more)


def by_f(system, **settings):
    return linear_response(system, parameters="F", **{"steps": 60_000, **settings})


def test_each_orbit_has_its_own_calendar():
    result = by_f(pond(0.0))
    assert (result.verdict, result.settings["method"]) == ("reliable", "differences")
    assert_matches(result.derivative["y2", "F"], (BY_F, 0), 1e-3)
    assert "unknowns" not in str(result)


def test_the_budget_counts_every_step_of_every_model():
    steps = []
    result = by_f(pond(0.5, advance=lambda model: steps.append(model.advance())), spinup=1000)
    assert_matches(result.derivative["y2", "F"], (BY_F, 0), 0.6)
    assert 59_000 < len(steps) < 61_500


def test_chaotic_models_that_start_alike_part_ways(tmp_path):
    def advance(model):
        model.x = steep_circle(model.x, model.p)

    def make(p):
        return SimpleNamespace(x=1.0, p=p)

    system = from_model(make, advance, {"g": 0.2}, {"cos": lambda model: np.cos(model.x)})
    for seed in (1, 2):
        linear_response(
            system, steps=60_000, ranges={"g": 0.15}, seed=seed, out=tmp_path / str(seed)
        )
    merged = sparsefr.merge(tmp_path.iterdir())
    assert merged.verdict == "reliable"
    assert "counted once" not in str(merged)
    assert_matches(merged.derivative["cos", "g"], STEEP, 0.05)


def test_saved_models_resume_bit_for_bit(tmp_path):
    system = pond(0.5, save=Pond.save, restore=Pond.restore)
    resumed, stops = resumed_until_done(lambda **job: by_f(system, spinup=300, **job), out=tmp_path)
    assert stops > 10
    assert numbers(resumed) == numbers(by_f(system, spinup=300))


@pytest.mark.parametrize("make", [lambda p, rng: Pond(p, rng), lambda p: Pond(p)])
def test_without_saving_an_extended_run_keeps_its_averages_and_counts_no_noise_twice(
    make, tmp_path
):
    first, longer = (by_f(pond(0.5, make), steps=n, out=tmp_path) for n in (40_000, 80_000))
    assert longer.verdict == "reliable"
    is_replayed = make.__code__.co_argcount == 1  # so that only half of the steps count
    assert_matches(longer.derivative["y2", "F"], (BY_F, 0), 0.6 * (1 + is_replayed) ** 0.5)
    gain = first.mean["y2"].error / longer.mean["y2"].error
    assert gain < 1.25 if is_replayed else gain > 1.15


def test_a_model_that_fails_keeps_its_average_and_is_replaced():
    calls = iter(range(10**9))

    def advance(model):
        if next(calls) == 30_000:
            raise OSError("the licence server is down")
        model.advance()

    result = by_f(pond(0.5, advance=advance))
    assert result.verdict == "reliable"
    assert_matches(result.derivative["y2", "F"], (BY_F, 0), 0.6)
    assert result.settings["failures"][0]["cause"] == "OSError"


def test_a_sweep_and_an_objective_that_reads_the_time():
    objectives = {"lag": lambda pond, p, t: pond.day - 2 * t, **SQUARE}
    system = from_model(Pond, Pond.advance, {"F": 1.0, "s": 0.0}, objectives, dt=0.5)
    swept = sparsefr.sweep(system, "F", [1.0, 2.0], steps=3000, tangents=0).to_dict()
    assert swept["mean"]["lag"][0]["value"] == 0
    assert swept["mean"]["y2"][1]["value"] == pytest.approx(2 * BY_F, rel=1e-4)


def test_a_sweep_takes_its_tangents_by_differences_unless_told_not_to():
    with pytest.raises(sparsefr.UsageError, match='sweep with method="auto"'):
        sparsefr.sweep(pond(0.0), "F", [1.0, 2.0], steps=3000, tangents=1, method="covariance")
    options = {"steps": 3000, "tangents": 1, "tolerance": 0.01}
    swept = sparsefr.sweep(pond(0.0), "F", [1.0, 2.0], **options)
    assert swept.tangents[2.0].derivative["y2", "F"].value == pytest.approx(2 * BY_F, rel=1e-3)


def test_mistakes_are_named(tmp_path):
    only, shared = Pond({"F": 1.0, "s": 0.0}), {}

    def sharing(p):
        shared.update(p)
        return Pond(shared)

    for system, words in [
        (pond(0.0, lambda p: only), "share something"),
        (pond(0.0, sharing), "share something"),
        (pond(0.0, lambda p: None), "make returned None"),
        (pond(0.0, advance=lambda model: Pond(model.p)), "must change the one"),
    ]:
        with pytest.raises(sparsefr.UsageError, match=words):
            by_f(system)
    with pytest.raises(sparsefr.UsageError, match="keeps to itself"):
        linear_response(pond(0.0), method="covariance")
    with pytest.raises(sparsefr.Stopped):
        by_f(pond(0.0), out=tmp_path, walltime=0)
    with pytest.raises(sparsefr.UsageError, match="first steps give other numbers"):
        by_f(pond(0.0, lambda p: Pond({**p, "F": p["F"] ** 2})), out=tmp_path)


def keeping(change):
    """A step that relaxes to a, plus what `change` makes of the calls and of the last state."""
    own = SimpleNamespace(calls=0, last=0.0, rng=np.random.default_rng(0), red=0.0)

    def step(x, p):
        own.calls, own.red = own.calls + 1, 0.95 * own.red + own.rng.normal()
        result, own.last = x / 2 + p["a"] / 2 + change(own, x), x[0]
        return result

    return from_step(step, [0.3], {"a": 1.0}, {"x": sum})


@pytest.mark.parametrize(
    "change",
    [
        lambda own, x: np.sin(own.calls / 500),
        lambda own, x: own.calls % 3,
        lambda own, x: own.calls // 3000 % 2,
        lambda own, x: 0.01 * (x - own.last),
    ],
    ids=["seasons", "cycle", "duty", "old level"],
)
def test_a_step_with_a_state_of_its_own_is_sent_to_from_model(change):
    with pytest.raises(sparsefr.UsageError, match=r"state of its own.*from_model"):
        linear_response(keeping(change), method="differences", steps=30_000)


@pytest.mark.parametrize(
    "change",
    [
        lambda own, x: 0.1 * own.rng.normal(),
        lambda own, x: 0.01 * own.red,
        lambda own, x: own.rng.random() < 0.01,
        lambda own, x: 1e-7 * np.sin(1e9 * own.last),
    ],
    ids=["white", "red", "kicks", "warm start"],
)
def test_noise_is_no_hidden_state_and_no_matter_of_precision(change):
    result = linear_response(keeping(change), segments=100, steps=60_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["x", "a"], (1, 1e-6), 0.05)
    is_rounding = "last" in change.__code__.co_names
    assert ("float64" in str(result.to_dict())) == is_rounding
