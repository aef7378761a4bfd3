"""A case whose fields are the engine's state, so that tangents can be taken by differences."""

import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsefr.adapters.differenced import Arrival, Differenced, Trip
from sparsefr.adapters.openfoam import layout
from sparsefr.adapters.openfoam.case import Case
from sparsefr.adapters.openfoam.dictionaries import Dictionary, Keys
from sparsefr.adapters.processes import Launcher, Workers
from sparsefr.arrays import Array
from sparsefr.errors import NotSmooth, RunError, UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.timing import STEPS
from sparsefr.stepping.contract import TO_DIFFERENCES

_SETTLING_STEPS = 6  # so that every field, and each of its old times, has been written in full
_LOOSEST = 1e-10  # tolerance of a linear solver
_LIMITED = re.compile(
    r"\b(\w*[lL]imited\w*|\w*[uU]pwind\w*|vanLeer\w*|vanAlbada\w*|MUSCL\w*|Minmod\w*|SuperBee\w*|Gamma\w*"
    r"|QUICK\w*|UMIST\w*|SFCD\w*|LUST|filteredLinear\w*)"
)


class Snapshot(NamedTuple):
    """The files of one time, each by its processor's folder and its path within the time."""

    time: str
    files: dict[tuple[Path, Path], bytes]

    @classmethod
    def of(cls, run: Path, ranks: int) -> "Snapshot":
        homes = layout.homes_of(run, ranks)
        time = layout.times_in(homes[0])[-1]
        found = {
            (home.relative_to(run), file): (home / time / file).read_bytes()
            for home in homes
            for file in layout.relative_files(home / time)
        }
        return cls(time, found)

    def fields(self) -> Iterator[tuple[tuple[Path, Path], Dictionary]]:
        for key, data in self.files.items():
            if re.search(rb"class\s+(vol|surface|point)\w+Field", data[:2000]):
                yield key, Dictionary(data, str(key[1]))


class OpenFoamFields(Differenced):
    """The state is each component, of each list in a restart, that the solver changes."""

    def __init__(self, case: Case, parameters: dict[str, Any]) -> None:
        if advice := list(_roughness(case)):
            raise UsageError(
                f"This case is not smooth enough for tangents. {TO_DIFFERENCES} For tangents, "
                f"{'; '.join(advice)}."
            )
        self.case, self.identity = case, case.identity
        self._workers = Workers(case.running.workers, case.running.timeout, case.programs.env)
        earlier, self._template = (self._from_the_start(n * _SETTLING_STEPS) for n in (1, 2))
        self._fields, self._moving = dict(self._template.fields()), dict[Any, dict[Keys, Any]]()
        for key, before in earlier.fields():
            self._moving[key] = dict(_moving_components(before, self._fields.get(key, before)))
        description = (self._state_of(self._template), parameters, list(case.outputs), case.dt)
        super().__init__(*description, precision=1e-12, scale=None, velocity=None)
        self.parameters, self.segment_hints = parameters, replace(self.segment_hints, restarts=True)
        self._require_whole_state(earlier)

    def require_fit_folder(self, folder: Path) -> None:
        self.case.require_outside(folder)

    def working_in(self, folder: Path | None, world: Group) -> AbstractContextManager[None]:
        return self.case.working_in(folder, world)

    def _from_the_start(self, steps: int) -> Snapshot:
        ((snapshot, _),) = self._workers.side_by_side(partial(self._run, steps=steps), [None])
        return snapshot

    def _run(self, launcher: Launcher, trip: Trip | None, steps: int) -> tuple[Snapshot, Array]:
        """The last fields and the objectives of a trip, or of a run from the case's start."""
        case = self.case
        with case.brief_run() as run:
            if trip is None:
                time = case.prepare(run, case.values)
            else:
                case.copy_to(run, self.values_on(trip))
                self._place(trip.x, run)
                case.carry_parameters(run, time := self._template.time)
            start, span = float(time), steps * case.dt
            # openfoam.org counts the interval between writes from beginTime.
            ending = f"stopAt endTime; beginTime {time}; endTime {start + span!r};"
            case.set_controls(run, f"{ending} writeControl runTime; writeInterval {span!r};")
            launcher.run(case.command, run)
            history = case.history(run, start).read(is_over=True)
            if len(history) < steps:
                raise RunError(
                    f"it stopped before the time {start + span:g}. It must be a transient solver, "
                    "with no residualControl or runTimeControl that ends it early."
                )
            return Snapshot.of(run, case.running.ranks), history[:steps]

    def _require_whole_state(self, earlier: Snapshot) -> None:
        """The earlier fields, put in at the later time, must lead to the later ones."""
        trip = Trip(self._state_of(earlier), values=self.case.values)
        gap = self.travel([trip], _SETTLING_STEPS, False)[0].x - self._example
        if (error := np.abs(gap).max() / np.abs(self._example).max()) > 1e-9:
            raise UsageError(
                f"A restart from this case's fields is off by {error:.0e}, so it depends on the "
                f"time or on something that is not in them. {TO_DIFFERENCES} For tangents, use "
                "steady boundary conditions, a fixed mesh, and no function that averages fields."
            )

    def _state_of(self, snapshot: Snapshot) -> Array:
        parts = []
        for key, field in snapshot.fields():
            for keys, columns in self._moving.get(key, {}).items():
                shape = self._fields[key].numbers(keys).shape
                parts.append(np.broadcast_to(field.numbers(keys), shape)[:, columns].ravel())
        if not parts:
            raise NotSmooth("The solver changes no field that can be read. Use differences.")
        return np.concatenate(parts)

    def _place(self, x: Array, run: Path) -> None:
        start, time = 0, self._template.time
        for key, data in self._template.files.items():
            changes = {}
            for keys, columns in self._moving.get(key, {}).items():
                values = self._fields[key].numbers(keys).copy()
                span = self._fields[key].entries[keys].field
                own = x[start : (start := start + len(values) * len(columns))]
                values[:, columns] = own.reshape(len(values), -1)
                assert span is not None
                changes[span[:2]] = values.tobytes()
            (path := run / key[0] / time / key[1]).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self._fields[key].replaced(changes) if changes else data)

    def travel(self, trips: Sequence[Trip], steps: int, observed: bool) -> list[Arrival]:
        def run(launcher: Launcher, trip: Trip) -> Arrival:
            end, history = self._run(launcher, trip, steps)
            return Arrival(self._state_of(end), history)

        STEPS.note(len(trips) * steps)
        return self._workers.side_by_side(run, trips)


def _moving_components(before: Dictionary, after: Dictionary) -> Iterator[tuple[Keys, Any]]:
    """A fixed value, or the third component of a plane flow, would be a neutral direction."""
    for keys, entry in after.entries.items():
        if entry.field and keys in before.entries and (values := after.numbers(keys)).size:
            change = np.abs(values - before.numbers(keys)).max(axis=0)
            if len(columns := np.flatnonzero(change > 1e-11 * np.abs(values).max())):
                yield keys, columns


def _roughness(case: Case) -> Iterator[str]:
    """What makes a step jump or kink as its input changes."""
    if case.reach.needs_start:
        yield "take a parameter that changes no starting value inside the domain"
    if case.adjusts_steps:
        yield "set adjustTimeStep to no in controlDict"
    for path in sorted(case.folder.glob("system/**/fvS*")):
        file = str(path.relative_to(case.folder))
        dictionary = case.view.expanded(file)
        texts = {keys: dictionary.text(*keys) for keys in dictionary.entries}
        if path.name == "fvSchemes" and (found := _LIMITED.findall(" ".join(texts.values()))):
            names = ", ".join(dict.fromkeys(found))
            yield f"replace {names} in {file} by a scheme without a limiter, such as linear"
        limits = {"tolerance": _LOOSEST, "relTol": 0.0}
        stops = [k for k in texts if len(k) == 3 and k[0] == "solvers" and k[2] in limits]
        loose = [k[1] for k in stops if dictionary.numbers(k).max(initial=0) > limits[k[2]]]
        if path.name == "fvSolution" and loose:
            names = ", ".join(dict.fromkeys(loose))
            yield f"set tolerance to 1e-13 and relTol to 0 for {names} in {file}"
