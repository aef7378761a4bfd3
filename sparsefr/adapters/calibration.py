"""What differences need to know of a solver: its digits, and each parameter's scale."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sparsefr import components
from sparsefr.adapters.base import Adapter, Parameters
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.solver_objects import largest_over
from sparsefr.stepping import probing

_WARM_UP = 12  # steps, to leave a first state that may be too special


@dataclass
class Calibration:
    """It is taken near the system's own start, so that it is the same for every run."""

    values: bytes = b""  # of the parameters at which it was taken
    noise: float = 0.0  # relative
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)  # by name, as `probing`
    is_random: bool = False

    def too_noisy(self, noise: float) -> UsageError:
        if self.is_random:
            return UsageError("step gives different results for one state, so it has no tangents.")
        return UsageError(probing.too_few_digits("step", noise))

    def scale_of(self, parameters: Parameters, label: str) -> float:
        name, _ = components.locate(parameters, label)
        reach_and_bend = self.scales.get(name, (np.inf, np.inf))
        return probing.difference_scale(components.value_of(parameters, label), *reach_and_bend)


def calibrated(
    system: Adapter, advance: Callable[[Array, Parameters, int], Array], last: Calibration
) -> Calibration:
    """Collective. `advance(x, p, steps)` runs the solver."""
    p = dict(system.parameters)
    if (values := components.flattened(p, p).astype(float).tobytes()) == last.values:
        return last

    def largest(array: Array) -> float:
        return largest_over(
            system.comm, float(np.nan_to_num(np.abs(array), nan=np.inf).max(initial=0.0))
        )

    def after(x: Array, moved: Parameters, steps: int = 1) -> Array:
        try:
            with np.errstate(all="ignore"):
                return advance(x.copy(), moved, steps)
        except Exception as error:
            if isinstance(error, UsageError) or system.comm is not None:
                raise
            return x * np.nan

    x = after(system.initial_state(np.random.default_rng(0)), p, _WARM_UP)
    if not largest(x) < np.inf:
        return Calibration(values)
    direction = system.scale_at(x) * np.random.default_rng(0).uniform(0.2, 1, len(x))
    direction[system.counters(len(x)).rows] = 0.0
    end = after(x := x + 1e-3 * direction, p)
    scale = system.scale_at(x, end)
    noise = probing.noise_along(
        lambda h: system.difference(after(x + h * direction, p), end),
        partial(largest_over, system.comm),
    )
    relative = largest_over(
        system.comm,
        probing.relative_noise(np.nan_to_num(noise), np.maximum(np.abs(end), scale / 10)),
    )

    def change(name: str, shift: float) -> Array:
        return system.difference(after(x, {**p, name: p[name] + shift}), end) / scale

    typical = {name: float(np.ravel(value)[np.abs(value).argmax()]) for name, value in p.items()}
    scales = {
        n: probing.parameter_scales(partial(change, n), typical[n], largest, relative) for n in p
    }
    is_random = largest(system.difference(after(x, p), end) / scale) > relative / 100
    return Calibration(values, relative, scales, is_random)
