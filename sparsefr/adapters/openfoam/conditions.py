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
_BY_HAND = "Move the number into the dictionary of the condition itself."


def carry_over(
    given: Dictionary, changed: set[Keys], home: Path, time: str, is_later: bool
) -> None:
    """Put what has `changed` in an expanded field into its counterpart at another time or place.

    `is_later` says that the case starts after the time that defines this field.
    """
    if home.name.startswith("processors"):
        raise UsageError(
            "A parameter cannot be set in the fields of a collated case. Decompose the case with "
            "`-fileHandler uncollated`, and take fileHandler out of controlDict."
        )
    inside = PurePosixPath(given.name).parts[1:]
    field, edits = Dictionary.read(path := home.joinpath(time, *inside)), {}
    mesh = Dictionary.read(home.joinpath("constant", *inside[:-1], "polyMesh", "boundary"))
    for patch in field.keys_in(BOUNDARY):
        source = (BOUNDARY, _definition_of(patch, mesh, given.keys_in(BOUNDARY)))
        if mesh.text(patch, "type").startswith("processor"):
            if INTERIOR in changed and (entry := field.entries.get((BOUNDARY, patch, "value"))):
                edits[entry.start, entry.stop] = given.raw(INTERIOR)
        elif any(keys[:2] == source for keys in changed):
            if is_later and given.text(*source, "type") != field.text(BOUNDARY, patch, "type"):
                raise UsageError(
                    f"A parameter sets the patch {patch} in {given.name}, but the time that the "
                    "case starts from has another condition there. Name the number in that time."
                )
            condition = _condition(given, source, changed, field, patch)
            edits[field.sections[BOUNDARY, patch]] = condition
    if INTERIOR in changed:
        if given.entries[INTERIOR].field:
            raise UsageError(f"A parameter is in the list of values of {given.name}. {_BY_HAND}")
        edits[field.entries[INTERIOR][:2]] = given.raw(INTERIOR)
    own = [given.whole((key,)) for key in given.keys_in() if key not in _STANDARD]
    overwrite(path, b"\n".join([field.replaced(edits), *own, b""]))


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
