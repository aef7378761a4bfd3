"""The folders of a case: its times, its processors, and copies of it."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

_TIME = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")
_PROCESSOR = re.compile(r"processors?\d+(_\d+-\d+)?")
_OUTPUTS = re.compile(r"postProcessing|VTK|dynamicCode|log(\..*)?|.*\.(log|foam)|\..*")
_LARGE = 1 << 20  # bytes, from which runs share a file


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def times_in(folder: Path) -> list[str]:
    return sorted(
        (path.name for path in folder.iterdir() if path.is_dir() and is_time(path.name)), key=float
    )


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
            if not (
                is_other_time or _OUTPUTS.fullmatch(path.name) or _PROCESSOR.fullmatch(path.name)
            ):
                found += [path] if path.is_file() else files_under(path)
    return [path.relative_to(case) for path in found]


def digest_of(case: Path, files: Iterable[Path]) -> str:
    """Of the files in system, constant and the times. Notes and scripts may change freely."""
    total = hashlib.sha256()
    for file in files:
        if (
            file.parts[0] in ("system", "constant")
            or is_time(file.parts[0])
            or _PROCESSOR.fullmatch(file.parts[0])
        ):
            with open(case / file, "rb") as opened:
                total.update(os.fsencode(file) + hashlib.file_digest(opened, "sha256").digest())
    return total.hexdigest()[:16]


def copy_files(source: Path, target: Path, files: Iterable[Path], shares: bool = False) -> None:
    """With `shares`, a large file outside the times, such as the mesh, is linked and not copied."""
    for file in files:
        (target / file).parent.mkdir(parents=True, exist_ok=True)
        if shares and "constant" in file.parts[:2] and (source / file).stat().st_size >= _LARGE:
            (target / file).symlink_to(source / file)
        else:
            shutil.copyfile(source / file, target / file)


def relative_files(folder: Path) -> list[Path]:
    return [path.relative_to(folder) for path in files_under(folder)]


def keep_restart(run: Path, ranks: int, target: Path) -> None:
    """Move a run's last time, and the one that last changed its mesh's cells, out of it."""
    for home in homes_of(run, ranks):
        times = times_in(home)
        remeshed = [time for time in times if any((home / time).glob("**/polyMesh/faces*"))]
        (kept := target / home.relative_to(run)).mkdir(parents=True, exist_ok=True)
        for time in {times[-1], *remeshed[-1:]}:
            (home / time).rename(kept / time)
