"""The three verdicts, and the findings that lead to them."""

from collections.abc import Sequence
from typing import NamedTuple

RELIABLE, SHADOWING_ONLY, UNRELIABLE = VERDICTS = ("reliable", "shadowing-only", "unreliable")


class Finding(NamedTuple):
    verdict: str  # the best verdict that this leaves possible
    message: str
    is_lasting: bool = False  # a longer run would not mend it, so differences should take over


def worst(findings: Sequence[Finding]) -> str:
    return max([RELIABLE, *(finding.verdict for finding in findings)], key=VERDICTS.index)


def never_read(name: str) -> str:
    return (
        f"No value of {name} that was tried changes anything, so the solver may never read it. "
        "Take its value from the dict of parameters, each time that it is needed. If it truly has "
        "no effect, leave it out of the parameters to differentiate by (--wrt)."
    )
