"""What differences need to know of a solver: its digits, and each parameter's scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import Adapter, Parameters
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.solver_objects import largest_over
from sparsefr.stepping import probing
from sparsefr.stepping.retrying import retried

_WARM_UP = 12  # steps, to leave a first state that may be too special
Step = Callable[[Array, Parameters], Array]  # it gives NaN where the solver fails


@dataclass
class Calibration:
    """It is taken near the system's own start, so that it is the same for every run."""

    values: bytes = b""  # of the parameters at which it was taken
    noise: float = 0.0  # relative
    is_random: bool = False
    scales: Callable[[str], tuple[float, float]] = lambda name: (np.inf, np.inf)  # as in `probing`

    def too_noisy(self, noise: float) -> UsageError:
        if self.is_random:
            return UsageError("step gives different results for one state, so it has no tangents.")
        return UsageError(probing.too_few_digits("step", noise))

    def scale_of(self, parameters: Parameters, label: str) -> float:
        name, _ = components.locate(parameters, label)
        return probing.difference_scale(components.value_of(parameters, label), *self.scales(name))


def scales_at(
    system: Adapter, step: Step, x: Array, noise: float
) -> Callable[[str], tuple[float, float]]:
    """Each parameter's scales, at the present values. They are measured when first asked for."""
    p = dict(system.parameters)

    @cache
    def scales(name: str) -> tuple[float, float]:
        size = system.largest(p[name])
        sign = -1.0 if system.largest(np.maximum(p[name], 0.0)) < size else 1.0
        with system.clock.ahead(-system.clock.step), np.errstate(all="ignore"):
            scale = system.scale_at(x, end := step(x, p))

            def change(shift: float) -> Array:
                return system.difference(step(x, {**p, name: p[name] + shift}), end) / scale

            return probing.parameter_scales(change, sign * size, system.largest, noise)

    return scales


def calibrated(
    system: Adapter, advance: Callable[[Array, Parameters, int], Array], last: Calibration
) -> Calibration:
    """Collective. `advance(x, p, steps)` runs the solver."""
    p, any_rank = dict(system.parameters), partial(largest_over, system.comm)
    if (values := components.flattened(p, p).astype(float).tobytes()) == last.values:
        return last

    def after(x: Array, moved: Parameters, steps: int = 1) -> Array:
        try:
            with np.errstate(all="ignore"):
                if system.comm is not None:
                    return advance(x.copy(), moved, steps)
                return retried(lambda: advance(x.copy(), moved, steps))
        except Exception as error:
            if isinstance(error, UsageError) or system.comm is not None:
                raise
            return x * np.nan

    x = after(system.initial_state(np.random.default_rng(0)), p, _WARM_UP)
    if not system.largest(x) < np.inf:
        return Calibration(values)
    direction = system.scale_at(x) * np.random.default_rng(0).uniform(0.2, 1, len(x))
    direction[system.counters(len(x)).rows] = 0.0
    end = after(x := x + 1e-3 * direction, p)
    scale = system.scale_at(x, end)
    by_row = probing.noise_along(
        lambda h: system.difference(after(x + h * direction, p), end), any_rank
    )
    sizes = np.maximum(np.abs(end), scale / 10)
    noise = any_rank(probing.relative_noise(np.nan_to_num(by_row), sizes))
    is_random = system.largest(system.difference(after(x, p), end) / scale) > noise / 100
    return Calibration(values, noise, is_random, scales_at(system, after, x, noise))
