"""The models that an adjoint is pulled towards. Reinforcement learning calls one a critic.

Each entry of the adjoint is modelled from the same entry of the state:

    model = level + slope * z,        z = (x - centre) / spread.

It is refitted after each window, to what it missed there. Every window is new orbit, so the model
cannot learn the noise of one.

There are two, each with an adjoint of its own. The *cautious* one has no slope, and learns slowly.
The *bold* one is closer to the truth in most systems, and unstable in some. A block has a column
for each objective's cautious adjoint, and then one for the bold adjoint less that. So only the
first are forced.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks.block import Block
from sparsefr.records import Rows
from sparsefr.stepping.stepper import Stepper

# The share of a window's miss by which each model moves: its level; and its slope, for which the
# n-th window's share is also divided by n + _DELAY, since slopes are noisy.
_OF_LEVELS, _OF_SLOPES, _DELAY = (0.3, 1.0), (0.0, 3.0), 15.0
_TO_MODELS = np.array([[1.0, 1.0], [0.0, 1.0]])  # from the two kinds of column
_STILL = 1e-9  # a spread, over its entry


@dataclass
class Critic:
    level: Block
    slope: Block
    misses: Block  # summed over this window,
    products: Block  # and the same times z
    centre: Rows
    variance: Rows
    fits: int = 0

    @classmethod
    def blank(cls, stepper: Stepper) -> Self:
        shape = stepper.rows, 2 * len(stepper.system.objectives)
        level, slope, misses, products = (stepper.block(*shape) for _ in range(4))
        return cls(level, slope, misses, products, *np.zeros((2, stepper.rows)))

    def standardised(self, x: Array) -> Array:
        spread = np.sqrt(self.variance + (_STILL * self.centre) ** 2 + 1e-300)
        return np.asarray((x - self.centre) / spread)

    def pull(self, nu: Block, z: Block, share: float, is_fitted: bool) -> None:
        """Move the adjoint by this share of the way to the model."""
        if is_fitted:
            self.misses.update(_with_miss, nu, self.level, self.slope, z, 1.0)
            self.products.update(_with_miss, nu, self.level, self.slope, z, z)
        nu.update(_with_miss, nu, self.level, self.slope, z, -share)

    def refit(self, samples: int) -> None:
        each = np.eye(self.level.shape[1] // 2)
        for part, sums, shares in (
            (self.level, self.misses, _OF_LEVELS),
            (self.slope, self.products, np.divide(_OF_SLOPES, self.fits + _DELAY)),
        ):
            mix = _TO_MODELS @ np.diag(shares) @ np.linalg.inv(_TO_MODELS) / samples
            part.add_product(sums, np.kron(mix, each))
            sums.scale_columns(np.zeros(2 * len(each)))
        self.fits += 1

    def sizes(self) -> Array:
        """(2, K): of the cautious model's level, and at most that of the bold one."""
        return self.level.lengths().reshape(2, -1).cumsum(axis=0)

    def forget_the_bold(self) -> None:
        """It begins again from the cautious one."""
        for block in (self.level, self.slope):
            block.scale_columns(np.repeat([1.0, 0.0], block.shape[1] // 2))

    def forget(self) -> None:
        self.fits = 0
        for block in (self.level, self.slope, self.misses, self.products):
            block.set(np.zeros(block.shape))


def by_model(columns: Array) -> Array:
    """(..., 2, K): the cautious and the bold adjoint's own, from a block's (..., 2 K) columns."""
    return columns.reshape(*columns.shape[:-1], 2, -1).cumsum(axis=-2)


def _with_miss(total: Any, nu: Any, level: Any, slope: Any, z: Any, weight: Any) -> Any:
    return total + weight * (nu - level - slope * z)
