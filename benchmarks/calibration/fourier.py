"""The adjoint's error bars, entry by entry, against the exact gradient by 50 coefficients."""

import fourier_map
import numpy as np
from seeds import FIRST_SEED

import sparsefr


def table(count: int) -> None:
    exact, system = fourier_map.exact_gradient(), fourier_map.system()
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    results = [sparsefr.linear_response(system, segments=2500, seed=seed) for seed in seeds]
    reliable = [r.derivative["J", "c"] for r in results if r.verdict == "reliable"]
    distances = np.array([(estimate.value - exact) / estimate.error for estimate in reliable])
    pooled = np.mean([estimate.value for estimate in reliable], axis=0)
    print(
        f"The adjoint was reliable in {len(reliable)} of {count} runs. Two errors cover "
        f"{np.mean(np.abs(distances) < 2):.1%} of their entries, and the worst is "
        f"{np.abs(distances).max():.1f} errors off. The mean of the runs is within "
        f"{np.linalg.norm(pooled - exact) / np.linalg.norm(exact):.1%} of the exact gradient."
    )
