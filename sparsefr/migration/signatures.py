"""Telling whether a folder of any format is this system's."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from sparsefr.arrays import Array
from sparsefr.identity import claims
from sparsefr.identity.signatures import Signature
from sparsefr.identity.witnesses import Witnesses
from sparsefr.stepping.stepper import Stepper
from sparsefr.storage.folder import Description


def require_same_system(
    folder: Path,
    stored: Description,
    signature: Signature,
    witnesses: Witnesses,
    seeded: Stepper,
    warn: Callable[[str], None],
) -> None:
    """Collective."""
    if stored["format_version"] == 1:
        _require_same_first_step(folder, stored, seeded)
        return
    if stored["format_version"] == 2 and signature["origin"]:
        signature = {**signature, "origin": witnesses.signer.mark(_origin_before_format_3(seeded))}
    claims.require_same_system(folder, signature, witnesses, seeded, warn)


def _require_same_first_step(folder: Path, stored: Description, seeded: Stepper) -> None:
    there = stored["signature"]
    if there and stored["request"]["rows"] == seeded.layout.counts:
        here = _signature_of_format_1(seeded)
        if not np.allclose(there, here, rtol=0, atol=1e-7 * abs(there[0])):
            raise claims.another_system(folder, "initial state, step or observe")


def _signature_of_format_1(seeded: Stepper) -> list[float]:
    """A few sums over the run's first step, which is all that format 1 kept."""
    x = _origin_before_format_3(seeded) * bool(seeded.norm(seeded.origin))  # zero stayed zero
    segment = seeded.segment(x.copy(), 1)
    seeded.advance(segment, 0)
    mix = np.empty(seeded.rows)
    seeded.randomize(mix, 3)
    weights = 1.0 if seeded.root_weights is None else seeded.root_weights
    sums = seeded.group.sum(np.array([mix @ x, mix @ (weights * segment.x)]))
    numbers = np.concatenate([sums, segment.objectives[0]])
    return [seeded.norm(segment.x) + float(np.abs(numbers).max()), *numbers.tolist()]


def _origin_before_format_3(seeded: Stepper) -> Array:
    """The start as formats 1 and 2 had it, where seeds other than 0 nudged it."""
    x = seeded.origin
    if seeded.seed == (0, 0) or not seeded.hints.has_state or seeded.has_random_origin():
        return x
    nudge = np.empty((len(x), 1))
    seeded.randomize(nudge, 2)
    nudge = 1e-8 * (x[:, None] * nudge if seeded.norm(x) else nudge + 0.5)
    if seeded.abilities.has("project_tangents"):
        nudge = seeded.call(nudge.shape, "project_tangents", x, nudge)
    return x + nudge[:, 0]
