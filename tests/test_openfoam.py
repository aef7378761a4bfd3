"""The real OpenFOAM, on the cases in mpi_examples/openfoam."""

import os
import shutil
import signal
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
from foam import (
    DRAG,
    FIELDS,
    add_functions,
    append,
    average,
    edit,
    example,
    heater,
    on_patch,
    plain_history,
    plain_slope,
    tutorial,
    utility,
)
from support import (
    TESTS,
    assert_matches,
    cli,
    cli_json,
    contents,
    finish,
    numbers,
    resumed_until_done,
    start,
    wait_for,
)

import sparsefr
from sparsefr.adapters import from_openfoam
from sparsefr.adapters.openfoam.dictionaries import Dictionary
from sparsefr.parallel.group import Group

pytestmark = pytest.mark.openfoam
NU, SQUARE = {"nu": "constant/transportProperties/nu"}, {"U2": "mean/volAverage(U2)"}
NU_FILE, LID = "constant/transportProperties", "fixedValue; value uniform (1 0 0);"
CONTROL, SPEED = "system/controlDict", "0/U/boundaryField/lid/value[0]"
FLAGS = ["--parameter", "constant/transportProperties/nu", "--objective", "U2=mean/volAverage(U2)"]
# By central differences of separate runs, the cavity's with a step of 1e-5. The wake's is from
# benchmarks/wake_reference.py.
CAVITY, SHEDDING, WAKE = 0.0437219, (-2.7414, 0.0008), (-18.9, 1.3)


@pytest.fixture
def meshed(tmp_path):
    return lambda name: example(name, tmp_path / name)


@pytest.fixture
def viscous(meshed):
    """A small cavity that settles within a few hundred steps."""
    case = meshed("cavity")
    edit(case / "system/blockMeshDict", "(20 20 1)", "(10 10 1)")
    utility(case, "blockMesh")
    edit(case / NU_FILE, "0.01;", "0.1;")
    return case


def slope_of(case, parameter, objective="mean/1", ranks=1, **settings):
    system = from_openfoam(case, {"p": parameter}, {"J": objective}, ranks)
    result = sparsefr.linear_response(system, **{"spinup": 200, "steps": 6000, **settings})
    assert result.verdict == "reliable", result
    return result.derivative["J", "p"]


def assert_near(estimate, plain, share=0.002):
    assert_matches(estimate, (plain, share * plain), 10 * share * abs(plain))


def solvers_in(folder):
    found = [p.info["cwd"] or "" for p in psutil.process_iter(["cwd"])]
    return [cwd for cwd in found if cwd.startswith(str(folder))]


def steps_in(out):
    while True:
        with suppress(FileNotFoundError):  # a brief trial removes its file
            return sum(path.stat().st_size // 8 for path in out.glob("solver/runs/*.objectives"))


def test_the_cavity_survives_a_kill_and_is_never_written_to(meshed, tmp_path):
    case, out = meshed("cavity"), tmp_path / "run"
    before, command = contents(case), ["run", case, *FLAGS, "--spinup=1200", "--steps=24000"]
    command += ["--range", "nu=0.0001"]  # further out, the solver's own average has a small jump
    job = start(sys.executable, "-m", "sparsefr", *command, "--out", out)
    wait_for(lambda: steps_in(out) > 12_000)
    os.killpg(job.pid, signal.SIGKILL)
    job.communicate()
    wait_for(lambda: not solvers_in(out), timeout=20)
    done = {path: path.read_bytes() for path in out.glob("solver/runs/*.objectives")}
    result = cli_json(*command, "--out", out)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["U2"]["nu"], (CAVITY, 2e-7), 0.005 * CAVITY)
    assert all(path.read_bytes().startswith(data) for path, data in done.items())
    assert steps_in(out) < 28_000
    assert len(list(out.glob("solver/runs/*/*/U"))) < 60
    assert contents(case) == before
    assert numbers(cli_json(*command, "--out", out)) == numbers(result)
    edit(case / "system/fvSolution", "nCorrectors 2", "nCorrectors 3")
    assert "case's checksum" in cli(*command, "--out", out, status=2).stderr


def test_the_ranks_of_an_ensemble_share_the_orbits(viscous, tmp_path):
    settings = ["--spinup=200", "--steps=6000", "--ensemble=2", "--workers=1"]
    result = cli_json("run", viscous, *FLAGS, *settings, "--out", tmp_path / "run", ranks=2)
    assert result["verdict"] == "reliable"
    plain = plain_slope(viscous, NU_FILE, "{};", 0.1, 0.002, (20, 25))
    assert_near(result["derivative"]["U2"]["nu"], plain)


def test_a_run_that_is_stopped_at_every_chance_restarts_its_solvers(viscous, tmp_path):
    system = from_openfoam(viscous, NU, SQUARE)

    def run(**job):
        return sparsefr.linear_response(system, spinup=200, steps=4000, **job)

    resumed, stops = resumed_until_done(run, out=tmp_path / "run")
    assert stops > 10
    assert resumed.derivative["U2", "nu"].value == pytest.approx(
        run().derivative["U2", "nu"].value, rel=1e-4
    )


def test_an_unfinished_run_of_format_2_keeps_its_averages(viscous, tmp_path):
    """The sample is without the solver's restarts, which are no longer read."""
    out = shutil.copytree(TESTS / "data/openfoam-format-2", tmp_path / "run")
    result = cli_json("run", viscous, *FLAGS, "--spinup=200", "--steps=12000", "--out", out)
    assert result["verdict"] == "reliable"
    plain = plain_slope(viscous, NU_FILE, "{};", 0.1, 0.002, (20, 25))
    assert_near(result["derivative"]["U2"]["nu"], plain)
    assert 5000 < steps_in(out) < 10_000


def test_a_signal_is_heeded_while_the_solver_is_silent(viscous, tmp_path):
    (silent := tmp_path / "silent").write_text("#!/bin/sh\nexec sleep 1000\n")
    silent.chmod(0o755)
    command = ["run", viscous, *FLAGS, "--solver", silent, "--out", out := tmp_path / "run"]
    job = start(sys.executable, "-m", "sparsefr", *command)
    wait_for(lambda: solvers_in(out))
    job.terminate()
    assert "Stopped by a signal" in finish(job, status=75, timeout=60).stderr
    assert not solvers_in(out)
    assert (
        "no step within the timeout of 1 s" in cli(*command, "--solver-timeout=1", status=1).stderr
    )


def test_a_variable_from_an_included_file_sets_a_wall_and_an_expression(viscous, tmp_path):
    (viscous / "settings").write_text("speed 1;")
    edit(viscous / "0/U", "dimensions", '#include "../settings"\ndimensions')
    edit(viscous / "0/U", "uniform (1 0 0)", "uniform ($speed 0 0)")
    edit(viscous / NU_FILE, "nu [", '#include "../settings"\nnu [')
    edit(viscous / NU_FILE, "0.1;", "#eval{ $speed/10 };")
    plain = plain_slope(viscous, "settings", "speed {};", 1, 0.01, (20, 25))
    assert_near(slope_of(viscous, "settings/speed", out=tmp_path / "run"), plain)
    assert from_openfoam(viscous, NU, SQUARE).parameters == {"nu": 0.1}
    (viscous / "settings").write_text("speed 1; unused 2;")
    with pytest.raises(sparsefr.UsageError, match="included files' checksum"):
        slope_of(viscous, "settings/speed", out=tmp_path / "run")


def test_the_entry_that_counts_is_the_one_that_is_edited(viscous):
    plain = plain_slope(viscous, NU_FILE, "{};", 0.1, 0.002, (20, 25))
    append(viscous / NU_FILE, "#if true\nnu #eval{ 1/10 };\n#else\nnu 7;\n#endif")
    assert_near(slope_of(viscous, NU["nu"]), plain)
    (viscous / "constant/later").write_text("nu 0.2;")
    append(viscous / NU_FILE, '#include "later"')
    with pytest.raises(sparsefr.UsageError, match="sets it again"):
        from_openfoam(viscous, NU, SQUARE)


def run_until(case, time, more=""):
    append(case / CONTROL, f"endTime {time}; writeInterval {time}; {more}")
    utility(case, "icoFoam")
    shutil.rmtree(case / "postProcessing")


@pytest.mark.parametrize(
    ("copy", "words"),
    [
        ("0.orig/U", "never reads that number in 0.orig/U. Name the number in 0/U"),
        ("0/U.orig", "never reads that number in 0/U.orig. Name the number in 0/U"),
        ("spare/U", "never reads"),
        ("5/U", "starts from the time 0 and never reads"),
        ("system/setExprFieldsDict.1", "never reads"),
    ],
)
def test_a_number_that_the_solver_never_reads_is_refused(copy, words, viscous):
    append(viscous / CONTROL, "startFrom firstTime;")
    (viscous / copy).parent.mkdir(exist_ok=True)
    shutil.copy(viscous / "0/U", viscous / copy)
    with pytest.raises(sparsefr.UsageError, match=words):
        from_openfoam(viscous, {"u": f"{copy}/boundaryField/lid/value[0]"}, SQUARE)


def test_a_variable_is_refused_if_the_mesh_or_the_start_was_made_from_it(viscous):
    (viscous / "settings").write_text("height 1; speed 1; viscosity 0.1;")
    shutil.copytree(viscous / "0", viscous / "0.orig")
    for file, old, new in [
        ("system/blockMeshDict", "(1 1 1) (0 1 1)", "(1 1 $height) (0 1 $height)"),
        ("0.orig/U", "(1 0 0)", "($speed 0 0)"),
        (NU_FILE, "0.1;", "#eval{ $viscosity * $height * $speed };"),
    ]:
        edit(viscous / file, old, new)
        edit(viscous / file, "FoamFile", '#include "../settings"\nFoamFile')
    for name, user in (("height", "system/blockMeshDict"), ("speed", "0.orig/U")):
        with pytest.raises(sparsefr.UsageError, match=f"also used by {user}"):
            from_openfoam(viscous, {"p": f"settings/{name}"}, SQUARE)
    assert from_openfoam(viscous, {"p": "settings/viscosity"}, SQUARE).parameters == {"p": 0.1}
    shutil.copy(viscous / "0.orig/U", viscous / "0/U")
    assert from_openfoam(viscous, {"p": "settings/speed"}, SQUARE).parameters == {"p": 1}


def test_an_earlier_time_counts_only_for_conditions_that_the_start_still_has(viscous):
    edit(viscous / "0/U", "internalField uniform (0 0 0)", "u 0; internalField uniform ($u 0 0)")
    run_until(viscous, 1)
    assert from_openfoam(viscous, {"p": SPEED}, SQUARE).parameters == {"p": 1}
    with pytest.raises(sparsefr.UsageError, match="starts from the time 1 and never reads"):
        from_openfoam(viscous, {"p": "0/U/u"}, SQUARE)
    edit(viscous / "1/U", "uniform (1 0 0)", "uniform (2 0 0)")
    with pytest.raises(sparsefr.UsageError, match="has another condition there"):
        from_openfoam(viscous, {"p": SPEED}, SQUARE)


@pytest.mark.parametrize(
    ("spelling", "name", "ranks"),
    [("fixed", "20.0000", 1), ("scientific", "2.0000e+01", 1), ("fixed", "20.0000", 2)],
)
def test_times_may_be_spelt_in_any_format(spelling, name, ranks, viscous):
    plain = plain_slope(viscous, "0/U", "uniform ({} 0 0)", 1, 0.01, (20, 25))
    (viscous / "speed").write_text("speed 1;")
    edit(viscous / "0/U", "dimensions", '#include "../speed"\ndimensions')
    edit(viscous / "0/U", "uniform (1 0 0)", "uniform ($speed 0 0)")
    (viscous / "0").rename(viscous / format(0, ".4f" if spelling == "fixed" else ".4e"))
    run_until(viscous, 20, f"timeFormat {spelling}; timePrecision 4;")
    assert (viscous / name / "p").exists()
    if ranks == 1:
        assert_near(slope_of(viscous, "speed/speed"), plain)
    else:  # the flow has settled, and the square of its speed goes nearly as that of the lid
        np.testing.assert_allclose(
            first_steps(viscous, "speed/speed", ranks=2), plain / 2, rtol=0.02
        )


@pytest.mark.parametrize("ranks", [1, 2])
def test_one_variable_drives_two_conditions_that_the_solver_rewrites(ranks, viscous):
    sine = "type sine; frequency 0.5; amplitude 0.5; scale (1 0 0); level ($speed 0 0);"
    edit(viscous / "0/U", LID, f"uniformFixedValue; uniformValue {{ {sine} }}")
    edit(
        viscous / "0/U",
        "walls { type noSlip;",
        '"w.*" { type fixedValue; value uniform ($speed 0 0);',
    )
    edit(viscous / "0/U", "dimensions", "speed 0.3;\ndimensions")
    plain = plain_slope(viscous, "0/U", "speed {};", 0.3, 0.01, (20, 30))
    assert_near(slope_of(viscous, "0/U/speed", ranks=ranks), plain)


def test_a_lid_that_is_on_for_half_of_a_long_cycle(viscous):
    square = "frequency 0.01; amplitude 0.5; scale (1 0 0); level (0.5 0 0);"
    edit(
        viscous / "0/U",
        LID,
        f"uniformFixedValue; uniformValue square; uniformValueCoeffs {{ {square} }}",
    )
    add_functions(viscous, DRAG % "lid")
    plain = plain_slope(viscous, NU_FILE, "{};", 0.1, 0.002, (100, 200), table="F/0/force.dat")
    assert_near(
        slope_of(viscous, NU["nu"], "F/force/pressure_x+viscous_x", steps=100_000), plain, 0.005
    )


def test_a_random_inlet_is_not_replayed(viscous):
    noisy = "referenceField uniform (1 0 0); fluctuationScale (0.5 0 0); alpha 0.1;"
    edit(viscous / "0/U", LID, f"turbulentInlet; {noisy} value uniform (1 0 0);")
    plain = plain_slope(viscous, "0/U", "referenceField uniform ({}", 1, 0.1, (10, 2000))
    estimate = slope_of(viscous, "0/U/boundaryField/lid/referenceField[0]", steps=30_000)
    assert_near(estimate, plain, 0.01)
    assert estimate.error > 0.003 * plain


def test_a_field_that_is_computed_only_at_write_times(viscous):
    add_functions(viscous, "\n#includeFunc mag(U)\n", average("mag(U)").replace("mean", "m"))
    estimate = slope_of(viscous, "0/U/boundaryField/lid/value[0]", "m/volAverage(mag(U))")
    add_functions(viscous, "mag(U) { executeControl timeStep; }")
    assert_near(
        estimate, plain_slope(viscous, "0/U", "uniform ({} 0 0)", 1, 0.01, (20, 25), table="m/0/*")
    )


@pytest.fixture
def duct(tmp_path):
    """A tracer takes 500 steps to cross it, in a flow that the solver does not change."""
    case = tutorial("basic/scalarTransportFoam/pitzDaily", tmp_path / "duct")
    head = "FoamFile {{ version 2.0; format ascii; class {}; object {}; }}\n".format
    (case / "system/blockMeshDict").write_text(
        head("dictionary", "blockMeshDict")
        + "vertices ((0 0 0) (10 0 0) (10 1 0) (0 1 0) (0 0 1) (10 0 1) (10 1 1) (0 1 1));"
        "blocks (hex (0 1 2 3 4 5 6 7) (100 1 1) simpleGrading (1 1 1));"
        "defaultPatch { name sides; type empty; }"
        "boundary (in { type patch; faces ((0 4 7 3)); } out { type patch; faces ((2 6 5 1)); });"
    )
    for name, kind, units, value in (
        ("U", "Vector", "0 1 -1 0", "(1 0 0)"),
        ("T", "Scalar", "0 0 0 1", "300"),
    ):
        inlet = "$internalField" if name == "U" else "uniform 350"
        (case / "0" / name).write_text(
            head(f"vol{kind}Field", name)
            + f"dimensions [{units} 0 0 0]; internalField uniform {value}; boundaryField {{ "
            f"in {{ type fixedValue; value {inlet}; }} out {{ type zeroGradient; }} "
            "sides { type empty; } }"
        )
    append(case / "system/controlDict", "deltaT 0.02;")
    utility(case, "blockMesh")
    return case


def test_a_change_that_takes_a_while_to_arrive(duct):
    add_functions(duct, on_patch("out", "areaAverage", "T"))
    assert_near(slope_of(duct, "0/T/boundaryField/in/value", spinup=2000, steps=40_000), 1.0)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_field_that_the_solver_only_reads(ranks, duct):
    add_functions(duct, on_patch("out", "sum", "phi"))
    assert_near(slope_of(duct, "0/U/internalField[0]", ranks=ranks, spinup=50, steps=3000), 1.0)


def test_an_orbit_that_crashes_is_named_with_its_value(viscous):
    edit(viscous / NU_FILE, "0.1;", "0.1; limit 1;")
    append(viscous / NU_FILE, "nu #eval{ $limit > 1.02 ? -1 : $limit/10 };")
    flags = ["--parameter", f"{NU_FILE}/limit", *FLAGS[2:], "--spinup=200", "--steps=6000"]
    result = cli_json("run", viscous, *flags)
    failure = result["settings"]["failures"][0]
    assert failure["parameters"]["limit"] > 1.02
    assert "floating-point exception" in failure["cause"] or "NaN" in failure["cause"]
    assert result["verdict"] == "reliable"


def test_the_cavity_by_tangents(meshed):
    system = from_openfoam(meshed("cavity"), NU, SQUARE)
    settings = {"unstable_dim": 0, "segments": 20, "segment_steps": 50, "spinup": 1200}
    result = sparsefr.linear_response(system, method="covariance", **settings)
    assert result.verdict == "reliable"
    assert result.derivative["U2", "nu"].value == pytest.approx(CAVITY, rel=3e-4)


@pytest.mark.slow_case
def test_vortex_shedding(meshed):
    settings = ["--spinup=2000", "--range", "nu=0.0005", "--steps=24000"]
    result = cli_json("run", meshed("shedding"), *FLAGS, *settings, timeout=3600)
    assert result["verdict"] == "reliable"
    assert_matches(result["derivative"]["U2"]["nu"], SHEDDING, 0.01)


@pytest.mark.slow_case
@pytest.mark.parametrize(("ranks", "steps"), [(1, 160_000), (2, 48_000)])
def test_a_chaotic_wake(ranks, steps, meshed, tmp_path):
    command = ["run", meshed("wake"), *FLAGS[:2], "--objective", "forces/Cd", "--spinup=3000"]
    command += [f"--solver-ranks={ranks}", f"--steps={steps}", "--out", tmp_path / "run"]
    result = cli_json(*command, timeout=7200)
    assert result["verdict"] == "reliable"
    # The separate runs give the slope between two ends, and the curve between them is much bent.
    width = np.ptp(result["settings"]["ranges"]["nu"])
    assert_matches({key: n / width for key, n in result["change"]["Cd"]["nu"].items()}, WAKE, 3)
    slope = result["derivative"]["Cd"]["nu"]
    assert slope["value"] == pytest.approx(WAKE[0], abs=min(15, 3 * slope["error"]))


def test_a_decomposed_compressed_turbulent_case_with_its_own_time_steps(meshed):
    case = meshed("wake")
    edit(
        case / "constant/turbulenceProperties",
        "laminar;",
        "LES;\nLES "
        "{ LESModel Smagorinsky; turbulence on; delta cubeRootVol; "
        "cubeRootVolCoeffs {} SmagorinskyCoeffs { Ck 0.094; } }",
    )
    (case / "0/nut").write_text(
        (case / "0/p").read_text().replace("[0 2 -2", "[0 2 -1").replace("object p", "object nut")
    )
    edit(
        case / "system/controlDict",
        "writeFormat      binary",
        "writeCompression on; adjustTimeStep yes; maxCo 0.7; "
        "endTime 1; writeControl "
        "adjustableRunTime; writeInterval 1",
    )
    utility(case, "decomposePar")
    utility(case, "/usr/bin/mpirun", "-np", "2", "pimpleFoam", "-parallel")
    assert (case / "processor1/1/U.gz").exists()
    paths = {
        "Ck": "constant/turbulenceProperties/LES/SmagorinskyCoeffs/Ck",
        "u": "0/U/boundaryField/inlet/value[0]",
    }
    system, drags = from_openfoam(case, paths, {"Cd": "forces/Cd"}, ranks=2), np.empty((3, 40, 1))
    drags[:] = system.runner.advance([np.ones(1) for _ in drags], [{}, {"Ck": 0.5}, {"u": 1.2}], 40)
    plain, viscous, faster = drags[:, 20:].mean(axis=(1, 2))
    assert viscous > 1.01 * plain
    assert faster > 1.2 * plain
    (note,) = [test.note for test in sparsefr.check(system).tests]
    assert all(word in note for word in ("adjustTimeStep", "limitedLinearV", "relTol to 0 for p"))


def first_steps(case, parameter, objective="mean/1", steps=20, **running):
    system = from_openfoam(case, {"p": parameter}, {"J": objective}, **running)
    with system.working_in(None, Group()):
        return system.runner.advance_or_raise(np.ones(1), steps)[:, 0]


@pytest.mark.parametrize(
    "timing",
    [
        "outputControl timeStep; outputInterval 7;",
        "outputControl outputTime; executeControl none;",
        "executeControl runTime; executeInterval 0.3;",
        "executeInterval 5;",
        "timeStart 0.4; timeEnd 0.6;",
        "controlMode trigger; triggerStart 1;",
    ],
)
@pytest.mark.parametrize("name", ["mean", "square"])
def test_no_timing_freezes_an_objective_or_the_field_that_it_reads(name, timing, viscous):
    untimed = first_steps(viscous, NU["nu"])
    assert (np.diff(untimed) > 0).all()
    add_functions(viscous, f"{name} {{ {timing} }}")
    np.testing.assert_array_equal(first_steps(viscous, NU["nu"]), untimed)


def test_a_surface_that_an_objective_reads_is_sampled_at_every_step(viscous):
    plane = "type patchInternalField; patches (lid); distance 0.2; interpolate false;"
    add_functions(
        viscous,
        'cut { type surfaces; libs ("libsampling.so"); writeControl writeTime; surfaceFormat none;',
        f"store true; fields (U2); interpolationScheme cell; surfaces {{ top {{ {plane} }} }} }}",
        f"across {{ type surfaceFieldValue; {FIELDS} regionType functionObjectSurface;",
        "name cut.top; operation areaAverage; fields (U2); }",
    )
    assert (np.diff(first_steps(viscous, NU["nu"], "across/1", steps=8)) != 0).all()


def with_restarts(case, steps, restarts):
    """The objective in a run whose job ends so many times on the way."""
    system, x, parts = from_openfoam(case, NU, SQUARE), np.ones(1), []
    for _ in range(restarts):
        with system.working_in(case.with_name("run"), Group()):
            parts.append(system.runner.advance_or_raise(x, steps // restarts)[:, 0])
    return np.concatenate(parts)


def with_pimple(case):
    append(case / CONTROL, "application pimpleFoam;")
    append(case / NU_FILE, "transportModel Newtonian;")
    shutil.copy(case / NU_FILE, case / "constant/turbulenceProperties")
    append(case / "constant/turbulenceProperties", "simulationType laminar;")
    append(case / "system/fvSchemes", "divSchemes { default Gauss linear; }")
    edit(case / "system/fvSolution", "U {", '"U.*" {')
    edit(case / "system/fvSolution", "PISO", "PIMPLE")


PULSE = "frequency 0.25; amplitude 1; scale (1 0 0); level (1.2 0 0);"
LIDS = {
    "random": "turbulentInlet; referenceField uniform (1 0 0); fluctuationScale (0.5 0 0);",
    "pulsing": f"uniformFixedValue; uniformValue {{ type sine; {PULSE} }}",
}


BRAKE = f"brake {{ type limitFields; {FIELDS} fields (U); limit max; max 0.1; %s }}"


@pytest.mark.parametrize(
    ("lid", "brake"),
    [
        ("random", "enabled false;"),
        ("pulsing", "executeControl timeStep; executeInterval 7;"),
        ("pulsing", "executeControl runTime; executeInterval 0.35;"),
    ],
)
def test_restarts_give_what_one_unbroken_run_gives(lid, brake, viscous):
    edit(viscous / "0/U", LID, f"{LIDS[lid]} value uniform (1 0 0);")
    add_functions(viscous, BRAKE % f"writeControl none; {brake}")
    append(viscous / "system/fvSchemes", "ddtSchemes { default backward; }")
    _, unbroken = plain_history(viscous, 45).T
    np.testing.assert_allclose(with_restarts(viscous, 900, 3), unbroken, rtol=1e-8)


def test_steps_that_adjust_themselves_are_averaged_over_time(viscous):
    edit(viscous / "0/U", LID, f"{LIDS['pulsing']} value uniform (1 0 0);")
    with_pimple(viscous)
    append(viscous / CONTROL, "adjustTimeStep yes; maxCo 0.3; maxDeltaT 0.2;")
    steps = 3 * round(12 / (dt := from_openfoam(viscous, NU, SQUARE).dt))
    times, values = plain_history(viscous, steps * dt + 1).T
    over_time = np.average(values, weights=np.diff(np.clip([0, *times], 0, steps * dt)))
    assert values.mean() > 1.2 * over_time
    assert with_restarts(viscous, steps, 3).mean() == pytest.approx(over_time, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("swap { type timeActivatedFileUpdate; }", "swap replaces a file"),
        (BRAKE % "executeControl writeTime;", "brake changes the flow whenever the fields are"),
    ],
)
def test_a_function_object_that_would_act_otherwise_here_is_refused(function, words, viscous):
    add_functions(viscous, function)
    with pytest.raises(sparsefr.UsageError, match=words):
        from_openfoam(viscous, NU, SQUARE)


def far_away(folder, lag):
    """icoFoam, whose table shows up only every so many seconds, as from another node."""
    (script := folder / "far").write_text(
        "#!/bin/sh\nsed -i 's/^ *mean\\b/held/' system/controlDict\n"
        f"while sleep {lag} && kill -0 $$; do cp -rT postProcessing/held postProcessing/mean\n"
        "done &\nexec icoFoam\n"
    )
    script.chmod(0o755)
    return str(script)


def test_a_table_that_lags_behind_the_solver_is_waited_for(viscous, tmp_path):
    late = first_steps(viscous, NU["nu"], steps=500, solver=far_away(tmp_path, 3), timeout=2)
    np.testing.assert_array_equal(late, first_steps(viscous, NU["nu"], steps=500))


def test_a_table_that_never_comes_is_given_up(viscous, monkeypatch):
    monkeypatch.setattr("sparsefr.adapters.openfoam.orbit._PATIENCE", 0.5)
    with pytest.raises(sparsefr.UsageError, match="It wrote no table"):
        first_steps(viscous, NU["nu"], "square/1")


def test_regions_are_decomposed_and_the_mesh_that_they_came_from_is_not(tmp_path):
    case = heater(tmp_path / "case")
    assert (case / "constant/polyMesh/faces").exists()
    (case / "system/topAir/decomposeParDict").unlink()
    kappa = "constant/heater/thermophysicalProperties/mixture/transport/kappa"
    serial, parallel = (first_steps(case, kappa, ranks=ranks) for ranks in (1, 2))
    assert serial[-1] > serial[0] + 1
    np.testing.assert_allclose(parallel, serial, rtol=1e-4)


@pytest.mark.parametrize(
    "constraint",
    [
        "constraints { whole { type singleProcessorFaceSets; sets ((lid 0)); } }",
        "singleProcessorFaceSets ((lid 0));",
    ],
)
def test_a_decomposition_for_other_ranks_keeps_its_constraints(constraint, viscous, tmp_path):
    head = "FoamFile { version 2.0; format ascii; class dictionary; object d; }\n"
    (viscous / "system/topoSetDict").write_text(
        head + "actions ({ name lid; type faceSet; action new; source patchToFace; patch lid; });"
    )
    utility(viscous, "topoSet")
    (viscous / "system/decomposeParDict").write_text(
        f"{head}numberOfSubdomains 4; method hierarchical; coeffs {{ n (2 2 1); }} {constraint}"
    )
    system = from_openfoam(viscous, NU, SQUARE, ranks=2)
    with system.working_in(tmp_path / "run", Group()):
        system.runner.advance_or_raise(np.ones(1), 4)
    meshes = sorted(tmp_path.glob("run/case/processor*/constant/polyMesh/boundary"))
    assert [Dictionary.read(path).text("lid", "nFaces") for path in meshes] == ["10", "0"]


def test_faults_say_what_to_do(meshed, tmp_path):
    case = meshed("cavity")
    for flags, words in [
        (["--objective", "meen/x"], "Did you mean 'mean'"),
        (
            ["--objective", "x=mean/U2", "--out", tmp_path / "run"],
            "It wrote volFieldValue (Time volAverage(U2))",
        ),
        (["--out", case / "run"], "never written to"),
        (["--solver", "noFoam"], "no noFoam on PATH"),
    ]:
        assert words in cli("run", case, *FLAGS, *flags, status=2).stderr
    edit(case / "system/fvSchemes", "div(phi,U)", "div(phi,V)")
    error = cli("run", case, *FLAGS, "--out", tmp_path / "run", status=1).stderr
    assert "div(phi,U)" in error
    assert "That folder is kept" in error
