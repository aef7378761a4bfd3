"""The type of nearly every array in the package."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# What a segment or a reversal holds its blocks as: NumPy's arrays, or the engine's handles.
if TYPE_CHECKING:
    import typing_extensions

    Held = typing_extensions.TypeVar("Held", default=Array)
else:
    Held = TypeVar("Held")
