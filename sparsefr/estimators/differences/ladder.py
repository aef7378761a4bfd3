"""When to leave a rung for a narrower or a wider one, and when a bundle needs no more steps.

No rule here knows the run's budget, so a longer run goes the same way as a shorter one.
"""

import numpy as np

from sparsefr.statistics.slopes import Slopes, size

STAY, DONE = 1.0, 0.0
_EXACT_ENOUGH = 1e-4  # a relative error at which a run stops unasked
_ROUGH_ENOUGH = 1e-3  # and one at which it no longer tries a narrower range on the off chance
_WEAK = 0.01  # a relative error, foreseen for the usual budget, that asks for a wider range
_TOO_CURVED = 2.0  # the curvature's part of the error, over the noise
_APART = 0.2  # below this excess, the orbits are still too alike for their noise to be their own
_GROSS = 30.0  # an excess in the residuals that short orbits cannot explain


def next_reach(slopes: Slopes, share: float, has_lasted: bool, best_before: float) -> float:
    """The factor on the reach of the next rung, or STAY, or DONE.

    `share` is the rung's steps over the usual budget, or 0 if it may not be widened.
    A slow mode that the error bars miss looks like roughness, but fades as the orbits grow. So
    roughness counts if it is gross, or `has_lasted` while the orbits doubled in length.
    `best_before` is the least relative error of the bundle's earlier rungs.
    """
    means = slopes.means
    if not means.is_long_enough:
        return 1 / 2 if slopes.has_window and (slopes.excess > _GROSS).any() else STAY
    if not slopes.is_smooth:
        if not (has_lasted or (slopes.is_rough & (slopes.excess > _GROSS)).any()):
            return STAY
        return 1 / 4 if means.is_regular.all() else 1 / 2

    is_open = slopes.relative_error() > _EXACT_ENOUGH
    noise, curved = size(slopes.noise), size(slopes.curvature_share() * slopes.curvature)
    if means.is_regular.all():
        # A rung costs little here, and a range that is f times narrower is f^2 times less curved.
        ratio = (curved / (noise + 1e-300))[is_open].max(initial=0.0)
        if ratio > _TOO_CURVED:
            return 2.0 ** -np.clip(np.ceil(np.log2(ratio) / 2), 1, 4)
        # Longer orbits mend neither rounding, which shows in the residuals, nor round-off.
        is_settled = (slopes.excess > 10) | (means.variance.max(axis=0) <= 2 * means.floor)
        if not (is_open & ~is_settled).any():
            # Higher terms show in the residuals too, and only a narrower range tells them apart.
            is_gaining = _ROUGH_ENOUGH < slopes.relative_error().max() < best_before / 2
            return 1 / 4 if is_gaining and (slopes.excess > 10).any() else DONE
    elif not is_open.any():
        return DONE
    elif (curved > _TOO_CURVED * noise)[is_open].any():
        return 1 / 2
    foreseen = slopes.relative_error().max() * np.sqrt(min(share, 1.0))
    is_noise_real = not means.is_regular.any() and slopes.excess.max() > _APART
    if foreseen > _WEAK and is_noise_real and not (curved > noise)[is_open].any():
        return 3.0 if foreseen > 1.5 * _WEAK else 2.0
    return STAY
