"""Decomposing a copy of a case for a number of ranks."""

from pathlib import Path

from sparsefr.adapters.openfoam.dictionaries import Dictionary, exists, overwrite
from sparsefr.adapters.openfoam.programs import Programs

_MAIN = "system/decomposeParDict"
_HEADER = b"FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }"


def decompose(case: Path, control: Dictionary, start: str, ranks: int, programs: Programs) -> None:
    """Each mesh that the solver uses. Splitting one into regions may leave the whole behind."""
    meshes = sorted(path.parent.name for path in case.glob("constant/*/polyMesh"))
    regions = [name for name in meshes if (case / "system" / name).is_dir()]
    if not exists(case / _MAIN):
        overwrite(case / _MAIN, _HEADER)
    for file in [*(f"system/{region}/decomposeParDict" for region in regions), _MAIN]:
        given = programs.expanded(case, file if exists(case / file) else _MAIN)
        overwrite(case / file, _for_ranks(given, ranks))
    command = ["decomposePar", "-time", start]
    if exists(case / "constant/regionProperties") or control.keys_in("regionSolvers"):
        programs.output([*command, "-allRegions"], case)
        return
    if (case / "constant/polyMesh").is_dir():
        programs.output(command, case)
    for region in regions:  # such as a film on a wall
        programs.output([*command, "-region", region], case)


def _for_ranks(given: Dictionary, ranks: int) -> bytes:
    """A method may be tied to its count, so both are replaced. Constraints and the rest stay."""
    if given.text("numberOfSubdomains") == str(ranks):
        return given.data
    slabs = f"method simple; decomposer simple; simpleCoeffs {{ n ({ranks} 1 1); delta 0.001; }}"
    ending = f"\n#remove (regions distributed roots)\nnumberOfSubdomains {ranks}; {slabs}\n"
    return given.data + ending.encode()
