import numpy as np
import pytest
from models import CountedCircle, Relaxation
from support import SOLENOID, assert_matches, cli, cli_json, numbers

import sparsefr
from sparsefr.estimators.fast.small_problem import damped_coefficients, shadowing_coefficients
from sparsefr.orbit import legs
from sparsefr.parallel import signals
from sparsefr.storage.checkpoint_files import committed
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.solenoid import Solenoid

FIXED = {"segment_steps": 4, "unstable_dim": 2, "spinup": 10, "method": "covariance"}


def run(system=None, **changes):
    return sparsefr.linear_response(system or Solenoid(dim=3), **{**FIXED, **changes})


@pytest.mark.parametrize(
    "solve",
    [shadowing_coefficients, lambda R, b, *rest: damped_coefficients(R, b, 0.3, *rest)],
    ids=["exact", "damped"],
)
def test_the_filter_carries_the_whole_past(solve):
    rng = np.random.default_rng(0)
    R = np.exp([1, 0.1, -0.1, -2])[:, None] * (np.eye(4) + np.triu(rng.normal(size=(30, 4, 4)), 1))
    b = rng.normal(size=(30, 4, 2))
    past = solve(R[:20], b[:20], None, 12)[1]
    np.testing.assert_allclose(solve(R[12:], b[12:], past)[0], solve(R, b)[0][12:], atol=1e-9)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lambda: Solenoid(dim=3), {}),
        (Lorenz63, {"unstable_dim": 1, "segment_steps": 100, "spinup": 1000}),
    ],
)
def test_legs_give_the_series_of_one_long_leg(make, settings, monkeypatch):
    (in_legs,) = run(make(), segments=900, **settings).series
    monkeypatch.setattr(legs.Legs, "end_after", lambda self, segment: 10**6)
    (whole,) = run(make(), segments=900, **settings).series
    for name, expected in whole.arrays().items():
        scale = np.abs(expected).std()
        np.testing.assert_allclose(in_legs.arrays()[name], expected, atol=2e-3 * scale, rtol=1e-3)


@pytest.mark.parametrize("settings", [{}, {"method": "fast-response", "window": 3}])
def test_a_run_extended_again_and_again_has_the_bits_of_an_unbroken_one(settings, tmp_path):
    for segments in (20, 127, 128, 131, 134, 256, 300, 700):
        extended = run(segments=segments, out=tmp_path, **settings)
        assert numbers(extended) == numbers(run(segments=segments, **settings))


def test_extending_redoes_at_most_a_leg_and_nothing_else_is_done_twice(tmp_path):
    steps = []
    for segments in (2500, 2500, 2510):
        run(system := CountedCircle(), segments=segments, unstable_dim=1, out=tmp_path / "run")
        steps.append(system.steps)
    first, checking, extending = steps  # a finished run only checks its system
    run(shorter := CountedCircle(), segments=1500, unstable_dim=1, out=tmp_path / "shorter")
    assert first - shorter.steps < 2 * 4 * 1000 + 500 + 2048  # the last confirms it
    assert extending - checking < 2 * 4 * 2500 / 4


def test_an_unfinished_run_has_derivatives_and_a_verdict(tmp_path):
    class Interrupted(Solenoid):
        segments = 0

        def advance_segment(self, segment):
            self.segments += 1
            if self.segments == 12_000:
                signals.received.append(0)
            super().advance_segment(segment)

    with pytest.raises(sparsefr.Stopped):
        sparsefr.linear_response(Interrupted(), segments=100_000, out=tmp_path)
    result = sparsefr.load(tmp_path, partial=True)
    assert (result.verdict, len(result.warnings)) == ("reliable", 1)
    assert "unfinished" in result.warnings[0]
    assert_matches(result.derivative["phi", "gamma"], SOLENOID, 0.02)
    # Nothing is set aside for the segments to come, and R is kept for one leg.
    originals = [path for path in tmp_path.rglob("*") if path.suffix != ".copy"]
    assert sum(path.stat().st_size for path in originals) < 10e6


def test_a_checkpoint_writes_only_what_is_new(tmp_path):
    run(segments=30_000, out=tmp_path)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    with pytest.raises(sparsefr.Stopped):
        run(segments=60_000, out=tmp_path, walltime=0)
    new = [p for p in tmp_path.rglob("*.npz") if before.get(p) != p.stat().st_mtime_ns]
    assert committed(tmp_path)[0] / "tables.npz" in new
    assert sum(p.stat().st_size for p in new) < (tmp_path / "series.npz").stat().st_size / 10


def test_a_tolerance_sets_the_length_and_a_tighter_one_extends_the_run(tmp_path):
    for tolerance in (0.15, 0.05):
        result = sparsefr.linear_response(Solenoid(), tolerance=tolerance, out=tmp_path)
        estimate = result.derivative["phi", "gamma"]
        assert (result.verdict, result.warnings) == ("reliable", [])
        assert 0.5 * tolerance < estimate.error / estimate.value <= tolerance
        assert_matches(estimate, SOLENOID, 0.25 * tolerance)
    assert numbers(result) == numbers(sparsefr.linear_response(Solenoid(), tolerance=0.05))


def test_a_tolerance_has_a_budget_and_a_meaning_at_zero():
    assert "Raise --segments to " in run(tolerance=1e-4, segments=500).warnings[-1]
    constant = sparsefr.linear_response(Relaxation(), tolerance=1e-6)
    assert (constant.warnings, constant.derivative["constant", "p"].value) == ([], 0)


def test_a_later_leg_that_overturns_the_unstable_dimension_says_so():
    def step(x, p):
        """The last variable is chaotic while the clock x[1] is young, and shrinks ever after."""
        angle = (2 * x[0] + p["g"] * np.sin(x[0])) % (2 * np.pi)
        return np.array([angle, 0.995 * x[1], (0.5 + 20 * x[1]) * np.sin(x[2])])

    system = sparsefr.adapters.from_callbacks(
        step, [1.0, 0.9, 0.3], {"g": 0.3}, {"J": lambda x: np.cos(x[0])}, periods=[2 * np.pi, 0, 0]
    )
    result = run(system, unstable_dim=3, segment_steps=2, spinup=0, segments=800)
    assert result.settings["unstable_dim"] == 1
    assert any("before segment" in w or "date from segment" in w for w in result.warnings)


PLATE = ["run", "plate", "--set", "n=7", "rotors=3", "--segment-steps=4", "--unstable-dim=3"]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "flags",
    [
        [],
        pytest.param(
            ["--store-orbit", "--method=fast-response", "--window=3"], marks=pytest.mark.long
        ),
    ],
)
def test_a_run_resumes_on_any_number_of_ranks(flags, tmp_path):
    """The plate's orbit has the same bits on any ranks, so the answer must agree closely."""
    command = [*PLATE, *flags, "--spinup=20", "--out"]
    for segments, ranks in [(140, 2), (270, 3)]:
        cli(*command, tmp_path / "a", f"--segments={segments}", ranks=ranks)
    for ranks in (None, 2):
        cli(*command, tmp_path / "a", "--segments=400", "--walltime=0:0:0", ranks=ranks, status=75)
    moved = cli_json(*command, tmp_path / "a", "--segments=400", ranks=3)
    serial = cli_json(*command, tmp_path / "b", "--segments=400")
    for objective, row in serial["derivative"].items():
        for parameter, estimate in row.items():
            assert moved["derivative"][objective][parameter] == pytest.approx(estimate, abs=1e-5)
    np.testing.assert_array_equal(*(np.load(tmp_path / name / "final_state.npy") for name in "ab"))


@pytest.mark.ranks
def test_an_ensemble_resumes_on_fewer_ranks_than_orbits(tmp_path):
    command = ["run", "solenoid", "--set", "dim=3", "--segments=150", "--ensemble=3"]
    cli(*command, "--out", tmp_path, "--walltime=0:0:0", ranks=3, status=75)
    assert numbers(cli_json(*command, "--out", tmp_path, ranks=2)) == numbers(cli_json(*command))
