"""The contract of a system that can run several orbits at once, in threads."""

from collections.abc import Callable

from sparsefr.arrays import Array
from sparsefr.stepping.markers import is_as_new
from sparsefr.stepping.system import System

# task(x, history) advances x in place, and writes the objectives after each step into a row. It
# shares nothing that changes, and frees the interpreter while it computes.
OrbitTask = Callable[[Array, Array], None]


def orbit_task_of(system: System) -> OrbitTask | None:
    """At the system's present parameters and time, if it has a method `orbit_task` that gives one.

    That does not speak for a subclass with segments of its own.
    """
    offer = getattr(system, "orbit_task", None)
    return offer() if offer and is_as_new(system, "orbit_task", "advance_segment") else None
