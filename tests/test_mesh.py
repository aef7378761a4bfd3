"""`--mesh`: fields on a user's own mesh. VTK reads the file back, as ParaView would."""

import meshio
import numpy as np
import pytest

import sparsefr
from sparsefr.adapters import from_step
from sparsefr.cli.main import main

NAME = 'hé"at <&>'
POINTS = np.array([[x, y, 0.0] for y in range(3) for x in range(4)])
QUADS = [[i, i + 1, i + 5, i + 4] for i in (0, 1, 2)]
TRIANGLES = [corners for i in (4, 5, 6) for corners in ([i, i + 1, i + 5], [i, i + 5, i + 4])]
CELLS = [("line", [[0, 1], [1, 2]]), ("quad", QUADS), ("triangle", TRIANGLES)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """In the end T is the x of each point, and the derivative by each cell is its number."""

    def step(x, p):
        heat = x["heat"] / 2 + np.arange(9) @ p["k"] / 2
        return x | {"T": (x["T"] + POINTS[:, 0]) / 2, "heat": heat}

    start = {"T": np.zeros(12), "U": POINTS[:, :2] + 0.5, "heat": 0.0, "other": np.arange(5.5)}
    system = from_step(step, start, {"k": np.ones(9)}, {NAME: lambda x: x["heat"]})
    sparsefr.linear_response(system, out=(out := tmp_path_factory.mktemp("run")))
    return out


def written(path, points=POINTS, cells=CELLS):
    tags = {
        f"gmsh:{n}": [np.ones(len(c), int) for _, c in cells] for n in ("physical", "geometrical")
    }
    is_gmsh = path.suffix == ".msh"
    mesh = meshio.Mesh(points, cells, cell_data=tags if is_gmsh else {})
    mesh.write(path, "gmsh22" if is_gmsh else None)
    return str(path)


@pytest.mark.parametrize("kind", ["msh", "vtu", "inp"])
def test_fields_go_onto_the_points_or_the_cells(kind, folder, tmp_path, capsys):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    words = [
        "export",
        str(folder),
        "--mesh",
        written(tmp_path / f"mesh.{kind}"),
        "-o",
        str(tmp_path),
    ]
    assert main(words) == main(words) == 0
    assert "other has the shape (6,), and is not put on the mesh" in capsys.readouterr().err
    (reader := vtkXMLUnstructuredGridReader()).SetFileName(str(tmp_path / "fields.vtu"))
    reader.Update()
    on_points, on_cells = (grid := reader.GetOutput()).GetPointData(), grid.GetCellData()
    assert (grid.GetNumberOfPoints(), grid.GetNumberOfCells()) == (12, 9)
    np.testing.assert_allclose(vtk_to_numpy(on_points.GetArray("T")), POINTS[:, 0], atol=1e-6)
    assert on_points.GetArray("U").GetNumberOfComponents() == 3
    gradient = vtk_to_numpy(on_cells.GetArray(f"d {NAME} / d k"))
    np.testing.assert_allclose(gradient, np.arange(9), atol=1e-3)
    assert on_cells.GetArray(f"d {NAME} / d k error")


def test_the_report_draws_the_gradient_beside_its_error_on_a_surface_or_a_solid(folder, tmp_path):
    solid = np.array([[x, y, z / 2] for z in range(2) for y in range(2) for x in range(3)])
    bricks = [[i, i + 1, i + 4, i + 3, i + 6, i + 7, i + 10, i + 9] for i in (0, 1)]
    meshes = {
        "The error of d h": written(tmp_path / "flat.vtu"),
        'alt="T at z = 0.25"': written(tmp_path / "solid.vtu", solid, [("hexahedron", bricks)]),
    }
    for title, mesh in meshes.items():
        assert main(["report", str(folder), "--mesh", mesh, "-o", str(tmp_path / "r.html")]) == 0
        assert title in (tmp_path / "r.html").read_text()


def test_a_mesh_that_is_missing_damaged_or_of_another_size_is_refused(folder, tmp_path, capsys):
    (tmp_path / "damaged.msh").write_text("$MeshFormat\nno\n")
    (tmp_path / "notes.txt").write_text("no mesh")
    small = written(tmp_path / "small.vtu", POINTS[:3], [("triangle", [[0, 1, 2]])])
    causes = {"missing.msh": "not found", "damaged.msh": "cannot read", "notes.txt": "cannot read"}
    for name, cause in {**causes, small: "has 3 points and 1 cells"}.items():
        out = str(tmp_path / "out")
        assert main(["export", str(folder), "--mesh", str(tmp_path / name), "-o", out]) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_anothers_file_is_neither_overwritten_nor_deleted(folder, tmp_path):
    mesh, words = written(tmp_path / "fields.vtu"), ["export", str(folder), "-o", str(tmp_path)]
    before = (tmp_path / "fields.vtu").read_bytes()
    assert (main([*words, "--mesh", mesh]), main(words)) == (2, 0)
    assert (tmp_path / "fields.vtu").read_bytes() == before
