"""OpenFOAM's own tutorials, on coarser meshes, each against two plain runs of the solver."""

import pytest
from foam import (
    ENERGY,
    FIELDS,
    add_functions,
    append,
    average,
    edit,
    heater,
    on_patch,
    plain_slope,
    tutorial,
    utility,
)
from support import assert_matches

import sparsefr
from sparsefr.adapters import from_openfoam

pytestmark = [pytest.mark.openfoam, pytest.mark.slow_case]
MESH, CONTROL = "system/blockMeshDict", "system/controlDict"


def meshed(path, folder, *coarser):
    case = tutorial(path, folder / "case")
    for fine, coarse in coarser:
        edit(case / MESH, fine, coarse)
    utility(case, "blockMesh")
    return case


def assert_agrees(case, parameter, objective, plain, ranks=1, **settings):
    """The solver's tolerances make the plain slope vary with its shift, by about half a percent."""
    system = from_openfoam(case, {"p": parameter}, {"J": objective}, ranks)
    result = sparsefr.linear_response(system, **settings)
    print(f"sparsefr {result.derivative['J', 'p']}, plain runs {plain:.5g}")
    assert result.verdict == "reliable", result
    assert_matches(result.derivative["J", "p"], (plain, 0.005 * plain), 0.03 * abs(plain))
    return result


def test_the_first_tutorial_with_no_settings(tmp_path):
    case = meshed("incompressible/icoFoam/cavity/cavity", tmp_path)
    add_functions(case, ENERGY, average("U2"))
    plain = plain_slope(case, "constant/transportProperties", "{};", 0.01, 2e-4, (3, 4))
    assert_agrees(case, "constant/transportProperties/nu", "mean/volAverage(U2)", plain)


def turbulent_cavity(folder):
    case = meshed("incompressible/pisoFoam/RAS/cavity", folder, ("(20 20 1)", "(12 12 1)"))
    add_functions(case, ENERGY, average("U2"))
    return case


def test_a_constant_of_a_ras_model(tmp_path):
    case, file = turbulent_cavity(tmp_path), "constant/turbulenceProperties"
    append(case / file, "RAS { kEpsilonCoeffs { C2 1.92; } }")
    plain = plain_slope(case, file, "C2 {};", 1.92, 0.1, (35, 40))
    path = f"{file}/RAS/kEpsilonCoeffs/C2"
    assert_agrees(case, path, "mean/1", plain, spinup=4000, steps=60_000)


def test_a_boundary_value_in_a_parallel_run(tmp_path):
    case = turbulent_cavity(tmp_path)
    plain = plain_slope(case, "0/U", "uniform ({} 0 0)", 1, 0.05, (35, 40))
    path = "0/U/boundaryField/movingWall/value[0]"
    assert_agrees(case, path, "mean/1", plain, ranks=2, spinup=4000, steps=40_000)


def junction(path, folder):
    coarser = [("(50 5 5)", "(8 2 1)"), ("(5 5 5)", "(2 2 1)"), ("(5 50 5)", "(2 8 1)")]
    case = meshed(path, folder, *coarser)
    add_functions(case, on_patch("inlet", "sum", "phi"))
    return case


def test_an_adjustable_step_and_a_table_of_pressures(tmp_path):
    case = junction("incompressible/pimpleFoam/RAS/TJunction", tmp_path)
    plain = plain_slope(case, "0/p", "(1 {})", 40, 2, (5, 30))
    path = "0/p/boundaryField/inlet/p0[3]"
    assert_agrees(case, path, "mean/sum(phi)", plain, steps=12_000)


def test_compressible_flow_with_an_outlet_pressure_in_pascals(tmp_path):
    case = junction("compressible/rhoPimpleFoam/RAS/TJunction", tmp_path)
    edit(case / "0/p", "(1 1.4e5)", "(0.05 1.001e5)")
    plain = plain_slope(case, "0/p", "internalField uniform {};", "1e5", 2.0, (19, 20))
    assert_agrees(case, "0/p/internalField", "mean/sum(phi)", plain, steps=20_000)


def test_a_shock_with_an_explicit_solver(tmp_path):
    case = meshed("compressible/rhoCentralFoam/obliqueShock", tmp_path, ("(60 30 1)", "(20 10 1)"))
    add_functions(case, average("T"))
    plain = plain_slope(case, "0/T", "uniform {};", 1.25853, 0.02, (15, 20))
    assert_agrees(case, "0/T/boundaryField/top/value", "mean/1", plain, steps=12_000)


def heated_gas(folder):
    case = meshed("compressible/rhoPimpleFoam/RAS/cavity", folder, ("(20 20 1)", "(10 10 1)"))
    append(case / "constant/thermophysicalProperties", "mixture { transport { mu 0.002; } }")
    append(case / "constant/turbulenceProperties", "simulationType laminar;")
    walls = [f"{name} {{ type fixedValue; value uniform {T}; }}" for name, T in WALLS.items()]
    append(case / "0/T", f"boundaryField {{ {' '.join(walls)} }}")
    return case


WALLS = {"movingWall": 350, "fixedWalls": 300}


def test_the_heat_flux_through_one_of_two_walls(tmp_path):
    case = heated_gas(tmp_path)
    timing = "executeControl writeTime; writeControl writeTime;"
    flux = f"q {{ type wallHeatFlux; {FIELDS} patches (fixedWalls movingWall); %s }}"
    add_functions(
        case,
        flux % "writeControl writeTime;",
        on_patch("movingWall", "areaIntegrate", "wallHeatFlux"),
    )
    plain = plain_slope(case, "0/T", "uniform {};", 350, 2, (9, 10))
    add_functions(case, flux % timing)
    path, settings = "0/T/boundaryField/movingWall/value", {"spinup": 500, "steps": 8000}
    for objective in ("q/movingWall/integral", "mean/1"):
        assert_agrees(case, path, objective, plain, **settings)
    with pytest.raises(sparsefr.UsageError, match="q/wallHeatFlux/fixedWalls/integral"):
        assert_agrees(case, path, "q/integral", plain, **settings)


def test_the_starting_pressure_of_a_closed_box_sets_its_mass(tmp_path):
    case = heated_gas(tmp_path)
    add_functions(case, average("p"))
    plain = plain_slope(case, "0/p", "internalField uniform {};", 100000, 100, (9, 10))
    assert plain > 1.03  # which a shift of the developed pressure would miss
    result = assert_agrees(case, "0/p/internalField", "mean/1", plain, spinup=500, steps=15_000)
    assert any("repeats the spin-up" in warning for warning in result.warnings)


def test_a_mesh_that_turns(tmp_path):
    case = tutorial("incompressible/pimpleFoam/laminar/mixerVesselAMI2D", tmp_path / "case")
    for name, cells in (("Nr", 12), ("Ni", 4), ("NR", 12), ("Na", 12)):
        edit(case / f"{MESH}.m4", f"define({name}, {cells})", f"define({name}, {cells // 4})")
    (case / MESH).write_text(utility(case, "m4", f"{MESH}.m4").stdout)
    utility(case, "blockMesh")
    utility(case, "topoSet")
    append(case / "constant/transportProperties", "nu 1e-3;")
    append(case / CONTROL, "adjustTimeStep no; deltaT 0.01;")
    add_functions(case, ENERGY, average("U2"))
    plain = plain_slope(case, file := "constant/dynamicMeshDict", "omega {};", 6.2832, 0.1, (4, 10))
    assert_agrees(case, f"{file}/omega", "mean/1", plain, spinup=400, steps=12_000)


def test_heat_that_crosses_several_regions(tmp_path):
    case, file = heater(tmp_path / "case"), "constant/heater/thermophysicalProperties"
    where = {"table": "rightSolid/mean/0/*"}
    plain = plain_slope(case, file, "kappa {};", 80, 2, (1800, 2000), **where)
    assert_agrees(case, f"{file}/mixture/transport/kappa", "mean/1", plain, spinup=400, steps=7000)
