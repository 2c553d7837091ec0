"""Operators over the significant AO pairs, cut into tiles of nearby pairs of like size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloc.device import Array


@dataclass(frozen=True, eq=False)
class Tile:
    """P pairs of AOs, each listed once, and every operator's elements on them.

    Attributes:
        values: (P, F) elements, doubled where μ ≠ ν; float32 where they are small.
        aos: the AOs that the pairs involve.
        pairs: (2, P) positions in `aos`.
        links, bounds: the pairs by AO, as `apply_potentials` takes them.
    """

    values: Array
    aos: Array
    pairs: Array
    links: Array
    bounds: Array

    @classmethod
    def of(cls, xp: Any, values: Array, pairs: np.ndarray) -> "Tile":
        """From `values` on the device and the AO indices `pairs` (2, P) on the host."""
        aos, local = np.unique(pairs, return_inverse=True)
        local = local.reshape(2, -1)
        order = np.argsort(local.ravel(), kind="stable")
        links = np.stack([order % local.shape[1], local[::-1].ravel()[order]])
        bounds = np.searchsorted(local.ravel()[order], np.arange(len(aos) + 1))
        return cls(values, *(xp.asarray(a.astype(np.int64)) for a in (aos, local, links, bounds)))


@dataclass(frozen=True, eq=False)
class TileSet:
    """Tiles, and what is needed to estimate a tile's share in an orbital.

    Attributes:
        rows: (tiles, nao), 1 for each AO that is first in one of a tile's pairs.
        row_sizes, column_sizes: (tiles, nao), the summed squared sizes of a tile's pairs, by
            their first and by their second AO.
        atom_bounds: (atoms + 1,), where each atom's AOs begin.
    """

    tiles: list[Tile]
    rows: Array
    row_sizes: Array
    column_sizes: Array
    atom_bounds: Array
