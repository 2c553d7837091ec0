"""Orienting orbitals that the functional can't tell apart, such as IBO's lone pairs."""

import numpy as np

from gpuloc.device import Array, to_host
from gpuloc.operators import Point


def break_ties(point: Point, operator: Array, flat: float) -> Array | None:
    """The rotation that diagonalizes `operator` (n, n) among orbitals less unlike than `flat`.

    At a maximum, such orbitals can be mixed freely without changing L. None if there are none.
    """
    xp = point.xp
    labels = to_host((abs(point.distances) < flat).argmax(1))
    sizes = np.bincount(labels)
    if sizes.max() == 1:
        return None
    rows = point.rotation.T.copy()
    for size in np.unique(sizes[sizes > 1]):
        sets = [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes == size)]
        members = xp.asarray(np.array(sets, np.int64))
        block = rows[members]
        image = (block.reshape(-1, point.n) @ operator).reshape(block.shape)
        rows[members] = xp.linalg.eigh(image @ block.transpose(0, 2, 1))[1].swapaxes(1, 2) @ block
    return xp.ascontiguousarray(rows.T)
