"""What real flows need of a rule: an obstacle, an open outlet and a fixed flow rate."""

import re

import numpy as np
import pytest
from support import EXAMPLES, TESTS, python

import sparsefr
from sparsefr.adapters import from_equations
from sparsefr.device.choosing import default_device, load_jax, stepper_on
from sparsefr.parallel.group import Group

load_jax("This test")  # in double precision
BANKS = {
    "low": {"u": {"value": 0, "at": 0.5}, "v": {"value": 0, "at": 0}},
    "high": {"u": {"value": 0, "at": 0.5}, "v": {"value": 0}},
}
INLET = {"u": {"value": "U", "at": 0}, "v": {"value": 0, "at": 0.5}}
OUTLET = {"u": {"slope": 0}, "v": {"slope": 0}}


def stokes(shape, along="periodic", fluid=None, push=None, flow_rate=False, **more):
    def lap(q):
        return q[1, 0] + q[-1, 0] + q[0, 1] + q[0, -1] - 4 * q

    def rate(f, p):
        u = lap(f["u"]) - (f["p"] - f["p"][-1, 0]) + (f["G"] if flow_rate else p["U"] * bool(push))
        v = lap(f["v"]) - (f["p"] - f["p"][0, -1])
        if fluid is None:
            return {"u": u, "v": v}
        return {"u": f["m"] * f["m"][-1, 0] * u, "v": f["m"] * f["m"][0, -1] * v}

    def constraints(f, p):
        held = {"p": f["u"][1, 0] - f["u"] + f["v"][0, 1] - f["v"]}
        return held | ({"G": np.mean(f["u"]) - p["U"]} if flow_rate else {})

    objectives = {
        "Q": lambda f: f["u"].at[-2, :].mean(),
        "drop": lambda f: (f["p"] - f["p"][1, 0]).at[-4, :].mean(),
        "last": lambda f: f["p"].at[-1, :].mean(),
    } | ({"G": lambda f: f["G"]} if flow_rate else {})
    more |= {"shape": shape, "boundaries": [along, BANKS], "constraints": constraints}
    data = None if fluid is None else {"m": fluid}
    return from_equations(
        rate, {"u": 0.0, "v": 0.0}, {"U": 1.0}, objectives, 0.2, data=data, **more
    )


def slopes(system, **settings):
    result = sparsefr.linear_response(system, **settings)
    assert (result.verdict, result.settings["method"]) == ("reliable", "covariance"), result
    return {name: result.derivative[name, "U"].value for name in result.mean}


def friction(n):
    """The pressure's drop in a cell, in a channel of n cells with a mean speed of 1."""
    return 12 / (n**2 + 2)


def block():
    (fluid := np.ones((8, 6)))[3:5, 2:4] = 0
    return fluid


def dense_flow_rate(fluid):
    """Steady Stokes flow with a unit push, by least squares on all its equations."""
    n, m = fluid.shape
    open_u, open_v = fluid * np.roll(fluid, 1, 0), fluid * np.roll(fluid, 1, 1) * (np.arange(m) > 0)

    def residual(z, push):
        u, v, p = z.reshape(3, n, m)
        wide_u, wide_v = np.c_[-u[:, :1], u, -u[:, -1:]], np.pad(v, ((0, 0), (1, 1)))
        lap_u, lap_v = (
            np.roll(q, 1, 0) + np.roll(q, -1, 0) + w[:, 2:] + w[:, :-2] - 4 * q
            for q, w in ((u, wide_u), (v, wide_v))
        )
        return np.ravel(
            [
                np.where(open_u, lap_u - p + np.roll(p, 1, 0) + push, u),
                np.where(open_v, lap_v - p + np.roll(p, 1, 1), v),
                np.roll(u, -1, 0) - u + wide_v[:, 2:] - v,
            ]
        )

    matrix = np.transpose([residual(unit, 0) for unit in np.eye(3 * n * m)])
    return np.linalg.lstsq(matrix, -residual(np.zeros(3 * n * m), 1))[0][: n * m].mean()


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_an_obstacle(mode):
    found = slopes(stokes((8, 6), fluid=block(), push=True), mode=mode)
    assert found["Q"] == pytest.approx(dense_flow_rate(block()), rel=1e-6)


def test_a_fixed_flow_rate_with_and_without_an_obstacle():
    assert slopes(stokes((8, 6), flow_rate=True))["G"] == pytest.approx(friction(6), rel=1e-6)
    found = slopes(stokes((8, 6), fluid=block(), flow_rate=True))
    assert (found["Q"], found["G"]) == pytest.approx((1, 1 / dense_flow_rate(block())), rel=1e-6)


def test_an_open_outlet_lets_the_flow_leave_at_a_pressure_of_zero():
    found = slopes(stokes((24, 4), {"low": INLET, "high": OUTLET}))
    expected = {"Q": 1, "drop": friction(4), "last": friction(4) / 2}
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_difference_in_pressure_drives_a_flow_between_open_ends():
    ends = {"low": OUTLET | {"p": {"value": "U", "at": 0.5}}, "high": OUTLET}
    assert slopes(stokes((8, 4), ends))["Q"] == pytest.approx(1 / 8 / friction(4), rel=1e-6)


def test_both_back_ends_take_the_same_steps_round_an_obstacle():
    for system in (
        stokes((8, 6), {"low": INLET, "high": OUTLET}, block()),
        stokes((8, 6), fluid=block(), flow_rate=True),
    ):
        ends = []
        for device in (None, default_device()):
            stepper = stepper_on(device, system, Group(), 0, 0)
            stepper.advance(segment := stepper.segment(stepper.origin.copy(), 20), 0)
            ends.append(segment.x)
        assert np.abs(ends[0]).max() > 1
        np.testing.assert_allclose(*ends, atol=1e-11)


@pytest.mark.parametrize("method", ["auto", "differences"])
def test_an_inflow_that_cannot_leave_is_refused(method):
    closed = {"u": {"value": 1.0}, "v": {"slope": 0}}
    with pytest.raises(sparsefr.UsageError, match="'p' cannot hold once U is changed"):
        sparsefr.linear_response(stokes((8, 4), {"low": INLET, "high": closed}), method=method)


@pytest.mark.ranks
def test_obstacles_and_outlets_on_a_split_grid():
    python(TESTS / "ranks.py", "channels_on_a_split_grid", ranks=2)


@pytest.mark.long
def test_a_square_bar_sheds_at_the_published_rate():
    printed = python(EXAMPLES / "square_bar.py", 8).stdout
    strouhal, drag = map(float, re.findall(r"\d\.\d+", printed))
    assert (strouhal, drag) == pytest.approx((0.137, 1.365), rel=0.05)


def test_a_source_that_no_field_can_balance_is_refused():
    def heated(constraint):
        return from_equations(
            lambda f, p: {"s": p["q"] * f["heater"] - f["s"]},
            {"s": 0.0},
            {"q": 1.0},
            {"T": lambda f: f["T"].at[0]},
            dt=0.5,
            boundaries={"slope": 0.0},
            data={"heater": np.array([1.0, 0, 0])},
            constraints=lambda f, p: {
                "T": f["T"][1] - 2 * f["T"] + f["T"][-1] + constraint(f["s"])
            },
        )

    with pytest.raises(sparsefr.UsageError, match=r"uniform part.*np\.mean"):
        sparsefr.linear_response(heated(lambda s: s))
    result = sparsefr.linear_response(heated(lambda s: s - np.mean(s)))
    assert result.derivative["T", "q"].value == pytest.approx(5 / 9)
