"""The folders of a case: its times, its processors, and copies of it."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from sparsefr.adapters.openfoam.dictionaries import contents_of

_TIME = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")
_PROCESSOR = re.compile(r"processors?\d+(_\d+-\d+)?")
_OUTPUTS = re.compile(r"postProcessing|VTK|dynamicCode|log(\..*)?|.*\.(log|foam)|\..*")
_NOT_FIELDS = {"uniform", "polyMesh", "lagrangian"}  # among a time's folders
_FOR_UTILITIES = re.compile(
    r"(\w*(block|Hex|Quad|extrude\w*|refine|mirror|stitch)Mesh|mesh|topoSet|create(Patch|Baffles)"
    r"|(\w*[sS]et\w*|map)Fields?|changeDictionary|surfaceFeature\w*|decomposePar)Dict"
)
_SPARE = re.compile(r"(\.(orig|org|bak|old|template)|~)(?=/|$)")
_QUOTED = re.compile(rb'"([^"\n]+)"')
_LARGE = 1 << 20  # bytes, from which runs share a file


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def times_in(folder: Path) -> list[str]:
    times = [path.name for path in folder.iterdir() if path.is_dir() and is_time(path.name)]
    return sorted(times, key=float)


def processors_in(case: Path) -> list[Path]:
    return sorted(path for path in case.iterdir() if _PROCESSOR.fullmatch(path.name))


def ranks_of(case: Path) -> int:
    """How many ranks a case is decomposed for. A collated one says so in its folder's name."""
    names = [path.name for path in processors_in(case)]
    collated = [re.match(r"processors(\d+)", name) for name in names]
    return next((int(found[1]) for found in collated if found), len(names))


def homes_of(case: Path, ranks: int) -> list[Path]:
    """The folders that hold a run's times."""
    return processors_in(case) if ranks > 1 else [case]


def files_under(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder, followlinks=True):
        folders.sort()
        yield from (Path(root, name) for name in sorted(names) if Path(root, name).is_file())


def inputs_of(case: Path, times: Iterable[str], with_processors: bool) -> list[Path]:
    """The files that a run reads, relative to the case. Of its times, only those named count."""
    wanted, found = set(times), list[Path]()
    for home in [case, *processors_in(case) * with_processors]:
        for path in sorted(home.iterdir()):
            is_other_time = is_time(path.name) and path.name not in wanted
            is_output = _OUTPUTS.fullmatch(path.name) or _PROCESSOR.fullmatch(path.name)
            if not (is_other_time or is_output):
                found += [path] if path.is_file() else files_under(path)
    return [path.relative_to(case) for path in found]


def is_setup(file: Path) -> bool:
    """Whether it is in system, constant or a time. Notes and scripts lie beside those."""
    top = file.parts[0]
    return top in ("system", "constant") or is_time(top) or bool(_PROCESSOR.fullmatch(top))


def is_for_a_utility(file: str) -> bool:
    """Whether it says how to make the mesh or the start, which is never done again."""
    return bool(_FOR_UTILITIES.match(Path(file).name))


def in_place_of(file: str) -> str:
    """What the solver reads instead of a spare copy, such as 0/U for 0.orig/U or 0/U.orig."""
    return _SPARE.sub("", file)


def naming(case: Path, files: list[Path], named: set[str]) -> set[str]:
    """The files that name any of these, as in an #include, and the files that name those."""
    small = [file for file in files if (case / file).stat().st_size < _LARGE]
    unpacked = [str(file).removesuffix(".gz") if is_setup(file) else str(file) for file in small]
    texts = {file: contents_of(case / file) for file in unpacked}
    found, unsought = set[str](), list(named)
    while unsought:
        quoted = os.fsencode(Path(unsought.pop()).name) + b'"'
        new = {file for file, text in texts.items() if quoted in text} - found
        unsought += new
        found |= new
    return found


def named_by_setup(case: Path, files: list[Path]) -> list[Path]:
    """The other files that the setup names, as in an #include, and those that they name."""
    others = [file for file in files if not is_setup(file)]
    found, unread = set[Path](), [file for file in files if is_setup(file)]
    while unread:
        if (path := case / unread.pop()).stat().st_size >= _LARGE:
            continue
        for text in _QUOTED.findall(path.read_bytes()):
            named = Path(os.path.expandvars(os.fsdecode(text.replace(b"\0", b""))))
            new = {file for file in others if named.name in file.parts}
            new |= {named} if named.is_absolute() and os.path.isfile(named) else set()
            unread += new - found
            found |= new
    return sorted(found)


def digest_of(case: Path, files: Iterable[Path]) -> str:
    total = hashlib.sha256()
    for file in files:
        with open(case / file, "rb") as opened:
            total.update(os.fsencode(file) + hashlib.file_digest(opened, "sha256").digest())
    return total.hexdigest()[:16]


def copy_files(source: Path, target: Path, files: Iterable[Path], shares: bool = False) -> None:
    """With `shares`, a large file outside the times, such as the mesh, is linked if it can be."""
    for file in files:
        (target / file).parent.mkdir(parents=True, exist_ok=True)
        if shares and "constant" in file.parts[:2] and (source / file).stat().st_size >= _LARGE:
            with suppress(OSError):
                (target / file).hardlink_to(source / file)
                continue
        shutil.copyfile(source / file, target / file)


def relative_files(folder: Path) -> list[Path]:
    return [path.relative_to(folder) for path in files_under(folder)]


def fields_in(time: Path) -> dict[Path, Path]:
    """The files of a time that may be fields, each by its name without any .gz."""
    files = [file for file in relative_files(time) if not _NOT_FIELDS & set(file.parts)]
    return {file.with_name(file.name.removesuffix(".gz")): file for file in files}


def add_unwritten(start: Path, restart: Path) -> None:
    """A solver writes only some of the fields that it starts from, and may need the others."""
    written = fields_in(restart)
    copy_files(start, restart, [f for name, f in fields_in(start).items() if name not in written])


def last_remeshing(home: Path, until: str) -> str | None:
    """The time whose cells the mesh has at another time, if they have changed."""
    times = [time for time in times_in(home) if float(time) <= float(until)]
    patterns = ("polyMesh/faces*", "*/polyMesh/faces*")
    return next((t for t in times[::-1] if any(any((home / t).glob(p)) for p in patterns)), None)


def copy_flow(source: Path, time: str, home: Path, start: str) -> None:
    """Put a developed flow into the home of a case that starts at `start`.

    It gets the fields that the start has, and no others. The solver derives those, such as the
    flux, from the new parameters, as it would at the start.
    """
    if (mesh := last_remeshing(source, time)) and float(start) < float(mesh) < float(time):
        files = [file for file in relative_files(source / mesh) if "polyMesh" in file.parts]
        copy_files(source / mesh, home / mesh, files)
    wanted = fields_in(home / start)
    unwanted = {file for name, file in fields_in(source / time).items() if name not in wanted}
    files = [f for f in relative_files(source / time) if "functionObjects" not in f.parts]
    copy_files(source / time, home / time, [file for file in files if file not in unwanted])
    add_unwritten(home / start, home / time)
