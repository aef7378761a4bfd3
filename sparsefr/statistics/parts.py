"""The fast response's estimates, from the samples of one or more independent orbits."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics.averages import pool
from sparsefr.statistics.grouping import Pair
from sparsefr.statistics.samples import Samples


def pairs(orbit: Samples) -> list[tuple[int, int, Pair]]:
    objectives, parameters = (enumerate(orbit.settings[key]) for key in ("objectives", "wrt"))
    return [(k, p, (phi, gamma)) for (k, phi), (p, gamma) in product(objectives, parameters)]


def parts_of(orbits: Sequence[Samples], windows: Mapping[Pair, int], were_chosen: bool) -> Array:
    """(3, 2, K, P): the shadowing part, the unstable part and their difference, each as a value and
    an error. `were_chosen` says that the windows came from these same samples."""
    settings, lengths = orbits[0].settings, [orbit.length for orbit in orbits]

    def estimate(samples: Sequence[Array]) -> Array:
        parts = [orbit.average(s) for orbit, s in zip(orbits, samples, strict=True)]
        value, error = pool(parts, lengths)
        # Tangents from differences have a bias, which shows where there is no noise to hide it.
        return np.array([value, np.hypot(error, 100 * settings["precision"] * value)])

    def with_unstable(along: list[Array], k: int, p: int, steps: int) -> Array:
        across = [orbit.unstable(k, steps)[:, p] for orbit in orbits]
        return np.array(
            [estimate(across), estimate([s - u for s, u in zip(along, across, strict=True)])]
        )

    parts = np.zeros((3, 2, len(settings["objectives"]), len(settings["wrt"])))
    for k, p, pair in pairs(orbits[0]):
        along = [orbit.shadowing[:, k, p] for orbit in orbits]
        parts[0, :, k, p] = estimate(along)
        if settings["has_unstable_part"]:
            parts[1:, :, k, p] = with_unstable(along, k, p, windows[pair])
            if were_chosen:
                # That spreads the estimate about as much as the next longer window would.
                wider = with_unstable(along, k, p, math.ceil(math.sqrt(2) * windows[pair]))
                parts[1:, 1, k, p] = np.fmax(parts[1:, 1, k, p], wider[:, 1])
    return parts


def known_bias(orbits: Sequence[Samples], parts: Array) -> Array:
    return np.asarray(np.max([orbit.known_bias(parts[0, 0]) for orbit in orbits], axis=0))
