"""Comparing the numbers by which a run folder knows its system. `signing.py` takes them."""

from typing import Any

import numpy as np

# For each operator, rows of (value, how far round-off and noise may move it, its natural size).
Reading = dict[str, list[list[float]]]
Signature = dict[str, Any]
# Other ranks sum in another order, and an iterative solver may then stop elsewhere.
_ON_OTHER_RANKS = 1e-5
_SUDDEN = 1e-6  # round-off shows first in the last digits; a change this large is an edit


def changed_operator(there: Reading, here: Reading, on_other_ranks: bool = False) -> str | None:
    for name in [name for name in there if name in here]:
        if len(there[name]) != len(here[name]):
            return name
        both = np.transpose([there[name], here[name]], (0, 2, 1))
        (old, old_doubt, size), (new, new_doubt, _) = both
        doubt = np.maximum(old_doubt, new_doubt) + on_other_ranks * _ON_OTHER_RANKS * size
        if (np.abs(new - old) > doubt).any():
            return name
    return None


def share_a_start(there: Signature, here: Signature) -> bool:
    """Whether both began at one state. A random start differs with the number of ranks."""
    theirs, ours = there["stops"], here["stops"]
    return bool(theirs and ours) and _is_same_state(theirs[0], ours[0])


def _is_same_state(there: dict[str, Any], here: dict[str, Any]) -> bool:
    return bool(np.allclose(there["state"], here["state"], rtol=0, atol=1e-13 * there["state"][1]))


def changed_along_trail(there: Signature, here: Signature) -> str | None:
    """What differs along the orbit from the system's own start, for as long as that is shared."""
    if not share_a_start(there, here):
        return None
    on_other_ranks = there["ranks"] != here["ranks"]
    for old, new in zip(there["stops"], here["stops"], strict=False):
        if not _is_same_state(old, new):
            break
        if name := changed_operator(old["reading"], new["reading"], on_other_ranks):
            return name
    steps = min(len(there["objectives"]), len(here["objectives"]))
    if on_other_ranks or not steps:
        return None
    before, after = (np.array(signature["objectives"][:steps]) for signature in (there, here))
    first = np.flatnonzero((before != after).any(axis=1))[:1]
    is_sudden = np.abs(before - after)[first] > _SUDDEN * np.abs(before).max(axis=0)
    # A rounded or thresholded objective turns round-off into a sudden change.
    is_fine = [any(float(f"{value:.9g}") != value for value in column) for column in before.T]
    return "step or observe" if (is_sudden & is_fine).any() else None
