"""Numbers in a case's dictionaries as parameters: finding them, and setting them for a run."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys, overwrite
from sparsefr.adapters.openfoam.programs import Programs
from sparsefr.errors import UsageError, unknown

_FORM = (
    "Give a file of the case and then the entry's path, such as constant/transportProperties/nu. "
    "Add [i] for one of several numbers, counted from 0, as in 0/U/boundaryField/inlet/value[0]."
)
# The viscosity moved from one to the other in version 10 from openfoam.org.
_TWINS = ("transportProperties", "physicalProperties")
_NOT_READ_BY_SOLVERS = re.compile(
    r"(blockMesh|snappyHexMesh|extrudeMesh|topoSet|setFields|decomposePar)Dict"
)
# The entries that a boundary condition is given: by the field's file, and the patch and entry.
Conditions = dict[str, dict[Keys, bytes]]


class Location(NamedTuple):
    file: str
    place: tuple[int, int]  # of the number's bytes
    value: float

    def time(self) -> str | None:
        """That of the folder that the file is in."""
        first = PurePosixPath(self.file).parts[0]
        return first if layout.is_time(first) else None


def locate(case: Path, name: str, path: object) -> Location:
    match = isinstance(path, str) and re.fullmatch(r"(.+?)(?:\[(\d+)\])?", path.strip())
    parts = PurePosixPath(match[1]).parts if match else ()
    if not match or ".." in parts or "/" in parts:
        raise UsageError(f"Parameter {name!r} is {path!r}. {_FORM}")
    count = next(
        (n for n in range(1, len(parts)) if not case.joinpath(*parts[:n]).is_dir()), len(parts)
    )
    file, keys = "/".join(parts[:count]), parts[count:]
    if not any((case / f"{file}{ending}").is_file() for ending in ("", ".gz")):
        twins = [
            t for t in _TWINS if parts[count - 1] in _TWINS and (case / file).with_name(t).exists()
        ]
        hint = f"This case has {twins[0]} in its place." if twins else _FORM
        raise UsageError(f"Parameter {name!r}: {case} has no file {file}. {hint}")
    if _NOT_READ_BY_SOLVERS.fullmatch(parts[count - 1]):
        raise UsageError(
            f"Parameter {name!r} is in {file}, which the solver never reads. The case is not "
            "meshed or set up again for each run."
        )
    dictionary = Dictionary.read(case / file)
    keys = _quoted_where_needed(dictionary, keys, f"entry for parameter {name!r} in {file},")
    entry, text = dictionary.entries.get(keys), " ".join(dictionary.text(*keys).split())[:80]
    if entry is None or not entry.numbers:
        cure = " Name the entry that it refers to, in the file that defines it." * ("$" in text)
        raise UsageError(
            f"Parameter {name!r}: {path} holds {repr(text) if entry else 'entries'}, and no "
            f"number.{cure}"
        )
    index = int(match[2]) if match[2] else 0 if len(entry.numbers) == 1 else len(entry.numbers)
    if index >= len(entry.numbers):
        raise UsageError(
            f"Parameter {name!r}: {path} holds {len(entry.numbers)} number(s): {text}. {_FORM}"
        )
    start, stop = entry.numbers[index]
    return Location(file, (start, stop), float(dictionary.data[start:stop]))


def _quoted_where_needed(dictionary: Dictionary, keys: Keys, what: str) -> Keys:
    found: Keys = ()
    for key in keys:
        known = [name for name in dictionary.keys_in(*found) if name != "FoamFile"]
        if not (matches := [name for name in known if key in (name, name.strip('"'))]):
            included = " If it comes from an #include, name that file." * (
                b"#include" in dictionary.data
            )
            raise UsageError(f"{unknown(what, key, known)}{included}")
        found += (matches[0],)
    return found


def write_values(
    case: Path, locations: Mapping[str, Location], values: Mapping[str, float]
) -> None:
    """Into a copy of the case, which still has its own."""
    moved = {at: float(values[name]) for name, at in locations.items() if values[name] != at.value}
    for file in {at.file for at in moved}:
        changes = {at.place: repr(value).encode() for at, value in moved.items() if at.file == file}
        overwrite(case / file, Dictionary.read(case / file).replaced(changes))


def fields_in(time: Path) -> Iterator[Path]:
    """The files of a time that may be fields, without any ending in .gz."""
    for path in layout.files_under(time):
        if not {"uniform", "polyMesh", "lagrangian", "include"} & set(path.relative_to(time).parts):
            yield path.with_name(path.name.removesuffix(".gz"))


def conditions_in(programs: Programs, case: Path, files: list[str]) -> Conditions:
    found: Conditions = {}
    for file in files:
        if Dictionary.read(case / file).text("FoamFile", "class").endswith("Field"):
            field = programs.expanded(case, file)
            found[file] = {
                keys[1:]: field.data[entry.start : entry.stop]
                for keys, entry in field.entries.items()
                if keys[0] == "boundaryField" and not entry.field
            }
    return found


def changed_conditions(before: Conditions, after: Conditions) -> dict[str, list[Keys]]:
    changed = {
        file: [keys for keys, text in entries.items() if text != before[file].get(keys)]
        for file, entries in after.items()
    }
    return {file: keys for file, keys in changed.items() if keys}


def set_conditions(
    home: Path, time: str, file: str, given: Mapping[Keys, bytes], changed: list[Keys]
) -> int:
    """A restart has its own copy of each boundary condition. Put the `changed` entries of the
    case's `file` into it, and return how many found a place."""
    inside = PurePosixPath(file).parts[1:]
    field, changes = Dictionary.read(path := home.joinpath(time, *inside)), {}
    mesh = home.joinpath("constant", *inside[:-1], "polyMesh", "boundary")
    boundary, defined = Dictionary.read(mesh), list(dict.fromkeys(keys[0] for keys in given))
    for patch in field.keys_in("boundaryField"):
        groups = [
            *re.findall(r"[^\s()]+", boundary.text(patch, "inGroups")),
            boundary.text(patch, "type"),
        ]
        source = _definition_of(patch, groups, defined)
        for keys in (keys for keys in changed if keys[0] == source):
            entry = field.entries.get(("boundaryField", patch, *keys[1:]))
            # A list of values is one that the condition has computed, or of a patch with no faces.
            if entry and not field.data.startswith(b"nonuniform", entry.start):
                changes[entry.start, entry.stop] = given[keys]
    overwrite(path, field.replaced(changes))
    return len(changes)


def _definition_of(patch: str, groups: list[str], defined: list[str]) -> str | None:
    """OpenFOAM goes by the patch's name, then by its groups, and then by the last pattern."""
    by_group = [name for name in reversed(defined) if name in groups]
    by_pattern = [
        n for n in reversed(defined) if n.startswith('"') and re.fullmatch(n[1:-1], patch)
    ]
    return next(iter([patch] * (patch in defined) + by_group + by_pattern), None)
