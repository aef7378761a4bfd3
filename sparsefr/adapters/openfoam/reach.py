"""Where the parameters have an effect, as expanding the case before and after an edit shows."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.conditions import BOUNDARY, INTERIOR, require_same
from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys
from sparsefr.adapters.openfoam.parameters import Location, contents_with
from sparsefr.adapters.openfoam.view import View
from sparsefr.errors import UsageError


class Reach(NamedTuple):
    entries: Mapping[str, set[Keys]]  # by the field's file
    needs_start: bool  # a developed flow would miss an effect, as on a starting value


def reach_of(
    view: View, locations: Mapping[str, Location], inputs: list[Path], start: str, homes: list[Path]
) -> Reach:
    """`homes` are the folders that hold the time `start`."""
    edited = {file for at in locations.values() for file in (at.file, *at.links)}
    fields = [*_fields(view.case, inputs, edited, homes[0] / start)]
    motions = [str(file) for file in inputs if file.name == "dynamicMeshDict"]
    before = {file: view.expanded(file) for file in [*fields, *motions]}
    for file in sorted(layout.naming(view.case, inputs, edited) - before.keys()):
        with suppress(UsageError):  # it is no dictionary, or needs the file that includes it
            before[file] = view.expanded(file)
    entries, needs_start = dict[str, set[Keys]](), False
    for name, at in locations.items():
        with view.edited(contents_with(view.case, {name: at}, {name: at.trial_value()})):
            found = {file: changes(old, view.expanded(file)) for file, old in before.items()}
        reached = {file: set[Keys]() for file in (at.file, *at.links)}
        reached |= {file: keys for file, keys in found.items() if keys}
        _require_read(name, at.file, reached, start)
        _require_nothing_stale(view.case, name, reached)
        needs_start |= any(found[file] for file in motions)  # the mesh would jump
        for file in fields:
            keys = found[file] if file.startswith(f"{start}/") else found[file] - {INTERIOR}
            needs_start |= INTERIOR in keys
            entries |= {file: entries.get(file, set()) | keys} if keys else {}
    for file, keys in entries.items():
        if not file.startswith(f"{start}/"):
            for home in homes:
                require_same(before[file], keys, home, start)
    return Reach(entries, needs_start)


def _require_read(name: str, file: str, reached: Mapping[str, set[Keys]], start: str) -> None:
    if any(_is_read(other, keys, start) for other, keys in reached.items()):
        return
    if (instead := layout.in_place_of(file)) != file:
        cure = f"Name the number in {instead}, and copy the file there if need be."
    else:
        cure = f"Name the number in system/, constant/ or {start}/, or in a file that they include."
    raise UsageError(
        f"Parameter {name!r} has no effect, since the solver starts from the time {start} and "
        f"never reads that number in {file}. {cure}"
    )


def _is_read(file: str, changed: set[Keys], start: str) -> bool:
    """The boundary conditions of an earlier time count, since they are carried into the start."""
    top = file.partition("/")[0]
    if layout.is_for_a_utility(file) or layout.in_place_of(file) != file:
        return False
    if layout.is_time(top) and float(top) < float(start):
        return any(keys[0] == BOUNDARY for keys in changed)
    return top in ("system", "constant", start)


def _require_nothing_stale(case: Path, name: str, reached: Mapping[str, set[Keys]]) -> None:
    """What was made from the number before the run would stay as it is, and miss its share."""
    for file, changed in reached.items():
        if layout.is_for_a_utility(file) or layout.in_place_of(file) not in reached:
            own = Dictionary.read(case / file).keys_in()  # and not the variables that it includes
            if any(keys[0] in own for keys in changed):
                raise UsageError(
                    f"Parameter {name!r} is also used by {file}, which the solver never reads. The "
                    "case is not meshed or set up again for each run, so that part of the response "
                    "would be missed. Use the variable in the solver's own files, and a plain "
                    "number in that one."
                )


def changes(before: Dictionary, after: Dictionary) -> set[Keys]:
    """The entries of an expanded file that differ. Code may still refer to any that do."""
    found = {k for k in {*before.entries, *after.entries} if before.raw(k) != after.raw(k)}
    in_code = {keys for keys in after.entries if keys[0] == BOUNDARY and b"$" in after.raw(keys)}
    return found | in_code if found else found


def _fields(case: Path, inputs: list[Path], edited: set[str], start: Path) -> Iterator[str]:
    """Those that an edit could reach, and that the solver starts from."""
    wanted = layout.fields_in(start)
    for time in sorted({file.parts[0] for file in inputs if layout.is_time(file.parts[0])}):
        for file in (f"{time}/{name}" for name in layout.fields_in(case / time) if name in wanted):
            with suppress(UsageError):  # a time may hold other files than dictionaries
                written = Dictionary.read(case / file)
                if BOUNDARY in written.keys_in() and (written.has_macros or file in edited):
                    yield file
