"""Carrying the parameters into fields that the solver, or decomposePar, has written.

Such a field has its own copy of each boundary condition, in words that the solver chose. So a
condition that a parameter reaches is not edited there. It is replaced whole by the one that the
edited case defines.
"""

import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys, overwrite
from sparsefr.errors import UsageError

BOUNDARY, INTERIOR = "boundaryField", ("internalField",)
_STANDARD = ("FoamFile", "dimensions", BOUNDARY, *INTERIOR)
_ROUNDING = 1e-4  # of a number that the solver has written as text
_BY_HAND = "Move the number into the dictionary of the condition itself."


def carry_over(given: Dictionary, changed: set[Keys], home: Path, time: str) -> None:
    """Put what has `changed` in an expanded field into its counterpart at another time or place."""
    (path, field, mesh), edits = _counterpart(given, home, time), {}
    for patch in field.keys_in(BOUNDARY):
        source = (BOUNDARY, _definition_of(patch, mesh, given.keys_in(BOUNDARY)))
        if mesh.text(patch, "type").startswith("processor"):
            if INTERIOR in changed and (entry := field.entries.get((BOUNDARY, patch, "value"))):
                edits[entry.start, entry.stop] = given.raw(INTERIOR)
        elif any(keys[:2] == source for keys in changed):
            condition = _condition(given, source, changed, field, patch)
            edits[field.sections[BOUNDARY, patch]] = condition
    if INTERIOR in changed:
        if given.entries[INTERIOR].field:
            raise UsageError(f"A parameter is in the list of values of {given.name}. {_BY_HAND}")
        edits[field.entries[INTERIOR][:2]] = given.raw(INTERIOR)
    own = [given.whole((key,)) for key in given.keys_in() if key not in _STANDARD]
    overwrite(path, b"\n".join([field.replaced(edits), *own, b""]))


def require_same(given: Dictionary, changed: set[Keys], home: Path, start: str) -> None:
    """A field of an earlier time may stand for the start only where the two agree."""
    _, field, mesh = _counterpart(given, home, start)
    for patch in field.keys_in(BOUNDARY):
        source = (BOUNDARY, _definition_of(patch, mesh, given.keys_in(BOUNDARY)))
        moved = [keys[2:] for keys in changed if keys[:2] == source]
        if not moved or mesh.text(patch, "type").startswith("processor"):
            continue
        kind = given.text(*source, "type")
        # Any other condition works its value out as the run goes on.
        settings = [keys for keys in moved if keys != ("value",) or kind == "fixedValue"]
        if kind != field.text(BOUNDARY, patch, "type") or any(
            _differ(given, (*source, *keys), field, (BOUNDARY, patch, *keys)) for keys in settings
        ):
            raise UsageError(
                f"A parameter sets the patch {patch} in {given.name}, but the case starts from the "
                f"time {start}, which has another condition there. Name the number in that time."
            )


def _differ(given: Dictionary, source: Keys, field: Dictionary, target: Keys) -> bool:
    """The solver rounds what it writes, and may put it in a form that cannot be compared."""
    if source not in given.entries or target not in field.entries:
        return False
    ours, theirs = given.numbers(source), field.numbers(target)
    is_empty = field.text(*target).startswith("nonuniform") and not field.entries[target].field
    if is_empty or len(ours) != 1 or ours.shape[1] != theirs.shape[1]:
        return False
    return bool((abs(theirs - ours) > _ROUNDING * abs(ours).max(initial=0)).any())


def _counterpart(given: Dictionary, home: Path, time: str) -> tuple[Path, Dictionary, Dictionary]:
    """Its path, its contents, and the patches of its mesh."""
    if home.name.startswith("processors"):
        raise UsageError(
            "A parameter cannot be set in the fields of a collated case. Decompose the case with "
            "`-fileHandler uncollated`, and take fileHandler out of controlDict."
        )
    inside = PurePosixPath(given.name).parts[1:]
    mesh = home.joinpath("constant", *inside[:-1], "polyMesh", "boundary")
    return (path := home.joinpath(time, *inside)), Dictionary.read(path), Dictionary.read(mesh)


def _condition(
    given: Dictionary, source: Keys, changed: set[Keys], field: Dictionary, patch: str
) -> bytes:
    """As it is given, but with the field's own present value, and its own lists by face."""
    edits = {}
    for keys, entry in given.entries.items():
        if keys[:2] != source:
            continue
        own = field.raw((BOUNDARY, patch, *keys[2:]))
        if entry.field and (keys in changed or not own):
            raise UsageError(
                f"A parameter reaches {'/'.join(source)} in {given.name}, whose list {keys[-1]} "
                f"cannot be carried into the solver's restarts. {_BY_HAND}"
            )
        if own and (entry.field or keys[2:] == ("value",)) and keys not in changed:
            edits[entry.start, entry.stop] = own
    return given.replaced(edits, given.sections[source])


def _definition_of(patch: str, mesh: Dictionary, defined: Iterable[str]) -> str:
    """OpenFOAM goes by the patch's name, then by its groups, and then by the last pattern."""
    groups = [*re.findall(r"[^\s()]+", mesh.text(patch, "inGroups")), mesh.text(patch, "type")]
    names = list(defined)[::-1]
    by_pattern = [n for n in names if n.startswith('"') and re.fullmatch(n[1:-1], patch)]
    is_empty = mesh.text(patch, "type") == "empty"  # no pattern applies to such a patch
    found = [patch] * (patch in names) + [n for n in names if n in groups]
    return next(iter(found + by_pattern * (not is_empty)), "")
