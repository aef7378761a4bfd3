"""A case as its solver sees it, with macros filled in, and with a number changed on trial."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from sparsefr.adapters.openfoam.dictionaries import Dictionary, overwrite
from sparsefr.adapters.openfoam.programs import Programs


class View:
    """A folder of links to the case's files, since expanding one may compile code beside it."""

    def __init__(self, case: Path, folder: Path, programs: Programs) -> None:
        self.case, self._folder, self._programs = case, folder, programs

    def add(self, files: list[Path]) -> None:
        for file in files:
            if not (link := self._folder / file).is_symlink():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(self.case / file)

    def expanded(self, file: str) -> Dictionary:
        return self._programs.expanded(self._folder, file)

    @contextmanager
    def edited(self, contents: Mapping[str, bytes]) -> Iterator[None]:
        for file, data in contents.items():
            overwrite(self._folder / file, data)
        try:
            yield
        finally:
            for file in contents:
                (self._folder / file).unlink()
                self.add([Path(f) for f in (file, f"{file}.gz") if (self.case / f).exists()])
