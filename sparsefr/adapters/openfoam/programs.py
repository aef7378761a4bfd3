"""Finding and running OpenFOAM's own programs."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

from sparsefr.adapters.openfoam.dictionaries import Dictionary
from sparsefr.errors import UsageError
from sparsefr.parallel.launch import environment_for_solvers

_DEBIAN_HOME = Path("/usr/share/openfoam")


class Programs:
    def __init__(self, env: Mapping[str, str]) -> None:
        self.env = {**environment_for_solvers(), **env}
        if "WM_PROJECT_DIR" not in self.env and _DEBIAN_HOME.is_dir():
            self.env["WM_PROJECT_DIR"] = str(_DEBIAN_HOME)

    def find(self, name: str, without: Path | None = None) -> str:
        folders = [f for f in self.env.get("PATH", "").split(os.pathsep) if Path(f) != without]
        if (found := shutil.which(name, path=os.pathsep.join(folders))) is None:
            raise UsageError(
                f"There is no {name} on PATH. Load OpenFOAM first, as you would to run the case: "
                "source its etc/bashrc, or load its module."
            )
        return os.path.abspath(found)

    def has(self, name: str) -> bool:
        return shutil.which(name, path=self.env.get("PATH", "")) is not None

    def launcher(self, ranks: int) -> list[str]:
        """The solver's own mpirun, and not one that came with this Python environment."""
        own = Path(sys.prefix, "bin") if sys.prefix != sys.base_prefix else None
        return [self.find("mpirun", own), "-np", str(ranks)]

    def output(self, command: Sequence[str], folder: Path) -> bytes:
        """Of a utility. It fails only on a case that needs mending."""
        run = subprocess.run(
            [self.find(command[0]), *command[1:]],
            cwd=folder,
            env={**self.env, "PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if run.returncode:
            tail = (run.stdout + run.stderr).decode(errors="replace").strip().splitlines()[-15:]
            raise UsageError(f"`{' '.join(command)}` failed on the case:\n  " + "\n  ".join(tail))
        return run.stdout

    @cached_property
    def _all_digits(self) -> list[str]:
        """The option has one name at openfoam.com and another at openfoam.org."""
        for flag in ("-help-full", "-help"):
            try:
                usage = self.output(["foamDictionary", flag], Path("/")).decode(errors="replace")
            except UsageError:
                continue
            if found := re.search(r"-(writeP|p)recision\b", usage):
                return [found[0], "17"]
        self.find("foamDictionary")
        return []

    def expanded(self, case: Path, file: str) -> Dictionary:
        """A file as the solver sees it, with what it includes and with its macros filled in."""
        dictionary = Dictionary.read(case / file)
        if not dictionary.has_macros:
            dictionary.name = file
            return dictionary
        output = self.output(["foamDictionary", file, "-expand", *self._all_digits], case)
        # What #calc and the like print comes before the heading, and lists come as text.
        text = output.rpartition(b'"\n//\n')[2]
        return Dictionary(re.sub(rb"(\bformat\s+)binary;", rb"\1ascii;", text, count=1), file)
