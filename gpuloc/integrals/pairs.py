"""Which pairs of shells matter to a set of orbitals, and how they are sorted into tiles."""

from dataclasses import dataclass

import numpy as np
from pyscf import gto

from gpuloc.device import Array, fetch, namespace
from gpuloc.integrals.shells import Shells, compact_groups
from gpuloc.linalg import running_sums, segment_sums

# By default, a pair whose estimated size is below this is left out.
LEAST_SIZE = 1e-10
# A tile has the pairs near about this many AOs, but near no more than this many atoms. Larger
# tiles have a higher rank, and smaller ones spend more on their factors over all the nuclei.
_TILE_AOS, _TILE_ATOMS = 96, 24
# Within a tile, pairs come in levels of size that are this many powers of e apart.
_LEVEL, _LEVELS = 2.5, 16
_STEP = 0.1  # bohr


@dataclass(frozen=True, eq=False)
class ShellPairs:
    """The pairs of shells that matter, each listed once, by tile and then by falling size.

    Attributes:
        first, second: (pairs,) on the device.
        sizes: (pairs,) the estimated size of a pair in the density of any mixture of the orbitals.
        weights: (pairs,) the product of the two norms, doubled for two different shells.
        rows: (pairs + 1,) the number of AO pairs before each.
        norms: (shells,) the largest coefficient that such a mixture can have on a shell.
        bounds, row_bounds: (tiles + 1,) on the host, each tile's first pair and first row.
    """

    first: Array
    second: Array
    sizes: Array
    weights: Array
    rows: Array
    norms: Array
    bounds: list[int]
    row_bounds: list[int]

    @classmethod
    def of(
        cls, shells: Shells, coeff: Array, batch: int, least: float = LEAST_SIZE
    ) -> "ShellPairs":
        xp, put = namespace(coeff), shells.device.put
        widths, squares = put(np.diff(shells.starts)), (coeff * coeff).sum(1)
        squares = segment_sums(squares[:, None], put(shells.starts))[:, 0]
        norms = np.sqrt(squares / widths + 1e-60)
        first, second, sizes = _significant(shells, norms, least, batch)
        tiles, count = _tile_numbers(shells, first, second, batch)
        keys = tiles * _LEVELS + (np.log(sizes) // -_LEVEL).clip(0, _LEVELS - 1)
        order = xp.argsort(keys, kind="stable")
        first, second, sizes, tiles = (a.take(order, axis=0) for a in (first, second, sizes, tiles))
        rows = running_sums(widths.take(first) * widths.take(second))
        bounds = xp.searchsorted(tiles, xp.arange(count + 1))
        edges = np.unique(fetch(bounds, rows.take(bounds, axis=0)), axis=1).tolist()
        weights = norms.take(first) * norms.take(second) * (1 + (first != second))
        return cls(first, second, sizes, weights, rows, norms, *edges)

    def ao_pairs(self, shells: Shells) -> Array:
        """(2, rows) int32, the two AOs of each row of integrals."""
        xp, starts = namespace(self.rows), shells.device.put(shells.starts)
        rows, out = xp.arange(self.row_bounds[-1]), xp.empty((2, self.row_bounds[-1]), np.int32)
        pair = xp.searchsorted(self.rows[1:], rows, side="right")
        within = rows - self.rows.take(pair)
        widths = shells.device.put(np.diff(shells.starts)).take(self.second, axis=0)
        for side, own, part in ((0, self.first, np.floor_divide), (1, self.second, np.remainder)):
            out[side] = starts.take(own, axis=0).take(pair) + part(within, widths.take(pair))
        return out


def _significant(
    shells: Shells, norms: Array, least: float, batch: int
) -> tuple[Array, Array, Array]:
    """The pairs with first ≥ second whose size is above `least`, and those sizes."""
    xp, put, count = namespace(norms), shells.device.put, len(norms)
    kinds, table = _envelopes(shells)
    steps, atoms, numbers = table.shape[2], put(shells.atoms), xp.arange(count)
    by_first, by_second = put(kinds * (len(table) * steps)), put(kinds * steps)
    coords, table, found = put(shells.coords), put(table.ravel()), []
    height = max(1, batch // (32 * count))
    for top in range(0, count, height):
        rows, end = slice(top, top + height), min(count, top + height)
        own = coords.take(atoms[rows], axis=0)[:, None]
        squares = sum(np.square(own[..., x] - coords[:, x]) for x in range(3))
        places = np.minimum(np.sqrt(squares) / _STEP, steps - 1).astype(np.int64)
        sizes = (
            table.take(places.take(atoms[:end], axis=1) + by_first[rows, None] + by_second[:end])
            * norms[rows, None]
            * norms[:end]
        )
        kept = np.flatnonzero((sizes > least) & (numbers[rows, None] >= numbers[:end]))
        first, second = top + kept // end, kept % end
        found.append((first, second, sizes.take(kept)))
    first, second, sizes = map(np.concatenate, zip(*found, strict=True))
    return first, second, sizes


def _tile_numbers(shells: Shells, first: Array, second: Array, batch: int) -> tuple[Array, int]:
    """The tile that lies nearest to each pair's charge, and the number of tiles."""
    xp, put = namespace(first), shells.device.put
    size = max(1, min(_TILE_ATOMS, round(_TILE_AOS * len(shells.coords) / shells.nao)))
    centres = np.array([shells.coords[g].mean(0) for g in compact_groups(shells.coords, size)])
    kinds, shapes = shells.kinds
    # The most diffuse primitives carry nearly all the charge of a distant pair.
    exponents = np.array([exponents[0] for _, exponents, _ in shapes])[kinds, None]
    sums = put(np.hstack([exponents * shells.coords[shells.atoms], exponents]))
    planes = put(np.vstack([centres.T, -0.5 * (centres**2).sum(1)]))
    tiles, length = xp.empty(len(first), np.int64), max(1, batch // (8 * len(centres) + 96))
    for start in range(0, len(first), length):
        part = slice(start, start + length)
        nearness = (sums.take(first[part], axis=0) + sums.take(second[part], axis=0)) @ planes
        tiles[part] = nearness.argmax(1)
    return tiles, len(centres)


def _envelopes(shells: Shells) -> tuple[np.ndarray, np.ndarray]:
    """Each shell's kind, and (kinds, kinds, distances) estimates of ∫|χ_μ χ_ν|.

    A core shell counts for more, as it lies where the nuclear potential is deep.
    """
    kinds, radials = shells.kinds
    charges = np.zeros(len(radials))
    np.maximum.at(charges, kinds, shells.mol.atom_charges()[shells.atoms])
    shapes = [(l, a, abs(c) / gto.gto_norm(l, a)) for l, a, c in radials]
    depths = [
        max(1.0, z * 0.2 * (c**2 @ a**0.5) / (c @ c + 1e-300) / (l + 1))
        for z, (l, a, c) in zip(charges, shapes, strict=True)
    ]
    span = 2 * np.linalg.norm(shells.coords, axis=1).max() + 2 * _STEP
    r = np.arange(0, min(span, np.sqrt(80 / min(a[0] for _, a, _ in shapes))), _STEP)
    table = np.empty((len(shapes), len(shapes), len(r)))
    for i, (la, exponents_a, ca) in enumerate(shapes):
        for j, (lb, exponents_b, cb) in enumerate(shapes[: i + 1]):
            a, b = exponents_a[:, None, None], exponents_b[:, None]
            terms = (2 * np.sqrt(a * b) / (a + b)) ** 1.5 * np.exp(-a * b / (a + b) * r**2)
            for l, own, other in ((la, a, b), (lb, b, a)):
                if l:
                    terms *= (own / (a + b) * (2 + 2 * (other * r) ** 2 / (a + b))) ** (l / 2)
            size = ca @ (cb @ terms) * max(depths[i], depths[j]) ** 2
            table[i, j] = table[j, i] = np.maximum.accumulate(size[::-1])[::-1]
    return kinds, table
