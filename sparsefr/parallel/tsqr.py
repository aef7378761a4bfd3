"""Tall-skinny QR over a binary tree of ranks."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.parallel.group import Group
from sparsefr.parallel.local_qr import local_qr
from sparsefr.parallel.tiles import multiply


def tsqr(group: Group, block: Array) -> Array:
    """Collective. Overwrite the rows of `block` with those of Q, and return R on every rank.

    R has a non-negative diagonal, so Q does not depend on how the rows are split.
    """
    k = block.shape[1]
    if k == 0:
        return np.empty((0, 0))
    R, pending = local_qr(block)

    # Up the tree. Factors keep their true height: padding would leak Q into rows that nobody owns.
    merges = []
    stride = 1
    while stride < group.size and group.rank % (2 * stride) == 0:
        child = group.rank + stride
        if child < group.size:
            height = len(R)
            Q, R = np.linalg.qr(np.concatenate([R, group.receive(child, k, k)]))
            merges.append((child, Q[:height], Q[height:]))
        stride *= 2

    if group.rank == 0:
        mix = np.diag(np.where(np.diagonal(R) < 0, -1.0, 1.0))
        R = mix @ R
    else:
        parent = group.rank - stride
        group.send(R, parent)
        R, mix = np.split(group.receive(parent, 2 * k, k), [k])

    # Down the tree, with R and the matrix that turns each subtree's Q into the global one.
    for child, ours, theirs in reversed(merges):
        group.send(np.concatenate([R, theirs @ mix]), child)
        mix = ours @ mix

    multiply(block, pending @ mix)
    return np.ascontiguousarray(R)
