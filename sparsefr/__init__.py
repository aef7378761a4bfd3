"""Linear response of large chaotic systems by the fast response algorithm.

Everything public is named in `__init__.pyi`, in `sparsefr.adapters` or in `sparsefr.plots`.
"""

import os

import lazy_loader

from sparsefr.version import __version__ as __version__

# JAX would otherwise take three quarters of each GPU at once.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Names are imported on first use, so that `sparsefr --help` does not wait for NumPy and Numba.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "systems"]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
