import itertools
import json
import re
import sys

import numpy as np
import pytest
from models import Circle, NoisyCircle, Relaxation
from support import TESTS, cli, cli_json, python, start

import sparsefr
from sparsefr.cli.main import main
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("run solenoyd", 2, "Did you mean 'solenoid'?"),
        ("rnu solenoid", 2, "Did you mean 'run'?"),
        ("run solenoid --wrt gama", 2, "Did you mean 'gamma'?"),
        ("run plate --set rotor=3", 2, "Did you mean 'rotors'?"),
        ("run plate --segment-step 3", 2, "Did you mean '--segment-steps'?"),
        ("run plate --set n", 2, "NAME=VALUE"),
        ("run plate --set n=big", 2, "takes a finite number"),
        ("run plate --set gamma=nan", 2, "takes a finite number"),
        ("run plate --set n=2.5", 2, "whole numbers"),
        ("run plate --set n=2", 2, "rotors <= n"),
        ("run solenoid --method covarience", 2, "Did you mean 'covariance'?"),
        ("run missing.py:System", 2, "no file missing.py"),
        ("run missing.module:System", 2, "no module"),
        (f"run {TESTS}/models.py:Circel", 2, "Did you mean 'Circle'?"),
        (f"run {TESTS}/models.py", 2, "Name the class"),
        ("run solenoid --segments 0", 2, "at least 1"),
        ("run solenoid --seed -1", 2, "at least 0"),
        ("run solenoid --unstable-dim 22", 2, "at most 21"),
        ("run lorenz63 --unstable-dim 3", 2, "at most 2"),
        ("run lorenz63 --method fast-response", 2, "maps only"),
        ("run lorenz63 --set dt=-1", 2, "dt must be a positive number"),
        ("run solenoid --segments 10 --segment-steps 2 --window 50", 2, "too short for its window"),
        ("run solenoid --walltime 00:10:00", 2, "needs a run folder"),
        ("run solenoid --walltime 30:00", 2, "HH:MM:SS"),
        ("run solenoid --unstable-dim 19", 1, "Too few columns"),
        ("run solenoid --unstable-dim 0", 1, "Too few columns"),
        ("run solenoid --segment-steps 30", 1, "Segments of 30 steps are too long"),
        ("run solenoid --segment-steps 200", 1, "lose rank"),
        ("run solenoid --unstable-dim 21 --segment-steps 20", 1, "lose rank"),
        ("run solenoid --segment-steps 3000", 1, "overflow"),
        ("run lorenz63 --set dt=1", 1, "needs dt < 0."),
        ("run plate --set n=1000000", 1, "GB of memory"),
        ("run plate --set n=1024 rotors=32 --unstable-dim 100000", 1, "GB of memory"),
        ("run solenoid --segments 10000000000 --spinup 10000000000", 1, "Lower --segments"),
        ("run solenoid --tolerance 0", 2, "a share of the derivative"),
        ("run solenoid --tolerance 1e-300", 2, "at least 1e-15"),
        ("run solenoid --steps 1e30", 2, "steps can be at most"),
        ("run solenoid --spinup 1e30", 2, "spinup can be at most"),
        ("run solenoid --segment-steps 1e10", 2, "segment_steps can be at most"),
        ("run solenoid --ensemble 1e9", 2, "ensemble can be at most"),
        ("run solenoid --segments 1e400", 2, "sensible size"),
        ("run solenoid --segments 1e999999999", 2, "sensible size"),
        ("run solenoid --set gamma=1e999999999", 2, "takes a finite number"),
        ("run solenoid --range gamma=1e400", 2, "NAME=H"),
        ("run \x1b[2J.py", 2, "\\x1b[2J.py"),
        ("sweep solenoid --wrt gamma --range 0 1 --points 1e8", 2, "points can be at most"),
        ("scale plate --ranks 1 --weak size", 2, "--set size=64"),
        ("scale plate --ranks 1 --launcher no-such-launcher", 2, "Cannot start no-such-launcher"),
        ("report nowhere", 2, "not a sparsefr run folder"),
    ],
)
def test_the_command_names_the_mistake(command, status, words, capsys):
    assert main(command.split()) == status
    output = capsys.readouterr()
    assert words in output.err
    assert "Traceback" not in output.err
    assert not output.out


def changed(base, **members):
    return type("Mine", (base,), members)()


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (Circle, "Call the class"),
        (
            changed(Circle, apply_hessian=None),
            'no apply_hessian. Define it, use method="shadowing"',
        ),
        (changed(Circle, dt=0.1), "no velocity, apply_velocity_jacobian"),
        (changed(Relaxation, rhs_hessian=None), "no rhs_hessian"),
        (changed(Circle, objectives="cos"), "list of distinct names"),
        (changed(Circle, weights=np.ones(2)), r"weights has shape \(2,\)"),
        (changed(Circle, step=lambda self, x: None), "step returned None"),
        (
            changed(Circle, apply_dX=lambda self, e: e.astype("f4")),
            "apply_dX returned dtype float32",
        ),
        (
            changed(Circle, apply_jacobian=lambda self, e: 2 * e[:, 0]),
            r"apply_jacobian returned shape \(1,\)",
        ),
        (changed(Circle, apply_dX=lambda self, e: 1j * e), "apply_dX returned dtype complex128"),
        (
            changed(Circle, apply_jacobian=lambda self, e: np.multiply(e, 2, out=e)),
            "changed its argument",
        ),
        (
            changed(Circle, initial_state=lambda self, rng: np.ones((2, 2))),
            "initial_state returned shape",
        ),
        (changed(Relaxation, rhs_jacobian=lambda self, x, e: -e[0]), "rhs_jacobian returned shape"),
        (changed(Solenoid, objectives=("a", "b")), r"observe returned shape \(1,\)"),
    ],
)
def test_a_malformed_system(system, words):
    with pytest.raises(sparsefr.UsageError, match=words):
        sparsefr.linear_response(system, method="covariance", segments=20)


@pytest.mark.parametrize(
    "name",
    [
        "step",
        "observe",
        "apply_jacobian",
        "apply_hessian",
        "apply_dX",
        "perturbation",
        "apply_gradient",
    ],
)
def test_a_nan_is_traced_to_its_operator_and_step(name):
    system = Circle()
    x = system.initial_state(np.random.default_rng(0))
    orbit = [x := system.step(x) for _ in range(50)]
    is_after_step = name in ("observe", "apply_gradient")
    operator = getattr(system, name)

    def poisoned(*arguments):
        point = arguments[0] if name in ("step", "observe") else system.x
        return operator(*arguments) * (np.nan if point == orbit[36 + is_after_step] else 1)

    setattr(system, name, poisoned)
    with pytest.raises(sparsefr.RunError, match=f"{name} returned NaN or overflowed at step 37"):
        sparsefr.linear_response(
            system, initial_state=orbit[0], spinup=0, segment_steps=5, unstable_dim=1
        )


def test_a_solver_that_is_not_repeatable_is_refused_without_a_folder():
    with pytest.raises(sparsefr.RunError, match="not bitwise repeatable"):
        sparsefr.linear_response(NoisyCircle(), method="covariance")


@pytest.mark.parametrize(
    ("name", "words"), [("step", "replay drifted"), ("apply_jacobian", "tangents drifted")]
)
def test_a_replay_that_drifts_late(name, words):
    system = Circle()
    operator = getattr(system, name)
    gradient, calls = system.apply_gradient, itertools.count()

    def drifting_in_pass_two(e):
        if next(calls) == 30:
            setattr(system, name, lambda y: 1.01 * operator(y))
        return gradient(e)

    system.apply_gradient = drifting_in_pass_two
    with pytest.raises(sparsefr.RunError, match=words):
        sparsefr.linear_response(system, method="covariance", segments=20)


def test_a_parameter_that_the_kernels_do_not_know_is_not_silently_zero():
    for system in (Plate(n=4), Lorenz63()):
        system.parameters["new"] = 1.0
        with pytest.raises(sparsefr.UsageError, match="'new'"):
            sparsefr.linear_response(system, "new", segments=10)


def test_json_stands_alone_whatever_the_solver_prints(tmp_path):
    (tmp_path / "loud.py").write_text(
        f"import os, sys\nsys.path.append({str(TESTS)!r})\nfrom models import Circle\n"
        "print('hello')\nos.write(1, b'from compiled code')\n"
    )
    result = cli_json("run", f"{tmp_path}/loud.py:Circle", "--set", "g=3/10", "--segments=1")
    assert result["derivative"]["cos"]["g"]["error"] is None
    assert result["settings"]["parameters"] == {"g": 0.3}


def test_a_batch_log_gets_plain_progress_lines():
    run = cli("run", "solenoid", "--segments=200")
    assert "pass 2: 200/200\n" in run.stderr
    assert "\r" not in run.stderr
    assert run.stdout.startswith("Verdict: reliable")


def test_with_a_tolerance_the_time_left_is_that_of_the_forecast():
    with start(sys.executable, "-m", "sparsefr", "run", "solenoid", "--tolerance=0.01") as job:
        line = next((line for line in job.stderr if line.endswith(" left\n")), "")
        job.kill()
    assert ", about " in line
    assert int(line.split("/")[1].split(",")[0]) < 400_000  # which is the budget


def test_a_terminal_gets_a_progress_bar():
    script = "import pty, sys; pty.spawn([sys.executable, '-m', 'sparsefr', *sys.argv[1:]])"
    assert re.search(
        r"pass 2: +\d+%\|", python("-c", script, "run", "solenoid", "--segments=200").stdout
    )


def test_listing_and_version(capsys):
    assert main(["systems", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["solenoid"]["keywords"] == {"dim": 21, "gamma": 0.1}
    assert cli("--version").stdout == f"sparsefr {sparsefr.__version__}\n"
