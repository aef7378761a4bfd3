"""A user's case, and single runs of the solver in copies of it."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Lock

from sparsefr.adapters.openfoam import layout, objectives, parameters
from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys, overwrite
from sparsefr.adapters.openfoam.programs import Programs
from sparsefr.adapters.processes import Launcher, failure_in
from sparsefr.arrays import Array
from sparsefr.errors import RunError, UsageError
from sparsefr.storage.files import writing_to

CONTROL = "system/controlDict"
_TRIAL_STEPS = 40  # after which a time step that adjusts itself has found its size
_FOR_RESTARTS = (
    "startFrom latestTime; purgeWrite 0; writeFormat binary; writeCompression off; "
    "writePrecision 17; timeFormat general; timePrecision 12; runTimeModifiable false;\n"
)


def is_on(switch: str) -> bool:
    return switch in ("yes", "on", "true", "y", "t", "1")


@dataclass(frozen=True)
class Running:
    """`from_openfoam` describes these."""

    ranks: int
    solver: Sequence[str] | None
    launcher: Sequence[str] | None
    workers: int
    timeout: float
    env: Mapping[str, str]


class Case:
    """The user's folder is only read. Runs start from one copy of it, in the work folder."""

    def __init__(
        self, folder: Path, paths: Mapping[str, str], columns: Mapping[str, str], running: Running
    ) -> None:
        if not (folder / CONTROL).is_file():
            raise UsageError(f"{folder} is not an OpenFOAM case, since it has no {CONTROL}.")
        self.folder, self.running, self.programs = folder, running, Programs(running.env)
        self.control = self.programs.expanded(folder, CONTROL)
        self.command = self._command()
        self.locations = {n: parameters.locate(folder, n, path) for n, path in paths.items()}
        self.values = {name: at.value for name, at in self.locations.items()}
        if len(set(self.locations.values())) < len(paths):
            raise UsageError("Two parameters name the same number. Leave one out.")
        # From version 12 on, openfoam.org keeps the function objects in a file of their own.
        self._has_functions_file = (
            folder / "system/functions"
        ).is_file() and not self.control.keys_in("functions")
        functions = self.control.keys_in("functions")
        if self._has_functions_file:
            functions = self.programs.expanded(folder, "system/functions").keys_in()
        self.outputs = {n: objectives.parse(n, path, functions) for n, path in columns.items()}

        self._is_decomposed = running.ranks > 1 and layout.ranks_of(folder) == running.ranks
        self._start = self._start_time(
            layout.homes_of(folder, running.ranks if self._is_decomposed else 1)[0]
        )
        self._defining_times = {time for at in self.locations.values() if (time := at.time())}
        times = {self._start, *self._defining_times, *["0"] * (float(self._start) > 0)}
        self._inputs = layout.inputs_of(folder, times, self._is_decomposed)
        self.identity = {
            "case's checksum": layout.digest_of(folder, self._inputs),
            "parameters' paths": dict(paths),
            "objectives' paths": dict(columns),
            "solver's ranks": running.ranks,
        }

        self._lock, self._home = Lock(), Path(tempfile.mkdtemp(prefix="sparsefr-openfoam-"))
        self._tidy = weakref.finalize(self, shutil.rmtree, self._home, ignore_errors=True)
        self.home = self._home
        self._changed: dict[str, list[Keys]] | None = None
        self.adjusts_steps = is_on(self.control.text("adjustTimeStep"))
        self.dt = self._time_step()

    def _command(self) -> list[str]:
        running, control = self.running, self.control
        named = control.text("application") or "foamRun" * bool(control.text("solver"))
        program, *arguments = running.solver or [named]
        if not program:
            raise UsageError(
                f"{CONTROL} names no application. Give the solver (--solver, solver=)."
            )
        command = [self.programs.find(program), *arguments]
        if running.ranks == 1:
            return command
        return [*(running.launcher or self.programs.launcher(running.ranks)), *command, "-parallel"]

    def _start_time(self, home: Path) -> str:
        if not any(home.glob("constant/**/polyMesh/faces*")):
            ranks = layout.ranks_of(self.folder)
            cure = f"It is decomposed, so give {ranks} ranks" if ranks else "Mesh it first"
            raise UsageError(f"{self.folder} has no mesh in constant/polyMesh. {cure}.")
        times, choice = layout.times_in(home), self.control.text("startFrom")
        if choice == "startTime":
            times = [time for time in times if math.isclose(float(time), self._number("startTime"))]
        if not times:
            raise UsageError(
                f"{home} has no folder for the time to start from. Prepare the case as you would "
                "to run it, for example by copying 0.orig to 0."
            )
        return times[0 if choice == "firstTime" else -1]

    def _number(self, key: str) -> float:
        try:
            return float(self.control.text(key))
        except ValueError:
            raise UsageError(f"{CONTROL} must give {key} as a number.") from None

    def _time_step(self) -> float:
        if not self.adjusts_steps:
            return self._number("deltaT")
        ending = (
            f"endTime 1e30; stopAt nextWrite; writeControl timeStep; writeInterval {_TRIAL_STEPS};"
        )
        with self._run_folder(None, self.values, True) as (run, _):
            self._solve(Launcher(self.running.timeout, self.programs.env), run, ending)
            home = layout.homes_of(run, self.running.ranks)[0]
            last = Dictionary.read(home / layout.times_in(home)[-1] / "uniform/time").text("deltaT")
        return float(f"{float(last):.1g}")

    def work_in(self, folder: Path | None, clears: bool) -> None:
        """Keep all runs in this folder from now on, or with None in a temporary one."""
        self.home = folder or self._home
        if clears:  # what a killed job has left
            shutil.rmtree(self.home / "runs", ignore_errors=True)

    def _new_folder(self) -> Path:
        with writing_to(self.home):
            (self.home / "runs").mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(dir=self.home / "runs"))

    def _copy(self) -> Path:
        """The one that every run starts from. Of ranks that make it together, the first wins."""
        with self._lock:
            if not (copy := self.home / "case").exists():
                with writing_to(draft := self._new_folder()):
                    layout.copy_files(self.folder, draft, self._inputs)
                    if self.running.ranks > 1 and not self._is_decomposed:
                        self._decompose(draft)
                    with suppress(OSError):
                        draft.rename(copy)
                shutil.rmtree(draft, ignore_errors=True)
            return copy

    def _decompose(self, case: Path) -> None:
        ranks, file = self.running.ranks, "system/decomposeParDict"
        has_own = (case / file).exists()
        if not (
            has_own and self.programs.expanded(case, file).text("numberOfSubdomains") == str(ranks)
        ):
            header = (
                "FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }"
            )
            slabs = f"method simple; simpleCoeffs {{ n ({ranks} 1 1); delta 0.001; }}"
            overwrite(case / file, f"{header}\nnumberOfSubdomains {ranks}; {slabs}\n".encode())
        regions = ["-allRegions"] * (not (case / "constant/polyMesh").exists())
        self.programs.output(["decomposePar", "-time", self._start, *regions], case)

    def _changed_conditions(self, copy: Path) -> dict[str, list[Keys]]:
        """The entries of boundary conditions that the parameters reach, through macros or not."""
        with self._lock:
            if self._changed is None:
                changed: dict[str, list[Keys]] = {}
                files = [
                    str(p.relative_to(copy))
                    for t in self._defining_times
                    for p in parameters.fields_in(copy / t)
                ]
                before = parameters.conditions_in(self.programs, copy, files)
                for name, at in self.locations.items() if files else ():
                    layout.copy_files(
                        copy, trial := self._new_folder(), layout.relative_files(copy), shares=True
                    )
                    parameters.write_values(trial, {name: at}, {name: 1.25 * at.value or 1.0})
                    found = parameters.changed_conditions(
                        before, parameters.conditions_in(self.programs, trial, files)
                    )
                    shutil.rmtree(trial)
                    if at.time() and not found:
                        raise UsageError(
                            f"Parameter {name!r} changes no boundary condition. A starting value "
                            "has no effect on a long-time average."
                        )
                    changed |= {
                        file: [*changed.get(file, []), *keys] for file, keys in found.items()
                    }
                self._changed = changed
            return self._changed

    @contextmanager
    def _run_folder(
        self, place: Callable[[Path], None] | None, values: Mapping[str, float], are_new: bool
    ) -> Iterator[tuple[Path, str]]:
        """A case that is ready to run, and its start. It is kept if the solver fails."""
        copy, run = self._copy(), self._new_folder()
        changed = self._changed_conditions(copy)
        with writing_to(run):
            layout.copy_files(copy, run, layout.relative_files(copy), shares=True)
            parameters.write_values(run, self.locations, values)
            if place:
                place(run)
            homes = layout.homes_of(run, self.running.ranks)
            start = layout.times_in(homes[0])[-1]
            for file, given in parameters.conditions_in(
                self.programs, run, list(changed) * are_new
            ).items():
                if (homes, start) != ([run], Path(file).parts[0]):
                    self._set_conditions(homes, start, file, given, changed[file])
        try:
            yield run, start
        except UsageError:
            shutil.rmtree(run, ignore_errors=True)
            raise
        except (RunError, OSError) as error:
            self._tidy.detach()
            raise failure_in(run, error) from None
        shutil.rmtree(run, ignore_errors=True)

    def _set_conditions(
        self,
        homes: list[Path],
        start: str,
        file: str,
        given: Mapping[Keys, bytes],
        changed: list[Keys],
    ) -> None:
        if homes[0].name.startswith("processors"):
            raise UsageError(
                "A boundary value cannot be set in collated files. Decompose the case with "
                "`-fileHandler uncollated`, and take fileHandler out of controlDict."
            )
        if not sum(
            [parameters.set_conditions(home, start, file, given, changed) for home in homes]
        ):
            raise UsageError(
                f"A parameter sets {'/'.join(changed[0])} in {file}, but the solver's restarts do "
                "not keep that entry as it was given. Name one that the condition goes on reading."
            )

    def _solve(self, launcher: Launcher, run: Path, ending: str) -> None:
        """Later entries replace earlier ones, and sections merge, so the settings are appended."""
        added = {CONTROL: _FOR_RESTARTS + ending}
        if self._has_functions_file:
            added["system/functions"] = objectives.settings_for(self.outputs)
        else:
            added[CONTROL] += f"\nfunctions {{\n{objectives.settings_for(self.outputs)}}}"
        for file, text in added.items():
            overwrite(run / file, (run / file).read_bytes() + f"\n{text}\n".encode())
        launcher.run(self.command, run)

    def advance(
        self,
        launcher: Launcher,
        place: Callable[[Path], None] | None,
        values: Mapping[str, float],
        are_new: bool,
        steps: int,
        take: Callable[[Path], None],
    ) -> Array:
        """Run the solver, and return the objectives after each step.

        `place` puts a restart into the run's folder, and `take` gets that folder afterwards. Values
        that `are_new` differ from those that the restart was made with.
        """
        with self._run_folder(place, values, are_new) as (run, start):
            span, home = steps * self.dt, layout.homes_of(run, self.running.ranks)[0]
            control = "adjustableRunTime" if self.adjusts_steps else "runTime"
            end = float(start) + span
            self._solve(
                launcher,
                run,
                f"stopAt endTime; endTime {end!r}; writeControl {control}; writeInterval {span!r};",
            )
            if abs(float(layout.times_in(home)[-1]) - end) > self.dt / 2:
                raise RunError(
                    f"it stopped before the time {end:g}. It must be a transient solver, with no "
                    "residualControl or runTimeControl that ends it early."
                )
            history = objectives.read(run, self.outputs, float(start), self.dt, steps)
            take(run)
        return history
