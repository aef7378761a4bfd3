"""What a solver keeps only in memory, so that a restart is not the same as running on."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from sparsefr.adapters.openfoam.dictionaries import Dictionary, contents_of
from sparsefr.adapters.openfoam.functions import CHANGES_FIELDS, Entries
from sparsefr.errors import UsageError

_RANDOM_INLET = re.compile(rb"turbulent(DFSEM|DigitalFilter)?Inlet")
_PARTICLES = re.compile(r"(\w*[cC]loud\d*|dsmc)Properties|clouds")
_MEMORY_IN_CODE = re.compile(
    rb"\bstatic\s+(?!const)|Random|rand(om|48)?\s*\(|<random>|[sS]tartTime"
)
_SCHEDULED = re.compile(
    rb"#\{|\b(table|tableFile|csvFile|polynomial|square|step|timeStart|duration|start|expression)\b"
    rb"|timeVarying|[eE]xpr(Fixed|Mixed)"
)
_FROM_THE_RESTART = {"runTime", "adjustable", "adjustableRunTime"}  # controls that count from it
_GEOMETRY = {"polyMesh", "triSurface", "geometry", "boundaryData"}


def lost_at_a_restart(case: Path, files: Iterable[Path], objects: Mapping[str, Entries]) -> str:
    """Words for the first such thing in the case, or nothing."""
    for name, own in objects.items():
        controls = {own.get("executeControl"), own.get("writeControl")}
        may_act = own.get("type") in ("coded", *CHANGES_FIELDS)
        if may_act and (own.get("codeData") or controls & _FROM_THE_RESTART):
            return f"the state or the timing of the function object {name}"
    for file in _settings_among(files):
        if _PARTICLES.fullmatch(Path(file).name):
            return f"the random numbers of the particles in {file}"
        data = contents_of(case / file)
        if b"#{" in data or _RANDOM_INLET.search(data):
            with suppress(UsageError):  # it is no dictionary
                written = Dictionary(data, file)
                if any(map(_has_memory, map(written.raw, written.entries))):
                    return f"the random numbers or other state of what {file} defines"
    return ""


def depends_on_time(case: Path, files: Iterable[Path]) -> bool:
    """Whether any file has a table, a schedule or code, which may change the flow at any time."""
    return any(_SCHEDULED.search(contents_of(case / file)) for file in _settings_among(files))


def _settings_among(files: Iterable[Path]) -> list[str]:
    return [str(file).removesuffix(".gz") for file in files if not _GEOMETRY & set(file.parts)]


def _has_memory(value: bytes) -> bool:
    is_code = value.startswith(b"#{")
    return bool(_MEMORY_IN_CODE.search(value) if is_code else _RANDOM_INLET.fullmatch(value))
