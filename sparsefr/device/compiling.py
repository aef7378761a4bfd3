"""How every function for a device is compiled."""

from functools import partial

import jax

# The second pass must repeat the first one's orbit to the last bit.
jit = partial(jax.jit, compiler_options={"xla_gpu_exclude_nondeterministic_ops": True})
