"""The type of nearly every array in the package."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
