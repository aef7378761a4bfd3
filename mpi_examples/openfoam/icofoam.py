"""OpenFOAM's icoFoam as an executable that restarts from files.

The state is all that a step reads: U in the plane, p, and the face flux phi. Without phi, icoFoam
would rebuild it from U at every restart, and a run in segments would not be the unbroken run.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sparsefr

ENV = {"WM_PROJECT_DIR": os.environ.get("WM_PROJECT_DIR", "/usr/share/openfoam")}
FIELDS = ("U", "p", "phi")
LIST = re.compile(r"(nonuniform\s+List<(scalar|vector)>\s*\d+\s*)\((.*?)\)\s*;", re.DOTALL)


class Patch(NamedTuple):
    faces: str  # as in blockMeshDict
    U: str  # boundary conditions
    p: str


def write_dictionary(path: Path, body: str, kind: str = "dictionary") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
    path.write_text(f"{header}\n{body}\n")


def numbers(found: re.Match[str]) -> np.ndarray:
    values = np.array(found[3].replace("(", " ").replace(")", " ").split(), dtype=float)
    return values.reshape(-1, 3)[:, :2].ravel() if found[2] == "vector" else values


def times(folder: Path) -> list[Path]:
    written = [path for path in folder.iterdir() if path.name[0].isdigit() and path.name != "0"]
    return sorted(written, key=lambda path: float(path.name))


class Case:
    """Meshes a case in `folder`, and takes one step so that there are field files to copy."""

    def __init__(
        self, folder: Path, mesh: str, patches: Mapping[str, Patch], U: str, nu: float, dt: float
    ) -> None:
        self.folder, self.nu, self.dt = folder, nu, dt
        shutil.copytree(Path(__file__).with_name("case"), folder)
        boundary = "".join(
            f"{n} {{ type patch; faces ({p.faces}); }}\n" for n, p in patches.items()
        )
        sides = "defaultPatch { name sides; type empty; }"
        write_dictionary(
            folder / "system/blockMeshDict", f"{mesh}\n{sides}\nboundary ({boundary});"
        )
        for name, kind, units, value in (("U", "Vector", "1 -1", U), ("p", "Scalar", "2 -2", "0")):
            conditions = "".join(f"{n} {{ {getattr(p, name)} }}\n" for n, p in patches.items())
            body = f"dimensions [0 {units} 0 0 0 0];\ninternalField uniform {value};\n"
            body += f"boundaryField {{\n{conditions}sides {{ type empty; }} }}"
            write_dictionary(folder / "0" / name, body, f"vol{kind}Field")
        self.write_settings(folder, nu, 1)
        for program in ("blockMesh", "icoFoam"):
            environment = {**os.environ, **ENV, "PWD": str(folder)}
            subprocess.run(
                [program], cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL
            )
        self.start, (first,) = self.read_state(folder), times(folder)
        self.texts = {name: (first / name).read_text() for name in FIELDS}
        shutil.rmtree(first)

    def write_settings(self, folder: Path, nu: float, steps: int) -> None:
        write_dictionary(folder / "constant/transportProperties", f"nu {nu!r};")
        (folder / "system/run").write_text(f"deltaT {self.dt!r};\nendTime {steps * self.dt!r};\n")

    def write_input(self, folder: Path, x: np.ndarray, p: dict[str, float], steps: int) -> None:
        values = map(repr, x.tolist())

        def refill(found: re.Match[str]) -> str:
            own = [next(values) for _ in numbers(found)]
            if found[2] == "vector":
                own = [f"({u} {v} 0)" for u, v in zip(own[::2], own[1::2], strict=True)]
            return f"{found[1]}({' '.join(own)});"

        for name in FIELDS:
            (folder / "0" / name).write_text(LIST.sub(refill, self.texts[name]))
        self.write_settings(folder, p["nu"], steps)

    def read_state(self, folder: Path) -> np.ndarray:
        texts = [(times(folder)[-1] / name).read_text() for name in FIELDS]
        return np.concatenate([numbers(found) for text in texts for found in LIST.finditer(text)])

    def read_energy(self, folder: Path) -> list[list[float]]:
        """The mean of |U|^2 / 2 over the cells, which all have one size, after each step."""
        fields = (next(LIST.finditer((time / "U").read_text())) for time in times(folder))
        return [[float(np.mean(numbers(U) ** 2))] for U in fields]

    def system(self) -> sparsefr.System:
        return sparsefr.adapters.from_executable(
            ["icoFoam"],
            self.start,
            {"nu": self.nu},
            ["energy"],
            dt=self.dt,
            template=self.folder,
            write_input=self.write_input,
            read_state=self.read_state,
            history=self.read_energy,
            env=ENV,
            precision=1e-12,
            timeout=600,
        )
