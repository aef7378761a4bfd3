"""What a run watches for: too few columns, grown round-off, and choices that no longer hold."""

from sparsefr.arrays import Array
from sparsefr.errors import BlockFailed
from sparsefr.estimators.fast.small_problem import SLACK
from sparsefr.estimators.fast.state import Choices, Passes, Plan
from sparsefr.estimators.request import Request
from sparsefr.statistics import hyperbolicity
from sparsefr.statistics.averages import average

_REVIEW_GROWTH = 1.2  # a review reads the whole run, so one is due when that has grown this much
# The probe may grow for a while in a stable direction, but not by e^40.
_PROBE_LIMIT = 40.0
_LARGEST_JUMP = 0.3  # relative to |v|, in the mean square


def slack_of(passes: Passes, stop: int) -> float:
    return max(SLACK * passes.growth[:stop].mean(axis=0).max(), 1e-6)


def review_if_due(
    passes: Passes,
    lengths: Array,
    names: tuple[str, ...],
    start: int,
    stop: int,
    ahead: int,
    is_end: bool,
) -> None:
    """Record the leg's undamped |v|. If a review is due, choose u and the `names` to damp."""
    longest = passes.exact_length[:].max(axis=0, initial=0.0)
    passes.exact_length.extend(lengths)
    is_due = stop >= _REVIEW_GROWTH * passes.choices.reviewed
    if not (is_due or is_end or (lengths > longest).any()):
        return
    choices, growth = passes.choices, passes.growth[ahead // 10 : ahead]
    u = hyperbolicity.unstable_dimension(growth, choices.unstable_dim if start else None)
    damped: list[str] = []
    if u and names:
        end = stop - (stop - start) // 10 if is_end else stop
        lengths = passes.exact_length[stop // 10 : end]
        is_wild = hyperbolicity.needs_damping(lengths, passes.growth[stop // 10 : end])
        damped = [name for name, wild in zip(names, is_wild, strict=True) if wild]
    if start and u != choices.unstable_dim:
        unsettle(choices, start, f"the unstable dimension was {choices.unstable_dim}, not {u}")
    if start and damped != choices.damped:
        unsettle(choices, start, f"v was damped for {', '.join(choices.damped) or 'no parameter'}")
    choices.unstable_dim, choices.damped, choices.reviewed = u, damped, stop


def unsettle(choices: Choices, segment: int, how: str) -> None:
    choices.settled_from, choices.overturned = max(segment, choices.settled_from), how


def watch_probe(passes: Passes, growth: float, request: Request, plan: Plan) -> None:
    passes.probe = max(passes.probe + growth, 0.0)
    if passes.probe > _PROBE_LIMIT:
        raise _too_few_columns(request, plan)


def require_probe_stable(growth: Array, request: Request, plan: Plan) -> None:
    rate, error = average(growth)
    if rate > 4 * error and growth.sum() > 8:
        raise _too_few_columns(request, plan)


def _too_few_columns(request: Request, plan: Plan) -> BlockFailed:
    other = "" if request.unstable_dim is None else ", or leave it out to have it measured"
    return BlockFailed(
        "Too few columns: a direction outside the block grows exponentially, so there are more "
        f"than {plan.columns} unstable directions. Raise --unstable-dim{other}."
    )


def require_small_jumps(squares: Array, lengths: Array, steps: int) -> None:
    """Both arrays have a row for each interface, and a column for each shadowing direction."""
    allowed = _LARGEST_JUMP**2 * (lengths**2).mean(axis=0) * max(len(squares), 100)
    if (squares.sum(axis=0) > allowed).any():
        raise BlockFailed(
            f"Segments of {steps} steps are too long: round-off grows to the size of the shadowing "
            f"direction, and the columns lose rank. Try --segment-steps {max(steps // 2, 1)}."
        )
