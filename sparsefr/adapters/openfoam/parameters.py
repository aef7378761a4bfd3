"""Numbers in a case's dictionaries as parameters: finding them, and setting them for a run."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys, exists
from sparsefr.adapters.openfoam.view import View
from sparsefr.errors import UsageError, unknown

_FORM = (
    "Give a file of the case and then the entry's path, such as constant/transportProperties/nu. "
    "Add [i] for one of several numbers, counted from 0, as in 0/U/boundaryField/inlet/value[0]."
)
# The viscosity moved from one to the other in version 10 from openfoam.org.
_TWINS = ("transportProperties", "physicalProperties")


class Location(NamedTuple):
    file: str
    place: tuple[int, int]  # of the bytes that are replaced
    value: float
    around: tuple[bytes, bytes] = (b"", b"")  # the rest of an entry that is replaced whole
    links: tuple[str, ...] = ()  # the case's other names for the same file

    def trial_value(self) -> float:
        return 1.25 * self.value or 1.0

    def time(self) -> str | None:
        """That of the folder that the file is in."""
        first = PurePosixPath(self.file).parts[0]
        return first if layout.is_time(first) else None


def locate(view: View, name: str, path: object) -> Location:
    """The place at which an edit gives the solver the new number, as expanding the file shows."""
    match = isinstance(path, str) and re.fullmatch(r"(.+?)(?:\[(\d+)\])?", path.strip())
    parts = PurePosixPath(match[1]).parts if match else ()
    if not match or ".." in parts or "/" in parts:
        raise UsageError(f"Parameter {name!r} is {path!r}. {_FORM}")
    file, keys = _file_and_keys(view.case, name, parts)
    view.add([Path(f) for f in (file, f"{file}.gz") if (view.case / f).is_file()])
    written = Dictionary.read(view.case / file)
    keys = _quoted_where_needed(written, keys, f"entry for parameter {name!r} in {file},")
    is_plain = not re.search(r"[#$]", written.text(*keys)) and keys not in dict(written.overridden)
    try:
        seen, can_expand = view.expanded(file), written.has_macros
    except UsageError:
        if not is_plain:
            raise
        seen, can_expand = written, False  # it needs the variables of the file that includes it
    numbers = seen.entries[keys].numbers if keys in seen.entries else []
    text = " ".join(seen.text(*keys).split())[:80]
    if not numbers:
        holds = repr(text) if text else "entries"
        raise UsageError(f"Parameter {name!r}: {path} holds {holds}, and no number.")
    index = int(match[2]) if match[2] else 0 if len(numbers) == 1 else len(numbers)
    if index >= len(numbers):
        raise UsageError(
            f"Parameter {name!r}: {path} holds {len(numbers)} number(s): {text}. {_FORM}"
        )
    for at in _candidates(file, written, seen, keys, index):
        if not can_expand:
            return at
        with view.edited(contents_with(view.case, {name: at}, {name: at.trial_value()})):
            changed = view.expanded(file).numbers(keys)[0, index]
            if math.isclose(changed, at.trial_value(), rel_tol=1e-5):
                return at
    raise UsageError(
        f"Parameter {name!r}: changing {path} has no effect, since something later in the file, "
        "such as an #include, sets it again. Name the entry in the file that does."
    )


def _candidates(
    file: str, written: Dictionary, seen: Dictionary, keys: Keys, index: int
) -> Iterator[Location]:
    """Each place that sets the entry. An expression is replaced by the value that it has."""
    final = seen.entries[keys]
    start, stop = final.numbers[index]
    value = float(seen.data[start:stop])
    earlier = [entry for own, entry in reversed(written.overridden) if own == keys]
    for entry in [written.entries[keys], *earlier]:
        text = written.data[entry.start : entry.stop]
        if re.search(rb"[#$]", text) or len(entry.numbers) != len(final.numbers):
            around = seen.data[final.start : start], seen.data[stop : final.stop]
            yield Location(file, (entry.start, entry.stop), value, around)
        else:
            own = float(written.data[slice(*entry.numbers[index])])  # with all its digits
            yield Location(file, entry.numbers[index], own)


def _file_and_keys(case: Path, name: str, parts: tuple[str, ...]) -> tuple[str, Keys]:
    beyond_folders = (n for n in range(1, len(parts)) if not case.joinpath(*parts[:n]).is_dir())
    count = next(beyond_folders, len(parts))
    file, keys = "/".join(parts[:count]), parts[count:]
    if not exists(case / file):
        others = _TWINS if parts[count - 1] in _TWINS else ()
        twin = next((other for other in others if (case / file).with_name(other).exists()), None)
        hint = f"This case has {twin} in its place." if twin else _FORM
        raise UsageError(f"Parameter {name!r}: {case} has no file {file}. {hint}")
    if layout.is_for_a_utility(file):
        raise UsageError(
            f"Parameter {name!r} is in {file}, which the solver never reads. The case is not "
            "meshed or set up again for each run."
        )
    return file, keys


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


def contents_with(
    case: Path, locations: Mapping[str, Location], values: Mapping[str, float]
) -> dict[str, bytes]:
    """The files of the case that differ at these values."""
    moved = {at: float(values[name]) for name, at in locations.items() if values[name] != at.value}
    edits: dict[str, dict[tuple[int, int], bytes]] = {}
    for at, value in moved.items():
        for file in (at.file, *at.links):
            edits.setdefault(file, {})[at.place] = repr(value).encode().join(at.around)
    return {file: Dictionary.read(case / file).replaced(own) for file, own in edits.items()}


def with_links(at: Location, case: Path, files: list[Path]) -> Location:
    """Regions often share a file through links, so that one edit reaches them all."""
    real = (case / at.file).resolve()
    same = [str(file) for file in files if (case / file).resolve() == real]
    return at._replace(links=tuple(file for file in same if file != at.file))
