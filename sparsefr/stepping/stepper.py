"""A system on its ranks: makes segments, advances them, and raises faults on every rank.

This is the host's back end. That of a device replaces the methods that make or take handles.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.blocks.host import HostBlock
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION
from sparsefr.errors import RunError, UsageError
from sparsefr.parallel.group import Group
from sparsefr.parallel.layout import Layout
from sparsefr.parallel.timing import OPERATORS, STEPS
from sparsefr.records import SystemSettings
from sparsefr.statistics.estimate import json_number
from sparsefr.stepping import contract
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.extended import extended
from sparsefr.stepping.guard import Guard, as_result, fingerprint, zero_or_nan
from sparsefr.stepping.markers import name_of
from sparsefr.stepping.operator_loop import Pushes, advance_by_operators
from sparsefr.stepping.retrying import retried
from sparsefr.stepping.reversal import Reversal, reverse_by_operators
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.system import Hints, System

_NUDGE = 1e-6  # of a start; enough to survive single precision


@kernel(**NO_ALLOCATION)
def _all_finite(x: Array, objectives: Array, sensitivity: Array) -> bool:
    return zero_or_nan(x) + zero_or_nan(objectives) + zero_or_nan(sensitivity) == 0.0


class Pace(NamedTuple):
    """What a back end's work costs, in the units of `orbit/budget.py`."""

    step: float  # a compiled one, whatever its size
    unknown: float  # in each column of a step
    interface: float


HOST_PACE = Pace(step=5e3, unknown=10, interface=1.3e5)


class Stepper:
    """Making one, and every method, is collective."""

    device, pace = "cpu", HOST_PACE
    # What the fast response has learnt of its orbit, for the sweeps along it.
    at_rest: Pushes | None = None  # if it need not be stepped
    follows_steps = False  # a flow's direction is to be taken from them, as `direction.py` does

    def __init__(self, system: System, group: Group, seed: int = 0, member: int = 0) -> None:
        self.system, self.group = system, group
        self.seed = (seed, member)
        with group.agreed():
            contract.validate_attributes(system)
        self.abilities = abilities_of(system)
        self.is_fused = self.abilities.has_own_segments  # until a trial shows them to be wrong
        self.guard = Guard(system, self.abilities, defer=group.size > 1)
        if self.hints.rows is not None:
            total = int(group.total(self.hints.rows))
            cure = "Spread the run over more nodes."
            group.require_room(8 * self.hints.rows, f"{total:,} unknowns", cure)

        self.origin = self.initial_state()
        self.rows = len(self.origin)
        counts = group.gather_everywhere(self.rows)
        self.total_rows = sum(counts)
        if self.total_rows == 0:
            raise UsageError("initial_state returned no unknowns. It must return shape (m,).")
        with group.agreed():
            self.root_weights = contract.root_weights(system, self.rows)
            numbers = contract.row_numbers(system, self.rows, self.total_rows)
        self.difference = extended(system).difference
        self.counters = extended(system).counters(self.rows)
        counting = int(sum(group.gather_everywhere(np.count_nonzero(self.counters.rows))))
        self.dimension = self.total_rows - counting  # of the space that tangents lie in
        self._counting = np.flatnonzero(self.counters.rows) if counting else None
        self.layout = Layout(counts, group.rank, numbers)
        arrays = [name for name, value in system.parameters.items() if np.ndim(value)]
        self.summaries = {name: summary_of(system, group, name) for name in arrays}
        self._unlisted = {name for name in arrays if not contract.is_listed(system, name)}
        # A way to a segment's start, and its objectives.
        self.latest: tuple[Callable[[], Array], Array] | None = None
        self._copy_of_start = np.empty(self.rows)
        self._started_from: Callable[[], Array] = self.origin.view
        self._span, self._is_given = (0, 0), False
        if self.is_fused and self.abilities.has("observe"):
            # Kernels trust these shapes, and would write out of bounds.
            self.call((len(system.objectives),), "observe", self.origin.copy())
            if self.abilities.inherits_kernels:
                self.is_fused = self._kernels_match_operators()

    @property
    def hints(self) -> Hints:
        return self.system.segment_hints

    def require_operators(self, names: Sequence[str]) -> None:
        """Raise a UsageError if any is missing. An adapter may gain others as it is prepared."""
        self.abilities = contract.require_operators(self.system, names)
        self.guard.abilities = self.abilities

    def _kernels_match_operators(self) -> bool:
        """Try both on one step, since a subclass may have changed a helper of the operators."""
        x = np.empty(self.rows)
        self.randomize(x, 9)
        x = self.origin + 1e-3 * x * (np.abs(self.origin) + 0.1)
        self.advance(fused := self.segment(x.copy(), 1), 0)
        end = self.call(x.shape, "step", x)
        objectives = self.group.sum(self.call(fused.objectives[0].shape, "observe", end.copy()))
        is_same = np.allclose(fused.objectives[0], objectives, rtol=1e-8, atol=1e-12)
        return bool(is_same and self.norm(fused.x - end) <= 1e-9 * self.norm(end))

    def require_own_x_unused(self) -> None:
        """Refuse a system that keeps its own data in self.x, which `linearize` overwrites."""
        system = self.system
        if "x" not in vars(system) or self.abilities.has("linearize") or system.x is None:
            return

        def outputs() -> Array:
            self.advance(segment := self.segment(self.origin.copy(), 1), 0)
            return np.r_[segment.x, segment.objectives[0]]

        theirs, before, again = system.x, outputs(), outputs()
        try:
            system.x = 1.5 * self.origin + 0.25
            after = outputs()
        except Exception:
            after = np.nan * before
        finally:
            system.x = theirs
        noise = 1e3 * np.abs(again - before).max(initial=0.0)
        if self.group.any(not np.allclose(after, before, rtol=1e-12, atol=noise)):
            raise UsageError(
                f"{type(system).__name__} reads self.x in step or observe, but `linearize` keeps "
                "the current state there. Give your attribute another name, such as self.grid."
            )

    def description(self) -> SystemSettings:
        """What every result says of its system."""
        system = self.system
        shapes = {name: list(shape) for name, shape in (system.objective_shapes or {}).items()}
        return SystemSettings(
            name=name_of(system),
            parameters={
                name: self.summaries[name] if name in self._unlisted else json_number(value)
                for name, value in system.parameters.items()
            },
            objectives=list(system.objectives),
            objective_shapes=shapes or None,
            dt=None if system.dt is None else float(system.dt),
            unknowns=self.total_rows - extended(system).is_driven,
            driven=extended(system).is_driven,
            hides_state=not self.hints.has_state,
            ranks=self.group.size,
            device=self.device,
            precision=self.hints.precision,
            notes=list(system.notes),
        )

    def initial_state(self, seed: tuple[int, int] | None = None) -> Array:
        rng = np.random.default_rng([*(seed or self.seed), 0, self.group.rank])
        value = self.system.initial_state(rng)
        with self.group.agreed():
            x = as_result("initial_state", value, (np.size(value),)).copy()
            if not np.isfinite(x).all():
                raise UsageError(
                    "initial_state returned NaN or infinity. Start from finite values."
                )
        return x

    def start_from(self, x: Array) -> None:
        self.origin, self._is_given = x, True

    def has_random_origin(self) -> bool:
        other = self.origin if self._is_given else self.initial_state((self.seed[0] + 1, 0))
        return bool(self.group.any(other != self.origin))

    def start(self) -> Array:
        """The origin, nudged if steps keep a symmetry in it, or if other seeds start there too.

        An orbit keeps any symmetry that it starts with, however unstable that is.
        """
        x = self.origin
        is_shared = self.seed != (0, 0) and not self.has_random_origin()
        if not (self.hints.has_state and (is_shared or self._looks_symmetric(x))):
            return x
        visited, segment = [x], self.segment(x.copy(), 1)
        for step in range(2):
            self.advance(segment, step)
            visited.append(segment.x.copy())
        if not (is_shared or self._looks_symmetric(segment.x)):
            return x
        # A number that stays whole counts something, and the solver may compare it exactly.
        counts = (np.rint(visited) == visited).all(axis=0) & np.any(visited, axis=0)
        return self.nudged(x, _NUDGE, ~counts & (np.any(visited, axis=0) | self.is_blank(x)), 2)

    def is_blank(self, x: Array) -> bool:
        """Whether all of x is zero. If only some is, a plain run may keep it so for ever, as it
        does a species that is absent. So that is left to the other entries to move."""
        return not self.group.any(np.abs(self._real_part(x)) > 1e-50)

    def _looks_symmetric(self, x: Array) -> bool:
        """Whether x has entries that are zero or equal in size, as a symmetry would make them."""
        sizes = np.sort(np.abs(self._real_part(x)))
        largest = np.sort(np.concatenate(self.group.gather_everywhere(sizes[-16:])))[-16:]
        has_zero = self.group.any(sizes[:1] <= 1e-14 * largest[-1])
        has_twins = (np.diff(largest) <= 1e-12 * largest[1:]).any()
        return self.dimension > 1 and bool(has_zero or has_twins)

    def nudged(self, x: Array, share: float, where: Any, stream: int) -> Array:
        """Each entry is moved at random by up to this share of itself. A zero moves up, by that
        share of the smallest other entry, or of 1. Random keys are drawn anew.

        x may have a column for each of several orbits.
        """
        states = x if x.ndim == 2 else x[:, None]
        is_real, is_key = ~self.counters.rows[:, None], self.counters.keys[:, None]
        self.layout.randomize(nudge := np.empty(states.shape), [*self.seed, 1, stream])
        states = np.where(is_key, np.floor((nudge + 0.5) * 2**32), states)
        sizes = np.abs(states) * is_real
        is_zero = sizes <= 1e-14 * self.group.max(float(sizes.max(initial=0.0)))
        least = -self.group.max(-float(sizes[~is_zero].min(initial=1.0)))
        moves = np.where(is_zero, least * (nudge + 0.5), states * nudge)
        nudge = share * (where.reshape(states.shape) & is_real) * moves
        if self.abilities.has("project_tangents"):
            nudge = self.call(nudge.shape, "project_tangents", states[:, 0].copy(), nudge)
        return (states + nudge).reshape(x.shape)

    def randomize(self, block: Array, stream: int) -> None:
        self.layout.randomize(block, [*self.seed, 1, stream])
        if self._counting is not None:
            block[self._counting] = 0.0

    def _real_part(self, x: Array) -> Array:
        return x if self._counting is None else np.delete(x, self._counting)

    def require_room(self, widest: int, columns: int, more: float = 0.0) -> None:
        """Refuse `columns` columns in all, and `more` numbers, if they will not fit."""
        scratch = self.hints.scratch * columns if self.is_fused else 2 * widest
        self.require_room_for_blocks(
            columns + 4,
            scratch,
            more,
            f"{self.total_rows:,} unknowns with {widest} columns",
            "Spread the run over more nodes, or ask for fewer parameters (--wrt) or columns "
            "(--unstable-dim).",
        )

    def require_room_for_blocks(
        self, columns: float, scratch: float, more: float, what: str, cure: str
    ) -> None:
        """`scratch` are the columns that the system's own code adds, and `more` are numbers."""
        self.group.require_room(self.rows * (columns + scratch) + more, what, cure)

    def block(self, *shape: int) -> Block:
        """Zeros."""
        return HostBlock(self.group, self.group.block(*shape))

    def holding(self, array: Array) -> Block:
        """It may be this very memory, so only one of the two should change from now on."""
        return HostBlock(self.group, array)

    def carried(
        self,
        x: Block,
        steps: int,
        e: Block | None = None,
        v: Block | None = None,
        r: Block | None = None,
        parameters: Sequence[str | None] = (),
        sensitive: bool = False,
    ) -> Segment[Block]:
        """As `segment`, on handles."""
        s = self.segment(self.origin, steps, parameters=parameters, sensitive=sensitive)
        e, v, r = e or self.holding(s.e), v or self.holding(s.v), r or self.holding(s.r)
        return Segment(x, e, v, r, s.parameters, s.forcing, s.objectives, s.sensitivity)

    def carry(self, segment: Segment[Block], first_step: int) -> int:
        """As `advance`, on handles."""
        return self.advance(segment.on_host(), first_step, None if self.is_fused else self.at_rest)

    def carry_back(self, reversal: Reversal[Block]) -> None:
        """As `reverse`, on handles."""
        self.reverse(reversal.on_host())

    def apply(self, name: str, x: Block, block: Block | None = None) -> Block:
        """The velocity at x, or its Jacobian or a projection there on a block."""
        if block is None:
            return self.holding(self.call(x.shape, name, x.host()))
        if name.startswith("project"):
            return self.holding(self.call(block.shape, name, x.host(), block.host()))
        self.system.linearize(x.host())
        return self.holding(self.call(block.shape, name, block.host()))

    def segment(
        self,
        x: Array,
        steps: int,
        e: Array | None = None,
        v: Array | None = None,
        r: Array | None = None,
        parameters: Sequence[str | None] = (),
        sensitive: bool = False,
    ) -> Segment:
        """A segment on these arrays, with a forcing of 1 on each column that has a parameter."""
        count = len(self.system.objectives)
        return Segment(
            x=x,
            e=np.empty((self.rows, 0)) if e is None else e,
            v=np.empty((self.rows, 0)) if v is None else v,
            r=np.empty((0, self.rows, 0)) if r is None else r,
            parameters=tuple(parameters),
            forcing=np.array([[name is not None for name in parameters]], float).repeat(steps, 0),
            objectives=np.zeros((steps, count)),
            sensitivity=np.zeros((count, len(parameters) if sensitive else 0)),
        )

    def advance(self, segment: Segment, first_step: int, at_rest: Pushes | None = None) -> int:
        """Advance, sum the objectives and sensitivity over ranks, and fingerprint the new x."""
        self._copy_of_start[:] = segment.x
        self._begin(segment, first_step, self._copy_of_start.view)
        before = STEPS.count
        with OPERATORS, self.guard:
            if at_rest is None:
                self._run(segment, first_step)
            else:
                advance_by_operators(self.guard, segment, at_rest)
        STEPS.note(segment.steps * (at_rest is None), before)
        failed = not _all_finite(segment.x, segment.objectives, segment.sensitivity)
        mark = fingerprint(segment.x)
        if self.group.size > 1:
            failed, mark = self._sum_over_ranks(segment, failed, mark)
        if failed:
            self.raise_fault()
            self.explain_overflow(segment)
        self.latest = self._started_from, segment.objectives
        return mark

    def _begin(self, segment: Segment[Any], first_step: int, start: Callable[[], Array]) -> None:
        self._started_from, self._span = start, (first_step, first_step + segment.steps)
        segment.sensitivity.fill(0.0)

    def _run(self, segment: Segment, first_step: int) -> None:
        if self.is_fused:
            self._advance_fused(segment)
            self.guard.step = first_step + segment.steps
        else:
            self.guard.step = first_step
            advance_by_operators(self.guard, segment)

    def _advance_fused(self, segment: Segment) -> None:
        """A failure is retried, unless that needs other ranks, or a costly copy of the tangents."""
        blocks = segment.e, segment.v, segment.r
        is_cheap = extended(self.system).takes_tangents_from_steps or not any(
            b.size for b in blocks
        )
        if self.group.size > 1 or self.hints.compiled or not is_cheap:
            return self.system.advance_segment(segment)
        arrays = segment.x, segment.sensitivity, *blocks
        starts = [array.copy() for array in arrays]

        def from_the_start() -> None:
            for array, start in zip(arrays, starts, strict=True):
                array[...] = start
            self.system.advance_segment(segment)

        return retried(from_the_start)

    def _sum_over_ranks(self, segment: Segment, failed: bool, mark: int) -> tuple[bool, int]:
        """One reduction for all that a segment has to share."""
        objectives, sensitivity = segment.objectives.reshape(-1), segment.sensitivity.reshape(-1)
        status = [float(failed or self.guard.fault is not None), mark]
        total = self.group.sum(np.concatenate([status, objectives, sensitivity]))
        objectives[:], sensitivity[:] = total[2 : 2 + len(objectives)], total[2 + len(objectives) :]
        return bool(total[0]), int(total[1])

    def reverse(self, reversal: Reversal) -> None:
        """The adjoint's steps. A NaN in them shows at the next interface."""
        with OPERATORS, self.guard:
            self._run_back(reversal)
        self.raise_fault()

    def _run_back(self, reversal: Reversal) -> None:
        before, is_at_rest = STEPS.count, self.at_rest is not None and not reversal.e.size
        if self.is_fused and self.abilities.has("reverse_segment"):
            self.system.reverse_segment(reversal)
            STEPS.note(reversal.steps, before)  # the orbit is retraced
        else:
            reverse_by_operators(self.guard, reversal, is_at_rest)
            STEPS.note(0 if is_at_rest else reversal.steps - 1, before)

    def call(self, shape: tuple[int, ...], name: str, *arguments: Array) -> Array:
        """One operator's checked result, outside a segment."""
        with OPERATORS, self.guard:
            value = self.guard.value(shape, name, *arguments)
        self.raise_fault()
        return value

    def norm(self, x: Array) -> float:
        scaled = self._real_part(x if self.root_weights is None else self.root_weights * x)
        return float(np.sqrt(self.group.total(scaled @ scaled)))

    def raise_fault(self) -> None:
        """Raise the earliest fault that any rank has deferred."""
        if self.group.size == 1:
            return
        fault, self.guard.fault = self.guard.fault, None
        earliest = -self.group.max(-np.inf if fault is None else -self.guard.fault_step)
        if earliest < np.inf:
            if fault is not None:
                fault = type(fault)(f"On rank {self.group.rank}, {fault}")
            raise self.group.first(fault if self.guard.fault_step == earliest else None)  # type: ignore[misc]

    def _require_short_step(self) -> None:
        """Raise if the time step is too long for a rule's scheme.

        The origin is tried first, since a state that is about to overflow changes fast anyway.
        """
        dt = self.system.dt
        for x in (self.origin, self._started_from()):
            if dt and (longest := extended(self.system).longest_step(x)) < dt:
                raise RunError(
                    f"The solver blew up by step {self._span[1]}: dt = {dt:.3g} is too long for "
                    f"the Runge-Kutta scheme, which needs dt < {longest:.3g} here. Shorten it, or "
                    "give fast linear terms, such as diffusion, as `stiff`."
                )

    def explain_overflow(self, segment: Segment) -> NoReturn:
        """Name the operator and the step behind a NaN in the last segment, by retracing it."""
        first, last = self._span
        self._require_short_step()
        if self.is_fused and self.abilities.has("observe"):
            segment.x[:] = self._started_from()
            operators = contract.FIRST_ORDER + (contract.SECOND_ORDER if len(segment.r) else ())
            if self.abilities.has(*operators):
                self.randomize(segment.e, 0)
                segment.v.fill(0.0)
                segment.r.fill(0.0)
            else:
                segment = self.segment(segment.x, segment.steps)
            self.guard.step = first
            with np.errstate(all="ignore"), self.guard:
                advance_by_operators(self.guard, segment)
            self.raise_fault()
        source = "advance_segment gave" if self.is_fused else "The tangents reached"
        raise RunError(
            f"{source} NaN or overflow between steps {first} and {last}. Try shorter segments "
            "(--segment-steps), and run `sparsefr check` on the system."
        )


def summary_of(system: System, group: Group, name: str) -> dict[str, Any]:
    """What stands for an array in JSON. It is the same on any number of ranks. Collective."""
    values = np.ascontiguousarray(system.parameters[name], dtype=float)
    mark = np.array([float(values.view(np.uint32).sum(dtype=np.uint32))])
    mark = group.sum(mark) if contract.is_held_in_parts(system, name) else mark
    return {
        "shape": list(contract.whole_shape(system, name)),
        "least": -group.max(-float(values.min(initial=np.inf))),
        "greatest": group.max(float(values.max(initial=-np.inf))),
        "checksum": int(mark[0]) % 2**32,
    }
