"""A user's case, and copies of it that are ready to run at other values of the parameters."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Lock

from sparsefr.adapters.openfoam import conditions, functions, layout, objectives, parameters
from sparsefr.adapters.openfoam.decomposing import decompose
from sparsefr.adapters.openfoam.dictionaries import Dictionary, is_on, overwrite
from sparsefr.adapters.openfoam.history import History
from sparsefr.adapters.openfoam.programs import Programs
from sparsefr.adapters.openfoam.reach import reach_of
from sparsefr.adapters.openfoam.restarts import depends_on_time, lost_at_a_restart
from sparsefr.adapters.openfoam.view import View
from sparsefr.adapters.processes import Launcher, failure_in
from sparsefr.errors import RunError, UsageError
from sparsefr.parallel.group import Group
from sparsefr.storage.files import writing_to

CONTROL, _FUNCTIONS = "system/controlDict", "system/functions"
_TRIAL_STEPS = 40  # after which a time step that adjusts itself has found its size
_TIME_DIGITS = 12
_FOR_RESTARTS = (
    "startFrom latestTime; purgeWrite 0; writeFormat binary; writeCompression off; "
    f"writePrecision 17; timeFormat general; timePrecision {_TIME_DIGITS}; "
    "runTimeModifiable false;\n"
)
_FROM_THE_START = (
    "A parameter changes the starting values inside the domain, or how the mesh moves. So each "
    "orbit repeats the spin-up from the case's own start."
)
_UNBROKEN = (
    "A restart would lose {}. So an orbit whose solver has been ended is run again from its "
    "beginning, which takes longer."
)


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
        self._lock, self._temporary = Lock(), Path(tempfile.mkdtemp(prefix="sparsefr-openfoam-"))
        self._tidy = weakref.finalize(self, shutil.rmtree, self._temporary, ignore_errors=True)
        self.home, self.notes = self._temporary, list[str]()
        self.view = view = View(folder, self._temporary / "view", self.programs)
        view.add(layout.inputs_of(folder, ["0"], False))
        self.control = view.expanded(CONTROL)
        self.command = self._command()

        self.locations = {name: parameters.locate(view, name, path) for name, path in paths.items()}
        self.values = {name: at.value for name, at in self.locations.items()}
        if len({at[:2] for at in self.locations.values()}) < len(paths):
            raise UsageError("Two parameters name the same number or expression. Leave one out.")
        self._functions_file, objects = self._function_objects()
        self.outputs = {n: objectives.parse(n, path, [*objects]) for n, path in columns.items()}
        wanted = [output.function for output in self.outputs.values()]
        self._settings = functions.settings_for(wanted, objects)

        self._is_decomposed = running.ranks > 1 and layout.ranks_of(folder) == running.ranks
        homes = layout.homes_of(folder, running.ranks if self._is_decomposed else 1)
        self._start = self._start_time(homes[0])
        defining = {time for at in self.locations.values() if (time := at.time())}
        zero = [time for time in layout.times_in(folder) if float(time) == 0 < float(self._start)]
        times = {self._start, *defining, *zero}
        self._inputs = layout.inputs_of(folder, times, self._is_decomposed)
        view.add(undecomposed := layout.inputs_of(folder, times, False))
        for name, at in self.locations.items():
            self.locations[name] = parameters.with_links(at, folder, self._inputs)
        setup = [*filter(layout.is_setup, self._inputs)]
        included = layout.named_by_setup(folder, self._inputs)
        self.identity = self._identity(setup, included, paths, columns)
        lost = lost_at_a_restart(folder, [*setup, *included], objects)
        self.can_restart = not lost
        self.has_schedule = depends_on_time(folder, [*setup, *included])
        self.add_notes([_UNBROKEN.format(lost)] * bool(lost))
        self.reach = reach_of(view, self.locations, undecomposed, self._start, homes)
        self.add_notes([_FROM_THE_START] * self.reach.needs_start)
        self.adjusts_steps = is_on(self.control.text("adjustTimeStep"))
        self.dt = self._time_step()

    def add_notes(self, notes: Iterable[str]) -> None:
        self.notes += [note for note in notes if note and note not in self.notes]

    def history(self, run: Path, start: float) -> History:
        return History(run, self.outputs, start, self.dt, not self.adjusts_steps)

    def _function_objects(self) -> tuple[str, dict[str, functions.Entries]]:
        """From version 12 on, openfoam.org prefers them in a file of their own."""
        has_file = (self.folder / _FUNCTIONS).is_file()
        has_section = self.control.keys_in("functions")
        if has_file and (not has_section or self.programs.has("foamRun")):
            return _FUNCTIONS, functions.entries_of(self.view.expanded(_FUNCTIONS), ())
        return CONTROL, functions.entries_of(self.control, ("functions",))

    def require_outside(self, run_folder: Path) -> None:
        if run_folder.resolve().is_relative_to(self.folder):
            raise UsageError(
                f"The case is never written to, so give an --out that is not in {self.folder}."
            )

    def _identity(
        self,
        setup: list[Path],
        included: list[Path],
        paths: Mapping[str, str],
        columns: Mapping[str, str],
    ) -> dict[str, object]:
        return {
            "case's checksum": layout.digest_of(self.folder, setup),
            "included files' checksum": layout.digest_of(self.folder, included),
            "parameters' paths": dict(paths),
            "objectives' paths": dict(columns),
            "solver's ranks": self.running.ranks,
        }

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
        with self.brief_run() as run:
            self.prepare(run, self.values)
            self.set_controls(run, ending)
            Launcher(self.running.timeout, self.programs.env).run(self.command, run)
            home = layout.homes_of(run, self.running.ranks)[0]
            last = Dictionary.read(home / layout.times_in(home)[-1] / "uniform/time").text("deltaT")
        return float(f"{float(last):.1g}")

    @contextmanager
    def working_in(self, folder: Path | None, world: Group) -> Iterator[None]:
        """Keep all runs in this folder, or with None in a temporary one."""
        self.home = folder or Path(tempfile.mkdtemp(dir=self._temporary))
        with world.agreed():
            if world.rank == 0:
                with writing_to(self.home):
                    self.home.mkdir(mode=0o700, exist_ok=True)  # the case may be private
                shutil.rmtree(self.home / "drafts", ignore_errors=True)  # of a killed job
        try:
            yield
        except RunError:
            if folder is None:  # the error names a log in there
                self._tidy.detach()
            raise
        else:
            if folder is None:
                shutil.rmtree(self.home, ignore_errors=True)
        finally:
            self.home = self._temporary

    def _new_folder(self) -> Path:
        with writing_to(self.home):
            (self.home / "drafts").mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(dir=self.home / "drafts"))

    @contextmanager
    def brief_run(self) -> Iterator[Path]:
        """An empty folder, which is kept only if the solver fails in it."""
        run = self._new_folder()
        try:
            yield run
        except UsageError:
            shutil.rmtree(run, ignore_errors=True)
            raise
        except (RunError, OSError) as error:
            self._tidy.detach()
            raise failure_in(run, error) from None
        shutil.rmtree(run, ignore_errors=True)

    def _copy(self) -> Path:
        """The one that every run starts from. Of ranks that make it together, the first wins."""
        with self._lock:
            if not (copy := self.home / "case").exists():
                with writing_to(draft := self._new_folder()):
                    layout.copy_files(self.folder, draft, self._inputs)
                    if (ranks := self.running.ranks) > 1 and not self._is_decomposed:
                        decompose(draft, self.control, self._start, ranks, self.programs)
                    with suppress(OSError):
                        draft.rename(copy)
                shutil.rmtree(draft, ignore_errors=True)
            return copy

    def prepare(
        self, run: Path, values: Mapping[str, float], flow: tuple[Path, str] | None = None
    ) -> str:
        """Copy the case, and edit its numbers. Returns the time that it will start from.

        `flow` is another run and one of its times, whose interior the copy takes.
        """
        self.copy_to(run, values)
        homes, start = layout.homes_of(run, self.running.ranks), self._start
        respelt = f"{float(start):.{_TIME_DIGITS}g}"  # as the solver will look for it
        if flow and flow[1] != respelt:
            source, start = flow
            for there, here in zip(layout.homes_of(source, self.running.ranks), homes, strict=True):
                layout.copy_flow(there, start, here, self._start)
        if flow and (flow[0] / "dynamicCode").is_dir():  # so that it is not compiled again
            shutil.copytree(flow[0] / "dynamicCode", run / "dynamicCode", symlinks=True)
        self.carry_parameters(run, start)
        for home in homes:
            (home / self._start).rename(home / respelt)
        return respelt if start == self._start else start

    def copy_to(self, run: Path, values: Mapping[str, float]) -> None:
        copy = self._copy()
        with writing_to(run):
            layout.copy_files(copy, run, layout.relative_files(copy), shares=True)
            for file, data in parameters.contents_with(copy, self.locations, values).items():
                overwrite(run / file, data)

    def carry_parameters(self, run: Path, time: str) -> None:
        """From the fields that define them into those that the solver will read."""
        for file, changed in self.reach.entries.items():
            given, defining = self.programs.expanded(run, file), file.partition("/")[0]
            for home in layout.homes_of(run, self.running.ranks):
                if (home, time) != (run, defining):
                    conditions.carry_over(given, changed, home, time)

    def set_controls(self, run: Path, ending: str) -> None:
        """Later entries replace earlier ones, and sections merge, so the settings are appended."""
        added = {self._functions_file: "", CONTROL: f"{_FOR_RESTARTS}{ending}\n"}
        is_section = self._functions_file == CONTROL
        section = f"functions {{\n{self._settings}}}"
        added[self._functions_file] += section if is_section else self._settings
        for file, text in added.items():
            overwrite(run / file, Dictionary.read(run / file).data + f"\n{text}\n".encode())
