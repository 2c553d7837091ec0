"""A cheap model M of the negated Hessian: exact within groups of like orbitals, else diagonal.

Nearly flat collective modes, such as a metal's shell turning as a whole, lie within one group,
so the eigenvectors of the groups' blocks set them apart from the stiff modes.
"""

from typing import Any

import numpy as np

from gpuloc.device import Array, namespace
from gpuloc.operators import Point
from gpuloc.operators.protocol import SINGLE, column_blocks
from gpuloc.solver.groups import Groups, cluster, pack


def group_limit(n: int) -> int:
    # A block has limit²/2 rows, and diagonalizing it must stay cheap beside a Hessian product.
    return 16 if n <= SINGLE else 8


class Modes:
    """The eigenmodes of M.

    Attributes:
        stiffness: (B, p) eigenvalues of the blocks; p pairs to a group.
        diagonal: (n, n) positive stiffness of the pairs between groups.
    """

    def __init__(self, point: Point, dtype: Any, batch: int) -> None:
        xp, n = point.xp, point.n
        self.dtype = dtype
        distances = point.distances
        lists = pack(cluster(-abs(distances), group_limit(n)), group_limit(n))
        groups = Groups.of(xp, lists)
        m = groups.members.shape[1]
        lower, upper = np.tril_indices(m, -1)
        live = np.array([lower < len(group) for group in lists])
        members = np.array([group + group[:1] * (m - len(group)) for group in lists])
        rows, columns = members[:, lower], members[:, upper]
        # Padding points at element (0, 0), which is zero in every antisymmetric matrix.
        self.places = xp.asarray((rows * n + columns) * live)
        self.mirrors = xp.asarray((columns * n + rows) * live)
        self.live = xp.asarray(live.astype(dtype))

        size = max(1, batch // (8 * point.patch_width * m * m))
        blocks = xp.concatenate(
            [
                _pair_hessians(point, groups.members[first : first + size])
                for first in range(0, len(lists), size)
            ]
        )
        blocks *= -self.live[:, :, None] * self.live[:, None, :]
        own = 2 * xp.take(distances, self.places) + (1 - self.live) * abs(distances).mean()
        blocks += own[:, :, None] * xp.eye(len(lower))
        self.stiffness, vectors = xp.linalg.eigh(blocks)
        self.vectors = xp.ascontiguousarray(vectors * self.live[:, :, None], dtype=dtype)

        coupling = point.coupling()
        self.diagonal = 2 * abs(distances)
        if coupling is not None:
            exact = abs(2 * distances - 4 * coupling)
            self.diagonal = xp.maximum(exact, 0.1 * (self.diagonal + 4 * abs(coupling)))

    def project(self, matrix: Array) -> Array:
        """An antisymmetric matrix' (B, p) components along the blocks' modes."""
        return (namespace(matrix).take(matrix, self.places)[:, None, :] @ self.vectors)[:, 0]

    def place(self, components: Array, matrix: Array, add: bool = False) -> Array:
        """`matrix`, which is used up, with `components` set or added within the groups."""
        values = (self.vectors @ components.astype(self.dtype, copy=False)[:, :, None])[:, :, 0]
        flat = matrix.ravel()
        if add:
            values = values + flat[self.places]
        flat[self.places] = values
        flat[self.mirrors] = -values
        return flat.reshape(matrix.shape)

    def scale(self, matrix: Array, within: Array, between: Array) -> Array:
        """`matrix` with each mode times `within` (B, p) and each other pair times `between`."""
        return self.place(within * self.project(matrix), matrix * between)


def _pair_hessians(point: Point, members: Array) -> Array:
    """(B, p, p) Hessians over the pairs of each group, less their diagonal part −2D."""
    xp, (count, m) = point.xp, members.shape
    rows = point.patches(members).reshape(count, m * m, -1)
    diagonals = rows[:, :: m + 1].copy()
    rows[:, :: m + 1] = 0
    slope = point.h.slope(diagonals)
    columns = column_blocks(
        rows.reshape(count, m, m, -1),
        slope - slope.mean(1, keepdims=True),
        point.h.curvature(diagonals),
    )
    # Pair (j, i) is entry j of column i, and minus entry i of column j.
    j, i = map(xp.asarray, np.tril_indices(m, -1))  # CuPy's own waits for the device, twice.
    pair = xp.arange(len(j))
    incidence = xp.zeros((m, m, len(j)))
    incidence[i, j, pair] = 1
    incidence[j, i, pair] = -1
    half = columns @ incidence
    return half[:, i, j] - half[:, j, i]
