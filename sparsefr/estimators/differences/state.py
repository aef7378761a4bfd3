"""What differences keep: orbits, and the bundles of lines that they lie on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.records import Record, ResponseSettings, Table

MOST_BLOCKS = 256
UNLIMITED = 1e150  # JSON has no infinity
Span = list[float]  # the shifts of a range's two ends
_SAME_NOISE = 0.9  # the correlation between two orbits' changes from block to block
_FEWEST_COMPARED = 48  # blocks


@dataclass
class Orbit:
    """One run of the solver, with the parameters shifted along one line of a bundle.

    Its objectives are kept in blocks of steps, which double in size as it grows. Each block has
    their mean, and their first moment in time about its middle. The last may be unfinished.

    It may stand for a pool of several `copies`, and then has the mean of their objectives.
    """

    bundle: int = 0
    line: int = 0
    shift: float = 0.0
    length: int = 0  # steps
    block: int = 1  # steps in a block
    is_running: bool = True
    is_steady: bool = False  # its whole state stood still over its latest steps
    blocks: Table = field(default_factory=Table)  # (blocks, 2, K)
    copies: int = 1
    # The variance between the copies' means, over one recent stretch of so many steps.
    scatter: list[float] = field(default_factory=list)
    scatter_steps: int = 0
    round_off: list[float] = field(default_factory=list)  # below which each objective is zero

    @property
    def steps(self) -> int:
        """Those that it has cost."""
        return self.length * self.copies

    def compare_copies(self, means: Array, steps: int) -> None:
        """Note their (K, copies) means over the latest steps, unless those are far fewer."""
        if self.copies > 1 and 2 * steps >= self.scatter_steps:
            self.scatter, self.scatter_steps = means.var(axis=1, ddof=1).tolist(), steps

    def record(self, objectives: Array) -> None:
        """Add the (steps, K) objectives that follow."""
        if any(self.round_off):
            objectives = objectives * (np.abs(objectives) >= self.round_off)
        first, self.length = self.length, self.length + len(objectives)
        blocks = np.zeros((MOST_BLOCKS, 2, objectives.shape[1]))
        if first:
            blocks[: len(self.blocks)] = self.blocks[:]
        while self.length > MOST_BLOCKS * self.block:
            early, late = blocks[0::2], blocks[1::2]
            joined = (early + late) / 2
            joined[:, 1] = joined[:, 1] / 2 + (late - early)[:, 0] / 8
            blocks, self.block = np.concatenate([joined, 0 * joined]), 2 * self.block
        number, done = divmod(first, size := self.block)
        while len(objectives):  # the rest of one block, then whole ones, then the start of one
            steps = min(size - done, len(objectives))
            count = len(objectives) // size if steps == size else 1
            part, objectives = np.split(objectives, [count * steps])
            times = (np.arange(done, done + steps) + 0.5) / size - 0.5
            by_block = np.ascontiguousarray(part.reshape(count, steps, -1).swapaxes(1, 2))
            blocks[number : number + count, 0] += by_block.sum(axis=2) / size
            blocks[number : number + count, 1] += np.einsum("bkn,n->bk", by_block, times) / size
            number, done = number + count, 0
        self.blocks = Table(blocks[: -(-self.length // self.block)])

    def forget(self) -> None:
        self.length, self.block, self.blocks = 0, 1, Table()

    def hats(self) -> Array:
        """(blocks - 1, K): means under triangles that each span two blocks.

        A cycle that is faster than a block leaves far less in these than in the blocks' own means.
        """
        mean, moment = self.blocks[: self.length // self.block].swapaxes(0, 1)
        return np.asarray((mean[:-1] + mean[1:]) / 2 + moment[:-1] - moment[1:])

    def repeats(self, other: "Orbit") -> bool:
        """Whether it has another's noise, as from a solver that seeds its own generator."""
        block = max(self.block, other.block)
        count = min(self.length, other.length) // block
        if self.line != other.line or self.is_steady or count < _FEWEST_COMPARED:
            return False
        a, b = (np.diff(each._means(block, count)[count // 2 :], axis=0) for each in (self, other))
        product, sizes = (a * b).sum(axis=0), np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
        return bool((product > _SAME_NOISE * sizes).any())

    def _means(self, block: int, count: int) -> Array:
        joined = block // self.block
        blocks = self.blocks[: count * joined][:, 0]
        return np.asarray(blocks.reshape(count, joined, -1).mean(axis=1))


@dataclass
class Bundle:
    """Lines through the parameters' values, which share a range and one model of their curves.

    A number has one line. An array has the rows of a Hadamard matrix, which are orthogonal, so
    that every orbit measures every entry.
    """

    directions: Table  # (lines, P): how far a shift of 1 moves each entry
    room: Span  # that no orbit may leave, since the user or the solver forbids it
    widest: float  # the reach that is not exceeded while any response can be seen
    pivot: float = 0.0  # the value of a number that keeps its sign
    reach: float = 0.0  # the shift that is aimed for on each side
    has_scale: bool = True  # False if its value, such as zero, says nothing of its widest reach
    spans: list[Span] = field(default_factory=list)  # the ranges that were tried, in order
    steps: list[int] = field(default_factory=lambda: [0, 0, 0])  # on the last, by `design.ROLES`
    blind_steps: int = 0  # on ranges that were left since they showed no response
    rovers: int = 0  # orbits that have been sent to look between the others
    is_read: bool = True  # False if the solver seems never to read the parameter
    is_regular: bool = False  # its orbits have no noise, and are to end as soon as they can
    grain: list[float] = field(default_factory=list)  # as `trials.py` describes
    tried_at: int = 0  # the length of its longest orbit, when these two were found out:
    changes_later: bool = False  # as `later.py` describes
    has_teeth: bool = False  # as `trials.py` does

    def span(self, reach: float) -> Span:
        """For a number that keeps its sign, the ends are about evenly spaced in its square root.

        That lies between a curve that is straight in the number, and one that is in its logarithm.
        """
        inwards = reach / (1 + reach / abs(2 * self.pivot)) if self.pivot else reach
        low, high = (inwards, reach) if self.pivot > 0 else (reach, inwards)
        return [max(-low, self.room[0]), min(high, self.room[1])]

    def bar(self, side: int, shift: float) -> None:
        """Allow no more than this shift on the lower (0) or the upper (1) side."""
        self.room[side] = min(self.room[side], shift, key=abs)
        if np.count_nonzero(self.directions[0]) > 1:  # other lines have the opposite signs
            self.room[1 - side] = min(self.room[1 - side], -shift, key=abs)


def described(item: Orbit | Bundle) -> dict[str, Any]:
    """All but its table, for JSON."""
    values = {each.name: getattr(item, each.name) for each in fields(item)}
    return {name: value for name, value in values.items() if not isinstance(value, Table)}


@dataclass(kw_only=True)
class DifferencesSettings(ResponseSettings):
    steps: int  # all that were spent
    spread: list[float]  # how much each objective varies in time
    has_folds: bool
    failures: list[dict[str, Any]]
    bundles: list[dict[str, Any]]  # each as it is `described`
    orbits: list[dict[str, Any]]
    # The arrays that were moved along given directions. For those, `parameters` has the distances.
    origins: dict[str, Any] = field(default_factory=dict)


DifferencesRecord = Record[DifferencesSettings]


def tables_of(bundles: list[Bundle], orbits: list[Orbit]) -> dict[str, Table]:
    directions = {f"directions-{i}": bundle.directions for i, bundle in enumerate(bundles)}
    return directions | {f"blocks-{i}": orbit.blocks for i, orbit in enumerate(orbits)}


def orbits_in(record: DifferencesRecord) -> list[Orbit]:
    listed = enumerate(record.about.orbits)
    return [Orbit(**orbit, blocks=record.tables[f"blocks-{i}"]) for i, orbit in listed]


def orbits_of(bundle: int, orbits: Sequence[Orbit]) -> list[Orbit]:
    """Those at the centre belong to every bundle."""
    return [orbit for orbit in orbits if orbit.bundle == bundle or not orbit.shift]


def bundles_in(record: DifferencesRecord) -> list[tuple[Bundle, list[Orbit]]]:
    """Each with its orbits."""
    tables, orbits = record.tables, orbits_in(record)
    return [
        (Bundle(tables[f"directions-{i}"], **bundle), orbits_of(i, orbits))
        for i, bundle in enumerate(record.about.bundles)
    ]
