"""Programs whose restarts, clocks or files could lead astray. awk starts fast."""

import numpy as np
import pytest
from support import assert_matches, numbers, resumed_until_done

import sparsefr
from sparsefr.adapters import from_executable

RELAX = "x += (a - x) / 2"


def program(step, row="x", header="time J", time="i", setup="", digits=17, x=0.5, **options):
    """It has the state x and the parameter a, and counts the steps of each run in i."""
    text = (
        f'BEGIN {{ getline x < "state.in"; {setup}; print "# {header}" > "objectives.out"; '
        f'for (i = 1; i <= n; i++) {{ {step}; printf "%.17g %.{digits}g\\n", {time}, {row} '
        f'> "objectives.out" }} printf "%.{digits}g\\n", x > "state.out" }}'
    )
    command = ["awk", "-v", "n={steps}", "-v", "a={a}", text]
    return from_executable(command, [x], {"a": 1.0}, ["J"], workers=1, **options)


def slope(system, **settings):
    result = sparsefr.linear_response(system, **{"steps": 60_000} | settings)
    assert result.verdict == "reliable", result
    return result.derivative["J", "a"]


def own_clock(**options):
    return program("x += 0.1 * (a * (1 - cos(i / 50)) - x)", **options)


def test_a_program_that_counts_its_own_steps_gets_unbroken_runs():
    assert_matches(slope(own_clock()), (1, 1e-5), 0.01)
    for needs_restarts in (
        lambda: sparsefr.linear_response(own_clock(), method="covariance"),
        lambda: sparsefr.lyapunov(own_clock()),
    ):
        with pytest.raises(sparsefr.RunError, match="count its own steps"):
            needs_restarts()
    swept = sparsefr.sweep(own_clock(), "a", [1, 2], steps=20_000, tangents=0, spinup=100)
    assert_matches(swept.slope["J"], (1, 0.005), 0.05)


def test_unbroken_runs_keep_to_the_budget_and_resume(tmp_path):
    settings = {"method": "differences", "steps": 20_000, "spinup": 100}
    whole = sparsefr.linear_response(own_clock(), **settings)
    assert 19_000 < whole.settings["steps"] <= 20_200
    resumed, stops = resumed_until_done(
        lambda **job: sparsefr.linear_response(own_clock(), **settings, **job), out=tmp_path
    )
    assert (numbers(resumed), stops > 3) == (numbers(whole), True)


def test_a_fixed_seed_is_not_replayed():
    step = "s = s * 16807 % 2147483647; x = 0.9 * x + 0.1 * a + 1.5 * (s / 2147483647 - 0.5)"
    assert_matches(slope(program(step, "x * x", setup="s = 12345"), steps=200_000), (2, 0), 0.3)


def test_an_event_at_a_late_step_of_the_programs_own_count():
    system = program(f"{RELAX}; if (i % 100 == 0) x += 50 * a")
    assert_matches(slope(system), (2, 1e-3), 0.05)


def test_an_old_time_level_may_be_trusted():
    step = "r = a - x; x += 0.1 * (1.5 * r - 0.5 * (i > 1 ? old : r)) + 0.1 * sin(x * 40); old = r"
    results = [
        sparsefr.linear_response(
            program(step, trust_restarts=is_trusted), method="differences", steps=20_000
        )
        for is_trusted in (False, True)
    ]
    kept = [sum(o["length"] for o in result.averages[0].settings["orbits"]) for result in results]
    assert kept[0] < kept[1]


def test_digits_that_are_lost_in_a_restart_are_no_fault():
    system = program("x = 2 * x + 0.3 * a * sin(x); x %= 6.283185307179586", "cos(x)", digits=12)
    settings = {"unstable_dim": 1, "segment_steps": 3, "segments": 8, "spinup": 20}
    assert sparsefr.linear_response(system, method="shadowing", **settings).series


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({}, 0.5),
        ({"header": "age J", "clock": "age"}, 0.5),
        ({"header": "time_s J"}, 0.5),
        ({"header": "age J"}, None),
        ({"header": "cpu J"}, 0.375),
        ({"clock": False}, 0.375),
    ],
)
def test_uneven_steps_are_weighed_by_their_time(options, truth):
    """A phase, whose steps have a density of 1 + sin / 2. The objective is a (1 - sin) / 2."""
    step = "h = 0.05 / (1 + sin(x) / 2); h = 0.05 / (1 + sin(x + h / 2) / 2); x += h; t += h"
    system = program(step, "a * (1 - sin(x)) / 2", time="t", **options)
    if truth is None:
        with pytest.raises(sparsefr.RunError, match="clock='age'"):
            slope(system, method="differences")
    else:
        assert_matches(slope(system, method="differences"), (truth, 3e-4), 0.005)


def test_files_left_in_the_template_are_not_read(tmp_path):
    (tmp_path / "state.out").write_text("7\n")
    (tmp_path / "objectives.out").write_text("# J\n7\n")
    system = from_executable(
        ["true"], [0.5], {"a": 1.0}, ["J"], template=tmp_path, workdir=tmp_path.parent
    )
    with pytest.raises(sparsefr.RunError, match=r"did not write state\.out"):
        sparsefr.linear_response(system)


@pytest.mark.parametrize("word", ["a={nuu}", "{NU}", "--nu={nu:.3f}", "-n {stpes} -q", "x={other}"])
def test_braces_that_would_not_be_filled_in_are_refused(word):
    with pytest.raises(sparsefr.UsageError, match=r"would not be filled in.*nu"):
        from_executable(["awk", word], [0.5], {"nu": 1.0}, ["J"])


def test_a_name_may_hold_braces_and_a_last_line_may_lack_its_break():
    text = 'BEGIN { getline x < "state.in"; for (i = 1; i <= n; i++) { x += (a - x) / 2; '
    text += 'printf "\\n%.17g", x > "objectives.out" } printf "%.17g", x > "state.out" }'
    command = ["awk", "-v", "n={steps}", "-v", "a={T_{in}}", text]
    system = from_executable(command, [0.5], {"T_{in}": 1.0}, ["J"])
    result = sparsefr.linear_response(system, method="differences", steps=4000, spinup=100)
    assert result.verdict == "reliable"
    np.testing.assert_allclose(result.derivative["J", "T_{in}"].value, 1, rtol=1e-5)
