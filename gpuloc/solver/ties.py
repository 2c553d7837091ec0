"""Orienting orbitals that the functional can't tell apart, such as IBO's lone pairs."""

from collections.abc import Callable

import numpy as np

from gpuloc.device import Array, to_host
from gpuloc.operators import Point
from gpuloc.solver.walk import Walk, direct_increase

# For some columns of a rotation, the matrix of an operator among those orbitals.
TieBreaker = Callable[[Array], Array]


def break_ties(walk: Walk, operator: TieBreaker) -> None:
    """Turn each set of tied orbitals to the eigenvectors of `operator`, unless that lowers L."""
    rotation = oriented(walk.point, operator, 0.1 * walk.tolerance)
    if rotation is not None:
        trial = walk.at(rotation)
        if direct_increase(walk.point, trial) > -walk.tolerance:
            walk.accept(trial, "ties")


def oriented(point: Point, operator: TieBreaker, flat: float) -> Array | None:
    """The rotation that diagonalizes `operator` among orbitals less unlike than `flat`.

    At a maximum, such orbitals can be mixed freely without changing L. None if there are none.
    """
    xp = point.xp
    labels = to_host((abs(point.distances) < flat).argmax(1))
    sizes = np.bincount(labels)
    if sizes.max() == 1:
        return None
    rows = point.rotation.T.copy()
    tied = np.flatnonzero(sizes[labels] > 1)
    matrix = operator(point.rotation.take(xp.asarray(tied), axis=1))
    for size in np.unique(sizes[sizes > 1]):
        sets = [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes == size)]
        members, places = xp.asarray(np.array(sets)), xp.asarray(np.searchsorted(tied, sets))
        axes = xp.linalg.eigh(matrix[places[:, :, None], places[:, None]])[1]
        rows[members] = axes.swapaxes(1, 2) @ rows[members]
    return xp.ascontiguousarray(rows.T)
