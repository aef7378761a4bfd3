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
        f"Neither the step nor any objective seems ever to read {name}, so its derivatives are "
        "zero. If they should not be, take its value from the dict of parameters."
    )
