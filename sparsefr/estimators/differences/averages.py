"""Each orbit's long-time average and its noise, and whether the orbits are long enough.

All of it is read from the slowest cosines in an orbit's objectives. If the orbit is much longer
than its memory, each of their coefficients is as large as the error of the mean. A transient makes
them larger at the start than later, and a long memory makes the slowest stand out.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri, stdtrit

from sparsefr.arrays import Array
from sparsefr.estimators.differences.state import Orbit
from sparsefr.statistics.hyperbolicity import tail_index

SHORTEST = 64  # steps of an orbit that can be read
UNDERSTATED = 25.0  # the most by which an orbit that has noise may understate its variance
_MODES, _NOISE_MODES = 32, 12
_DROPPED = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # shares of an orbit that a transient may take
_FALSE_ALARM = 0.004  # the chance that one test of length fails on orbits that are long enough
_NEGLIGIBLE = 1e-5  # a drift, as a share of the response and the objective's own swings
_ALIASED = 10.0  # times that share of a cycle, that passes for a drift if it beats with the blocks
_ROUND_OFF = 1e-13
_REGULAR = 0.02  # the variance under a bell over that of a plain mean, which is about 2 in chaos
_CYCLIC = 0.4  # the same, below which a cycle makes most of a plain mean's error
_HOP = 12.0  # times the usual change between blocks
_NO_VARIANCE = 1.5  # a tail index, below which a few events make up the average


class Averages(NamedTuple):
    """For n orbits and K objectives."""

    mean: Array  # (n, K)
    variance: Array  # (n, K), of the mean
    steps: Array  # (n,) that were averaged over, in all the copies
    is_regular: Any  # (n,) steady or periodic
    is_under_bell: Any  # (n,) in any objective, so it may have seen only one phase of a cycle


def _modes(series: Array, is_bell: bool = False) -> tuple[Array, Array]:
    """The mean over the first axis, and the coefficients of the slowest cosines about it.

    A plain mean errs on a cycle by the last unfinished period. A bell-shaped weight removes that,
    but would waste half of a chaotic orbit.
    """
    weights, cosines = _basis(len(series), is_bell)
    flat = series.reshape(len(series), -1)
    mean = flat[-1] + weights @ (flat - flat[-1])
    return mean.reshape(series.shape[1:]), (cosines @ (flat - mean)).reshape(-1, *series.shape[1:])


@lru_cache(maxsize=256)
def _basis(count: int, is_bell: bool) -> tuple[Array, Array]:
    angle = np.pi * (np.arange(count) + 0.5) / count
    weights = np.sin(angle) ** (4 * is_bell)
    weights /= weights.sum()
    return weights, np.sqrt(2) * weights * np.cos(np.outer(np.arange(1, _MODES + 1), angle))


def _power(modes: Array, first: int = 1, last: int = _NOISE_MODES) -> Array:
    return np.asarray((modes[first - 1 : last] ** 2).mean(axis=0))


def _kept(orbit: Orbit, transient: int) -> Array:
    hats, dropped = orbit.hats(), -(-transient // orbit.block)
    return hats[dropped if orbit.length >= 1.5 * transient else len(hats) // 4 :]


def averages_of(orbits: Sequence[Orbit], transient: int) -> Averages:
    """Each orbit's average after its `transient`, or after a quarter if it is too short."""
    rows = []
    for orbit in orbits:
        hats = _kept(orbit, transient)
        (mean, modes), (bell_mean, bell_modes) = _modes(hats), _modes(hats, is_bell=True)
        plain, bell = _power(modes), _power(bell_modes, 1, _NOISE_MODES // 2)
        floor = (_ROUND_OFF * mean) ** 2
        is_regular = bell <= _REGULAR * plain + floor
        mean, variance = np.where(is_regular, [bell_mean, bell], [mean, plain])
        # A cycle under noise gains from the bell too. Chosen for being small, it is less so.
        is_cyclic = ~is_regular & ((bell := _power(bell_modes)) < _CYCLIC * plain)
        mean, variance = np.where(is_cyclic, [bell_mean, 1.5 * bell], [mean, variance])
        if orbit.scatter:  # copies that have settled into different states have no other noise
            variance = variance + is_regular * np.array(orbit.scatter) / orbit.copies
        steps = len(hats) * orbit.block * orbit.copies
        rows.append((mean, variance + floor, steps, is_regular.all(), any(is_regular | is_cyclic)))
    return Averages(*map(np.array, zip(*rows, strict=True)))


def likely_errors(orbit: Orbit, transient: int) -> Array:
    """(n, K): errors that its mean could have, with the correlation between the objectives."""
    (is_regular,) = averages_of([orbit], transient).is_regular
    modes = _modes(_kept(orbit, transient), bool(is_regular))[1]
    return modes[: _NOISE_MODES // (1 + is_regular)]


def usual_length(steps: Array) -> float:
    """Orbits of at least this length hold half of the steps. Beside many lines, the one at the
    centre is far longer."""
    steps = np.sort(steps)
    return float(steps[np.searchsorted(steps.cumsum(), steps.sum() / 2)])


def noise_per_step(averages: Averages) -> Array:
    """(K,): the variance of a chaotic orbit's mean, times its steps. Long orbits know it best."""
    steps = 1.0 * averages.steps * ~averages.is_regular
    weights = np.fmin(steps, usual_length(steps)) ** 2
    return np.asarray((weights * steps) @ averages.variance / max(weights.sum(), 1))


def with_shared_noise(averages: Averages) -> Averages:
    """Blend in the noise of all the orbits, since a short or quiet one understates its own."""
    shared = np.outer(1 / averages.steps, noise_per_step(averages))
    # It does not understate it without limit: the noise may be quite another elsewhere.
    most = np.where(averages.is_regular[:, None], np.inf, UNDERSTATED * averages.variance)
    shared = np.minimum(shared, np.where(most > 1e-12 * shared, most, np.inf))
    variance = np.fmax(shared, (averages.variance + shared) / 2)
    # The many brief orbits add little, and their errors' long tails would pass for roughness.
    is_brief = averages.steps < usual_length(averages.steps) / 16
    return averages._replace(variance=variance * (1 + is_brief[:, None]))


def course_variances(
    orbits: Sequence[Orbit], longest: Sequence[Orbit], transient: int, is_noisy: bool = False
) -> Array:
    """(n, K): a floor on the variance of each short orbit's mean.

    Such an orbit may still be settling, or lie within one phase of a slow cycle. So it is no surer
    than any stretch of its length in the longest orbits. Under noise some stretch is always far
    off, so there only the one of its own age counts.
    """
    block, hats = longest[0].block, np.stack([o.hats() for o in longest], axis=1)
    gaps = hats - averages_of(longest, transient).mean
    variances = np.zeros((len(orbits), hats.shape[2]))
    for i, orbit in enumerate(orbits):
        steps = len(_kept(orbit, transient)) * orbit.block
        onwards, width = gaps[(orbit.length - steps) // block :], max(steps // block, 1)
        has_stayed = orbit.is_steady and not orbit.shift  # at the steady state that it began on
        if orbit.length < longest[0].length and width <= len(onwards) and not has_stayed:
            stride = len(onwards) if is_noisy else max(width // 4, 1)
            stretches = sliding_window_view(onwards, width, axis=0)[::stride]
            means = stretches @ _basis(width, not is_noisy)[0]
            variances[i] = (means**2).mean(axis=1).max(axis=0)
    return variances


def negligible_beside(scale: Array, level: Array) -> Array:
    """A change in each objective that is too small to count, or is only round-off."""
    return _NEGLIGIBLE * scale + _ROUND_OFF * np.abs(level)


def transient_of(pairs: Sequence[Orbit], swings: Array) -> tuple[int, bool]:
    """The steps that orbits of one length take to forget their start, and whether they have.

    They all start on the old attractor, so a slow response shows as a drift in their difference.
    A spin-up that was too short shows in their sum. `swings` is each objective's usual variation.
    """
    hats = np.stack([orbit.hats() for orbit in pairs], axis=1)
    count, orbits, objectives = hats.shape
    apart = hats[count // 32 :].mean(axis=0)
    apart -= apart.mean(axis=0)
    response = np.linalg.norm(apart, axis=0)
    contrasts = np.array([apart / (response + 1e-300), np.full_like(apart, orbits**-0.5)])
    series = np.einsum("tnk,cnk->tck", hats, contrasts)
    negligible = negligible_beside(response + _ALIASED * swings, np.abs(hats).max(axis=(0, 1)))

    # The noise of the later half, as it would be in the mean of the whole.
    plain, bell = (_modes(hats[count // 2 :], is_bell)[1] for is_bell in (False, True))
    # The bell removes a cycle from the slowest cosines, unless a drift is there, and from the
    # next, unless it beats with the blocks there.
    is_bell = _power(bell, 1, 6).mean(axis=0) < _REGULAR * _power(plain).mean(axis=0)
    is_bell |= 8 * _power(bell, 7, 18).mean(axis=0) < _power(plain, 7, 18).mean(axis=0)
    # What a cycle under noise adds depends on its phase at the ends, so those are moved a little.
    cut = [_modes(hats[count // 2 + n % 3 : count - n])[1] for n in range(min(4, count // 8))]
    # Many orbits show it in a few of the slowest cosines, which a long memory does not weaken.
    used = int(np.clip(4 * _NOISE_MODES // orbits, 3, _NOISE_MODES))
    unweighted = np.mean([_power(modes, 2, 1 + used) for modes in cut or [plain]], axis=0)
    noise = np.where(is_bell, _power(bell, 7, 18), unweighted).mean(axis=0) / 2
    limit = -stdtrit(used * orbits, _FALSE_ALARM / 2 / objectives)
    # What a decay over 1/64 or 1/12 of the time adds to each cosine, and what a steady drift adds.
    decays = 1 / (1 + np.outer([1 / 64, 1 / 12, 10.0], np.pi * np.arange(1, _MODES + 1)) ** 2)
    decays /= np.linalg.norm(decays, axis=1, keepdims=True)
    for share in _DROPPED:
        kept = series[int(share * count) :]
        seen = np.abs(np.tensordot(decays, _modes(kept)[1], axes=1))
        # A fast cycle can beat with the blocks, and so pass for slow noise, but not under the bell.
        under_bell = np.abs(_modes(kept, is_bell=True)[1][:2])
        seen = np.where(is_bell | (under_bell < negligible).all(axis=0), under_bell[0], seen)
        scores = (seen > negligible) * seen / np.sqrt(noise / (1 - share) + 1e-300) / limit
        if scores.max() < 1:
            # The last of a transient lies below any noise, so there it gets twice its time.
            is_hidden = ~is_bell & (noise > negligible**2)
            margin = 1 + (share > _DROPPED[0] and is_hidden.any())
            return int(min(margin * share, 0.5) * pairs[0].length), True
        # A weak, steady drift would pass over half the time, though it has not ended.
        if ((scores[-1] > 1) & (scores[-1] < 4) & (scores[-1] > scores[:-1].max(axis=0))).any():
            break
    return pairs[0].length // 2, False


def has_long_memory(orbits: Sequence[Orbit], transient: int, negligible: Array) -> bool:
    """Whether the slowest cosines are far larger than faster ones, so that slower still are
    missed. A solver's tolerance lets a steady state creep, by a `negligible` amount."""
    modes = np.stack([_modes(_kept(orbit, transient))[1] for orbit in orbits], axis=1)
    slow, fast = _power(modes, 1, 6).mean(axis=0), _power(modes, 13, _MODES).mean(axis=0)
    chance = fdtri(6 * len(orbits), 20 * len(orbits), 1 - _FALSE_ALARM / len(slow))
    return bool((slow > max(chance, 4.0) * fast + negligible**2).any())


def have_parted(orbits: Sequence[Orbit], transient: int, negligible: Array) -> bool:
    """Whether the copies in these pools lie further apart than their noise in time explains. They
    then keep to states of their own, which their mean does not show."""
    if not (pools := [orbit for orbit in orbits if orbit.scatter]):
        return False
    seen, steps = averages_of(pools, transient), np.array([[o.scatter_steps] for o in pools])
    expected = (seen.variance * seen.steps[:, None] / steps).mean(axis=0)
    between = np.mean([orbit.scatter for orbit in pools], axis=0)
    freedom = sum(orbit.copies - 1 for orbit in pools), _NOISE_MODES * len(pools)
    chance = fdtri(*freedom, 1 - _FALSE_ALARM / len(between))
    return bool((between > max(chance, 4.0) * expected + negligible**2).any())


def have_hopped(pairs: Sequence[Orbit], negligible: Array) -> bool:
    """Whether what seems a transient in these noisy orbits is a hop to another state.

    That is sudden, unlike a decay. And it comes at a time of its own in each orbit, unlike a delay.
    """
    hats = np.stack([orbit.hats() for orbit in pairs], axis=1)
    changes = np.abs(hats[3:] - hats[:-3])
    usual, changes, before = np.median(changes, axis=0), changes[4:], changes[:-4]
    is_sudden = (changes > _HOP * usual) & (changes > 4 * before) & (usual > negligible)
    is_alone = changes.min(axis=1, keepdims=True) < changes / _HOP
    return bool((is_sudden & is_alone)[len(hats) // 32 :].any())


def has_rare_events(orbits: Sequence[Orbit], transient: int, negligible: Array) -> bool:
    """Whether a few bursts make up the noise, so that a longer run would meet larger ones. Those of
    an iterative solver, which wakes now and then in a steady flow, are too small to matter."""
    hats = [_kept(orbit, transient)[::2] for orbit in orbits]  # neighbours overlap
    about = [np.abs(own - np.median(own, axis=0)) for own in hats]
    bursts = np.concatenate([own / (np.quantile(own, 0.9, axis=0) + 1e-100) for own in about])
    matters = np.concatenate(about).mean(axis=0) > negligible
    # Bursts come at any time. What is largest at the start of every orbit is a transient.
    matters &= np.any([16 * own.argmax(axis=0) > len(own) for own in about], axis=0)
    return any(sum(tail_index(column)) < _NO_VARIANCE for column in bursts.T[matters])
