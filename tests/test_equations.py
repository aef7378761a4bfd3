import math
import os

import numpy as np
import pytest
import scipy.fft
from support import EXAMPLES, TESTS, cli_json, python

import sparsefr
from sparsefr.adapters import from_equations
from sparsefr.parallel.group import Group
from sparsefr.stepping.stepper import Stepper
from sparsefr.systems.kuramoto import Kuramoto

WALLS = {"low": {"u": {"value": 0.5}, "w": {"slope": 0.2}}, "high": {"value": -1, "slope": 0.1}}


def wide_rule(f, p):
    u, w, a = f["u"], f["w"], p["a"]
    return {
        "u": 0.3 * np.sin(u[2, -1] * w) + a[0, 1] * u[-2, 0] / 4 + f["mask"][1, 1] * p["b"] ** 2,
        "w": np.tanh(u * a + w[-1, 1]) / 2 - (u * w)[1, 0] / 9 + np.sqrt(2 + p["b"] * u**2) % 7,
    }


def wide(comm=None):
    """Two fields, a stencil two points wide, unlike walls, data, and a parameter on the grid."""
    rng = np.random.default_rng(0)
    u, w, a, mask = rng.uniform(0.2, 1, (4, 5, 6))
    objectives = {"J": lambda f, p: p["a"] * f["u"][1, 0] * f["w"] + p["b"]}
    return from_equations(
        wide_rule,
        {"u": u, "w": w},
        {"a": a, "b": 0.7},
        objectives,
        boundaries=[WALLS, "periodic"],
        data={"mask": mask},
        comm=comm,
    )


def test_a_step_is_the_rule_on_a_padded_grid():
    system = wide()
    x = system.initial_state(None)
    u, w = x.reshape(5, 6, 2).transpose(2, 0, 1)
    a, mask = np.random.default_rng(0).uniform(0.2, 1, (4, 5, 6))[2:]

    class Padded(np.ndarray):
        def __getitem__(self, offset):
            return np.roll(np.asarray(self), np.negative(offset), axis=(0, 1))

    def padded(low, inside, high):
        return np.vstack([*low, inside, *high]).view(Padded)

    ones = np.ones(6)
    f = {
        "u": padded([1 - u[0], 0.5 * ones], u, [-ones, u[-1] + 0.2]),
        "w": padded([w[1] - 0.6, w[0] - 0.2], w, [-ones, w[-1] + 0.2]),
        "mask": padded(mask[1::-1], mask, mask[:-3:-1]),
    }
    new = wide_rule(f, {"a": padded(a[1::-1], a, a[:-3:-1]), "b": 0.7})
    expected = np.stack([np.asarray(new[name])[2:-2] for name in "uw"], axis=-1)
    np.testing.assert_allclose(system.step(x), expected.ravel(), rtol=1e-13)


@pytest.mark.parametrize("make", [wide, Kuramoto])
def test_the_orbit_has_the_same_bits_with_and_without_tangents(make):
    stepper = Stepper(make(), Group())
    plain, carrying = (
        stepper.segment(stepper.origin.copy(), 7, np.ones((stepper.rows, k))) for k in (0, 1)
    )
    assert stepper.advance(plain, 0) == stepper.advance(carrying, 0)
    assert np.abs(plain.x - stepper.origin).max() > 0.01
    np.testing.assert_allclose(plain.objectives, carrying.objectives, rtol=1e-12)


def test_every_operator_is_the_derivative_that_it_should_be():
    report = sparsefr.check(wide())
    assert report, report
    assert not [test for test in report.tests if test.status == "skipped"]


@pytest.mark.ranks
def test_every_operator_on_a_grid_that_is_split_along_both_axes():
    report = cli_json("check", f"{TESTS}/test_equations.py:wide", ranks=4)
    assert report["ok"]
    assert [test["status"] for test in report["tests"] if test["test"] == "dot-product"] == [
        "ok"
    ] * 7


def test_a_parameter_on_the_grid_has_a_derivative_at_each_point():
    def rate(f, p):
        return {"T": f["T"][-1] - 2 * f["T"] + f["T"][1] + p["source"]}

    system = from_equations(
        rate, {"T": 0}, {"source": np.ones(5)}, {"T": lambda f: f["T"]}, 0.4, boundaries="wall"
    )
    result = sparsefr.linear_response(system)
    i = np.arange(1, 6)
    assert result.verdict == "reliable"
    np.testing.assert_allclose(
        result.derivative["T", "source"].value, i * (6 - i) / 2 / 5, rtol=1e-7
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (lambda f, p: f["u"] if f["u"] > 0 else 0, "as `if`, min and max do"),
        (lambda f, p: np.fft.rfft(f["u"]), "cannot take an FFT.*`constraints`"),
        (lambda f, p: scipy.fft.dct(f["u"]), "cannot take an FFT"),
        (lambda f, p: np.eye(4) @ f["u"], "cannot apply a matrix.*from_jax"),
        (lambda f, p: np.linalg.solve(np.eye(4), f["u"]), "cannot apply a matrix"),
        (lambda f, p: 1j * f["u"], "real and imaginary parts as two fields"),
        (lambda f, p: np.roll(f["u"], 1), "Index the field to reach a neighbour"),
        (lambda f, p: np.sin(f["u"], out=np.empty(1)), "out="),
        (lambda f, p: f["u"].at[4], "a place on its axis"),
        (lambda f, p: f["u"][1:3], r"write u.at\[4\]"),
        (lambda f, p: math.sin(f["u"]), "math.sin"),
        (lambda f, p: f["uu"], "Unknown field 'uu'. Did you mean 'u'"),
        (lambda f, p: p["b"], "Unknown parameter 'b'"),
        (lambda f, p: f["u"][1, 0], "an offset is 1 whole"),
        (lambda f, p: np.ones(4) * f["u"], "as `data`"),
    ],
)
def test_a_rule_that_cannot_be_traced_is_named(formula, words):
    with pytest.raises(sparsefr.UsageError, match=f"Cannot trace the rule.*{words}"):
        from_equations(
            lambda f, p: {"u": formula(f, p)}, {"u": np.ones(4)}, {"a": 1}, {"J": lambda f: f["u"]}
        )


def test_names_never_become_source_and_a_second_run_compiles_nothing(tmp_path):
    script = (
        "import numpy as np, sparsefr\nname = 'x\"); raise SystemExit(1) #'\n"
        "system = sparsefr.adapters.from_equations(\n"
        "    lambda f, p: {name: (np.array([[0.5, 2.0]]) @ [f[name], p[name + '!']])[0]},\n"
        "    {name: 1.0}, {name + '!': 2.0}, {name: lambda f: f[name]})\n"
        "print('step', system.step(np.ones(1)))\n"
    )
    environment = {**os.environ, "SPARSEFR_CACHE": str(tmp_path)}

    def compiled():
        assert "step [4.5]" in python("-c", script, env=environment).stdout
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    assert compiled() == compiled() != {}
    sources = [path.read_text() for path in tmp_path.glob("rules/*.py")]
    assert sources
    assert not any("SystemExit" in source for source in sources)


@pytest.mark.ranks
def test_a_grid_split_along_both_axes_gives_the_serial_answer():
    command = ["run", f"{TESTS}/test_equations.py:wide", "--wrt=b", "--method=shadowing"]
    command += ["--segments=8", "--segment-steps=3", "--unstable-dim=2", "--spinup=2"]
    serial, split = cli_json(*command), cli_json(*command, ranks=4)
    assert split["shadowing"]["J"]["b"] == pytest.approx(serial["shadowing"]["J"]["b"], rel=1e-9)


@pytest.mark.ranks
@pytest.mark.long
def test_the_example_in_three_dimensions():
    command = ["run", f"{EXAMPLES}/heated_block.py:block", "--set", "n=6", "--segments=400"]
    serial, split = cli_json(*command), cli_json(*command, ranks=2)
    assert serial["verdict"] == split["verdict"] == "reliable"
    for part in ("shadowing", "unstable"):
        for name, estimate in serial[part]["T"].items():
            assert split[part]["T"][name] == pytest.approx(estimate, rel=1e-5)
