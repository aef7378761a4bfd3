"""Short ways to make a System from a solver that already exists. One file each."""

from sparsefr.adapters.callbacks import from_callbacks
from sparsefr.adapters.equations import from_equations
from sparsefr.adapters.executable import from_executable
from sparsefr.adapters.jax_programs import from_jax
from sparsefr.adapters.library import from_library, include_dir
from sparsefr.adapters.model import from_model
from sparsefr.adapters.openfoam import from_openfoam
from sparsefr.adapters.step_only import from_step
from sparsefr.adapters.ts import from_ts

__all__ = [
    "from_callbacks",
    "from_equations",
    "from_executable",
    "from_jax",
    "from_library",
    "from_model",
    "from_openfoam",
    "from_step",
    "from_ts",
    "include_dir",
]
