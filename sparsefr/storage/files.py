"""Files that a kill leaves either old or new, and reads that tell a hiccup from damage."""

import io
import json
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import RunError

PARTIAL = ".partial"
_ABSENT = (FileNotFoundError, NotADirectoryError)
_PAUSES = (0.1, 0.5, 2.0, 0.0)  # seconds, after each try
T = TypeVar("T")
# What reading a missing, truncated or garbled file can raise.
DAMAGE = (*_ABSENT, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. Make room or fix the permissions, "
            "then run the same command again; any earlier checkpoint is intact."
        ) from None


@contextmanager
def _in_place_of(path: Path, draft: Path) -> Iterator[Path]:
    try:
        with writing_to(path):
            yield draft
            with open(draft, "rb") as file:
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """For a file of the run folder. It has one writer, who reuses the draft of a killed job."""
    with (
        _in_place_of(path, path.with_name(path.name + PARTIAL)) as draft,
        open(draft, "wb") as file,
    ):
        yield file


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """For a file among the user's own: a new name to write under. It keeps its permissions."""
    if path.is_char_device() or path.is_fifo():  # such as /dev/stdout
        yield path
        return
    target = path.resolve()
    with _in_place_of(target, Path(f"{target}.{os.urandom(4).hex()}{PARTIAL}")) as draft:
        draft.touch(exist_ok=False)
        with suppress(OSError):
            shutil.copymode(target, draft)
        yield draft


def sync_folder(folder: Path) -> None:
    """Make renames in `folder` survive a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_json(path: Path, document: Any, indent: int | None = 1) -> None:
    with replacing(path) as file:
        file.write(json.dumps(document, indent=indent, allow_nan=False).encode() + b"\n")


def write_json_unless_there(path: Path, document: Any) -> None:
    """Of processes that write the same file at once, the first wins."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_json(draft, document)
        try:
            path.hardlink_to(draft)
        except FileExistsError:
            pass
        except OSError:  # a file system without links
            draft.rename(path)
        draft.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, **arrays)


def write_checked(path: Path, arrays: Mapping[str, Any]) -> int:
    """Returns the checksum that `read_checked` takes."""
    write_arrays(path, arrays)
    return _patiently(path, lambda: _checksum(path))


def _patiently(path: Path, read: Callable[[], T], passing: Any = OSError) -> T:
    """Try a read several times, since a cluster's file system can fail for a moment."""
    for pause in _PAUSES:
        try:
            return read()
        except _ABSENT:
            raise
        except passing as error:
            cause = getattr(error, "strerror", None) or error
            time.sleep(pause)
    raise RunError(
        f"Cannot read {path}: {cause}. Nothing was changed or removed. Run the same command again "
        "when the file system is well."
    )


def names_in(folder: Path) -> list[str]:
    try:
        return _patiently(folder, lambda: os.listdir(folder))
    except _ABSENT:
        return []


def read_json(path: Path) -> Any:
    return json.loads(_patiently(path, path.read_bytes))


def read_arrays(path: Path) -> dict[str, Array]:
    return _unpack(io.BytesIO(_patiently(path, path.read_bytes)))


def read_checked(path: Path, checksum: int) -> dict[str, Array]:
    if all(_patiently(path, lambda: _checksum(path)) != checksum for _ in range(2)):
        raise ValueError(f"{path.name} fails its checksum")
    return _patiently(path, lambda: _unpack(path), passing=(OSError, *DAMAGE))  # it is whole


def _unpack(source: Path | IO[bytes]) -> dict[str, Array]:
    with np.load(source, allow_pickle=False) as archive:
        return dict(archive)


def _checksum(path: Path) -> int:
    total = 0
    with open(path, "rb") as file:
        while chunk := file.read(1 << 20):
            total = zlib.crc32(chunk, total)
    return total
