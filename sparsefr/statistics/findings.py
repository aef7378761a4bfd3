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


def raise_to(flag: str, now: float, times: float = 4.0) -> str:
    """Where no forecast can be made, four times the length is the next that is worth trying."""
    wanted = float(f"{times * now:.2g}")
    number = (
        f"{wanted:.0f}" if wanted < 1e6 else f"{wanted:.2g}".replace("e+0", "e").replace("+", "")
    )
    return f"Raise --{flag} to {number}"


def never_read(name: str) -> str:
    return (
        f"No value of {name} that was tried changes anything, so the solver may never read it. "
        "Take its value from the dict of parameters, each time that it is needed. If it truly has "
        "no effect, leave it out of the parameters to differentiate by (--wrt)."
    )
