"""How every function for a device is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from sparsefr.device.stencils import in_stages

# The second pass must repeat the first one's orbit to the last bit.
jit = partial(jax.jit, compiler_options={"xla_gpu_exclude_nondeterministic_ops": True})
# For a CPU, the first pass drops all barriers before XLA decides what to fuse. The second makes
# one kernel of a small loop, and fails on a barrier there.
_KEEPING_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting"}


def jit_for_stencils(function: Callable[..., Any], **options: Any) -> Any:
    """For the steps of a system with a grid, on a CPU."""
    return jax.jit(in_stages(function), compiler_options=_KEEPING_BARRIERS, **options)
