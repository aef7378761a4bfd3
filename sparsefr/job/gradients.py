"""A gradient across the ranks: stored and handed out, and an adjoint's pooled and confirmed."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.adjoint import directional, gradients
from sparsefr.estimators.adjoint.estimator import Adjoint
from sparsefr.estimators.differences.estimator import Differences
from sparsefr.estimators.differences.outcome import from_differences
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result
from sparsefr.job.along import for_directions, run_along
from sparsefr.job.job import Job
from sparsefr.job.question import Question
from sparsefr.job.results import GRADIENTS
from sparsefr.runners.along import Along
from sparsefr.stepping.contract import is_held_in_parts
from sparsefr.stepping.entries import Entries
from sparsefr.storage.state_files import write_whole

_ALONG = "segments.json"  # of the orbits whose gradient a difference was taken along
_MOST_DIRECTIONS = 4  # that differences test, beside the line
_LINE = "a line through all the parameters"


class Gradient:
    """Collective over the job. Only rank 0 has `result`. `gradients` describes `table`."""

    is_known = True

    def __init__(self, job: Job, entries: Entries, table: Array) -> None:
        self.job, self.entries, self.table = job, entries, table

    def add_numbers(self, result: Result | None) -> None:
        """Put in the derivatives by the parameters that are single numbers."""
        for name, shape in self.entries.shapes.items():
            if not shape and result is not None:
                gradients.fill_in(result, name, self.table[self.entries.places[name]][0])

    def summarised(self, result: Result | None) -> Result | None:
        """The result with each array's norms, which are small enough to send to every rank."""
        if not (self.is_known and self.entries.arrays):
            return result
        norms = self.entries.norms(self.table)
        return result and gradients.with_norms(result, norms)

    def save(self, folder: Path) -> None:
        with self.job.team.world.agreed():
            if self.is_known and self.entries.arrays and self.job.team.place == 0:
                write_whole(self.entries.group, self.entries.layout, folder / GRADIENTS, self.table)

    def hand_out(self, result: Result) -> None:
        """Each rank gets a gradient in the form in which it holds the parameter."""
        for name in self.entries.arrays if self.is_known else ():
            gradients.fill_in(result, name, self.entries.as_held(self.table, name))
            result.held_in_parts += (name,) * is_held_in_parts(self.entries.system, name)


class AdjointGradient(Gradient):
    """That of the fast response."""

    def __init__(
        self,
        job: Job,
        orbits: Mapping[int, Adjoint],
        result: Result | None,
        series: Sequence[Series],
    ) -> None:
        entries, world = next(iter(orbits.values())).entries, job.team.world
        shape = entries.size, len(gradients.PARTS), 2, len(entries.system.objectives)
        super().__init__(job, entries, np.zeros(shape))
        self._lengths = [len(each.sensitivity) for each in series]
        known = result and (
            result.about.windows,
            gradients.shares_of([each] for each in series),
            _of_numbers(result),
        )
        windows, shares, numbers = world.broadcast(known)  # type: ignore[misc]
        self.is_known = bool(windows)
        if self.is_known and self.entries.arrays:
            tables = [orbit.gradient_table(windows) for orbit in orbits.values()]
            self.table = gradients.pooled(
                [self.table if table is None else table for table in tables],
                [shares[member] for member in orbits],
                lambda own: world.sum_among(job.team.group.rank, own),
            )
        for name, rows in numbers.items():
            self.table[self.entries.places[name]] = rows

    def _along(self, direction: Array, part: int) -> Array:
        """(2, K): the derivative along a direction, and its error for independent entries."""
        value, error = self.table[:, part].swapaxes(0, 1)
        sums = self.entries.group.sum(np.array([direction @ value, direction**2 @ error**2]))
        return np.array([sums[0], np.sqrt(sums[1])])

    def _unit(self, direction: Array) -> Array:
        length = np.sqrt(self.entries.group.total(direction @ direction))
        return direction / (length or 1.0)

    def _differences(
        self,
        question: Question,
        kind: Callable[..., Differences],
        directions: Mapping[str, Array],
        **settings: object,
    ) -> Result | None:
        along = Along(self.entries, directions, question.stepper)
        ranges = None
        if given := question.request.ranges:
            by_name = {n: given.get(n, np.inf) for n in self.entries.shapes}
            allowed = self.entries.own_values(by_name)
            largest = self.entries.group.largest
            shares = {d: largest(rows / allowed) for d, rows in directions.items()}
            ranges = {d: 1 / (share * len(shares)) for d, share in shares.items() if share}
        job = for_directions(self.job.within("confirmation"), _ALONG, self._lengths)
        record = run_along(job, question, along, kind, ranges=ranges, **settings).record
        return None if job.team.world.rank else from_differences([record], is_brief=True)

    def confirm(
        self,
        question: Question,
        kind: Callable[..., Differences],
        series: Sequence[Series],
        allowed: float,
        tolerance: float | None,
    ) -> None:
        """Test the gradient by differences, along one line that moves every entry.

        A parameter with no gradient at all gets a line of its own, since it may never be read.
        """
        entries, values = (
            self.entries,
            self.table[:, part := gradients.PARTS.index("derivative"), 0],
        )
        sizes = entries.typical_sizes()
        entries.layout.randomize(random := np.empty(entries.size), [7])
        lines = {_LINE: sizes * (self._unit(sizes * values[:, 0]) + self._unit(random) / 2)}
        idle = [n for n, place in entries.places.items() if not entries.group.any(values[place])]
        for name in idle[:_MOST_DIRECTIONS]:
            lines[name] = sizes * entries.own_values({n: float(n == name) for n in entries.shapes})
        length = {"tolerance": tolerance, "steps": None}
        other = self._differences(question, kind, lines, **length)
        claimed = {name: self._along(direction, part) for name, direction in lines.items()}
        share = other and directional.confirm_along(series, claimed, other, allowed)
        widening = (self.job.team.world.broadcast(share) or 0.0) * self.table[:, ::2, 0]
        self.table[:, ::2, 1] = np.hypot(self.table[:, ::2, 1], widening)


def _of_numbers(result: Result) -> dict[str, Array]:
    """The rows of the table for the parameters that are numbers."""
    about, rows = result.series[0].about, {}
    for name in [name for name, shape in about.shapes.items() if not shape and result.shadowing]:
        rows[name] = np.zeros((len(gradients.PARTS), 2, len(about.objectives)))
        for row, part in zip(rows[name], gradients.PARTS, strict=True):
            if table := getattr(result, part):
                row[:] = directional.by_objective(table, result, name)
    return rows
