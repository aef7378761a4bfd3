"""The lines through the parameters that differences are to measure, and what their slopes say."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimators.guided.belief import Guess, Posterior, Sighted, by_entry, least_known
from sparsefr.estimators.guided.critic import by_model
from sparsefr.estimators.guided.room import Runs, room_of
from sparsefr.estimators.request import Request
from sparsefr.estimators.result import Result
from sparsefr.stepping.entries import Entries

FEW_ENTRIES = 16  # up to which differences take each by itself
_FEWEST, _MOST, _RANDOM = 8, 64, 1 / 4  # lines; and the share of them that is random
_STEPS = 208  # Lyapunov times of the budget, for the square of the number of lines
_NUMBERS = "the single numbers"


def line_count(budget: float, memory: float, objectives: int) -> int:
    """A power of two, since they are moved by the rows of a Hadamard matrix."""
    affordable = np.sqrt(budget / memory / _STEPS * min(objectives, 4))
    return 1 << int(np.log2(np.clip(affordable, _FEWEST, _MOST)))


class Guidance(NamedTuple):
    """What the guide has found, over its whole ensemble."""

    sums: Array  # of each batch,
    windows: Array  # over so many windows
    lines: int  # that a field can afford
    is_blind: bool  # to some part of the gradient, for all we know


@dataclass
class _Field:
    """Entries that share their lines: an array, or many numbers."""

    name: str
    own: Any  # which of this rank's entries they are
    units: Array  # of each, in which the rest is measured
    lines: Array
    guesses: list[Guess]  # for each objective
    sighted: list[Sighted]


class Lines:
    """Collective, apart from `norms`. Parameters with few entries are moved as they are."""

    def __init__(self, entries: Entries, guidance: Guidance, request: Request, runs: Runs) -> None:
        self._entries, self._fields, self._request = entries, dict[str, _Field](), request
        # For each label: its directions, the value at which it starts, and its range, if any.
        self.directions: dict[str, Array] = {}
        self.origins: dict[str, Any] = {}
        self.ranges: dict[str, Any] = {}
        self.marks: list[float] = []  # that tell these lines from others
        sizes = {name: prod(shape) for name, shape in entries.shapes.items()}
        small = [name for name, size in sizes.items() if size <= FEW_ENTRIES]
        fields = {name: [name] for name in sizes if name not in small}
        if len(small) > FEW_ENTRIES:
            fields[_NUMBERS], small = small, []
        for name, members in fields.items():
            self._add_field(name, members, guidance, runs)
        self.unguided = small
        for name in small:
            self._add_whole(name, (request.ranges or {}).get(name))

    def _add_whole(self, name: str, given: Any) -> None:
        entries, shape = self._entries, self._entries.shapes[name]
        directions = entries.units_of(name)
        self.directions[name] = directions.reshape(entries.size, *shape)

        def whole(values: Any) -> Any:
            own = entries.own_values({**entries.system.parameters, name: values})
            return entries.group.sum(own @ directions).reshape(shape).tolist()

        origin = whole(entries.system.parameters[name])
        self.origins[name] = np.array(origin) if shape else origin
        if given is not None:
            self.ranges[name] = whole(given)

    def _add_field(self, name: str, members: list[str], guidance: Guidance, runs: Runs) -> None:
        entries, group, request = self._entries, self._entries.group, self._request
        own = entries.own_values({each: each in members for each in entries.shapes}) > 0
        units = entries.typical_sizes()[own] if len(members) > 1 else np.ones(own.sum())
        scaled = by_model(guidance.sums[:, own] * units[:, None])
        guesses = [Guess.of(group, batches, guidance.windows) for batches in scaled.T]
        count = min(guidance.lines, int(group.total(own.sum())))

        entries.layout.randomize(random := np.empty((entries.size, count + 1)), [request.seed, 8])
        probe, signs = random[own, 0], np.sign(random[own, 1:])
        chosen = least_known(group, guesses, int((1 - _RANDOM) * count))
        chosen *= np.sign(group.sum(probe @ chosen))  # or round-off would choose their signs
        room = room_of(entries, members, request.ranges or {}, runs)
        room = room._replace(moves=room.moves[own] / units)
        lines = np.column_stack([chosen, signs[:, chosen.shape[1] :]]) * room.moves[:, None]
        lines /= [group.largest(line) or 1.0 for line in lines.T]
        # A line that is spread more widely than the gradient would stir the flow more than that.
        norms = np.sqrt(group.sum((lines**2).sum(axis=0)))[: chosen.shape[1]]
        lines[:, : len(norms)] *= np.fmin(norms[:1] / (norms + 1e-300), 1.0)

        label, seen = f"{name} (along its lines)", (count - chosen.shape[1], guidance.is_blind)
        sighted = [Sighted.of(group, guess, lines, *seen) for guess in guesses]
        self._fields[label] = _Field(name, own, units, lines, guesses, sighted)
        self.directions[label] = np.zeros((entries.size, count))
        self.directions[label][own], self.origins[label] = lines * units[:, None], np.zeros(count)
        if reach := room.reach(group, lines):
            self.ranges[label] = reach
        self.marks += group.sum(probe @ lines).tolist()

    @property
    def names(self) -> dict[str, str]:
        """Of the fields, by their labels."""
        return {label: field.name for label, field in self._fields.items()}

    @property
    def counts(self) -> dict[str, int]:
        return {field.name: field.lines.shape[1] for field in self._fields.values()}

    def reaches(self, spreads: Array) -> dict[str, float]:
        """For each field, the shift at which some line should move an average by its `spread` in
        time. That is plain to see, and seldom so far that the flow changes its kind."""
        found = {}
        for label, field in self._fields.items():
            pairs = zip(field.guesses, field.sighted, strict=True)
            slopes = np.array([guess.size * np.abs(own.along[:, 0]).max() for guess, own in pairs])
            if (is_telling := (slopes > 0) & (spreads > 0)).any():
                found[label] = float((spreads[is_telling] / slopes[is_telling]).min())
        return found

    def slopes_in(self, measured: Result) -> dict[str, Array]:
        """For each label, (K, 2, lines): the slopes and their errors."""
        found = {}
        for label, origin in self.origins.items():
            estimates = (measured.derivative[objective, label] for objective in measured.mean)
            rows = [np.reshape([e.value, e.error], (2, -1, np.size(origin))) for e in estimates]
            found[label] = np.hstack(rows).swapaxes(0, 1)
        return found

    def _posteriors(self, label: str, slopes: Array) -> Iterator[tuple[int, Posterior]]:
        """Of those objectives whose slopes could be read."""
        for k, (sighted, own) in enumerate(zip(self._fields[label].sighted, slopes, strict=True)):
            if np.isfinite(own).all():
                yield k, sighted.posterior(*own)

    def norms(self, slopes: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
        """By objective and field, what `Sighted.norms` gives. It is not collective."""
        system = self._entries.system
        shapes = system.objective_shapes or dict.fromkeys(system.objectives, ())
        found: dict[str, dict[str, Array]] = {objective: {} for objective in shapes}
        for label, field in self._fields.items():
            norms = np.full((len(field.sighted), 3), np.nan)
            for k, posterior in self._posteriors(label, slopes[label]):
                norms[k] = field.sighted[k].norms(posterior)
            for objective, place in components.slices(shapes).items():
                found[objective][label] = np.linalg.norm(norms[place], axis=0)
        return found

    def gradient(self, slopes: Mapping[str, Array]) -> Array:
        """(entries, 2, K): the values and the errors."""
        entries = self._entries
        table = np.full((entries.size, 2, len(entries.system.objectives)), np.nan)
        for label in self.unguided:
            place = entries.places[label]
            table[place] = slopes[label].T[entries.units_of(label)[place].argmax(axis=1)]
        for label, field in self._fields.items():
            for k, posterior in self._posteriors(label, slopes[label]):
                found = by_entry(field.guesses[k], field.lines, posterior)
                table[field.own, :, k] = found / field.units[:, None]
        return table
