"""Where the parameters have an effect, as expanding the case before and after an edit shows."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.conditions import BOUNDARY, INTERIOR
from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys
from sparsefr.adapters.openfoam.parameters import Location, contents_with
from sparsefr.adapters.openfoam.view import View
from sparsefr.errors import UsageError


class Reach(NamedTuple):
    entries: Mapping[str, set[Keys]]  # by the field's file
    needs_start: bool  # a developed flow would miss an effect, as on a starting value


def reach_of(
    view: View, locations: Mapping[str, Location], inputs: list[Path], start: str
) -> Reach:
    edited = {file for at in locations.values() for file in (at.file, *at.links)}
    motions = [str(file) for file in inputs if file.name == "dynamicMeshDict"]
    before = {file: view.expanded(file) for file in [*_fields(view.case, inputs, edited), *motions]}
    entries, needs_start = dict[str, set[Keys]](), False
    for name, at in locations.items():
        with view.edited(contents_with(view.case, {name: at}, {name: at.trial_value()})):
            found = {file: changes(old, view.expanded(file)) for file, old in before.items()}
        needs_start |= any([found.pop(file) for file in motions])  # the mesh would jump
        for file, keys in found.items():
            if not file.startswith(f"{start}/"):
                keys.discard(INTERIOR)
            needs_start |= INTERIOR in keys
            entries |= {file: entries.get(file, set()) | keys} if keys else {}
        if at.file in found and not any(found.values()):
            raise UsageError(
                f"Parameter {name!r} changes no boundary condition, and the case starts from the "
                f"time {start}. So it has no effect."
            )
    return Reach(entries, needs_start)


def changes(before: Dictionary, after: Dictionary) -> set[Keys]:
    """The entries of an expanded file that differ. Code may still refer to any that do."""
    found = {k for k in {*before.entries, *after.entries} if before.raw(k) != after.raw(k)}
    in_code = {keys for keys in after.entries if keys[0] == BOUNDARY and b"$" in after.raw(keys)}
    return found | in_code if found else found


def _fields(case: Path, inputs: list[Path], edited: set[str]) -> Iterator[str]:
    """Those that an edit could reach."""
    for time in sorted({file.parts[0] for file in inputs if layout.is_time(file.parts[0])}):
        for file in (f"{time}/{name}" for name in layout.fields_in(case / time)):
            with suppress(UsageError):  # a time may hold other files than dictionaries
                written = Dictionary.read(case / file)
                if BOUNDARY in written.keys_in() and (written.has_macros or file in edited):
                    yield file
