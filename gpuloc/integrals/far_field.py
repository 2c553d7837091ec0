"""NPL's operators as low-rank tiles, from the integrals of only a few nuclei for each tile.

This is an interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin, "On the
compression of low rank matrices"). A sample of a tile's pairs is computed with every nucleus,
and a pivoted QR of its sketch picks the skeleton: the nuclei whose potentials span those of all
the others. The tile's other pairs are then computed with the skeleton alone.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gpuloc.device import Array, kernels, namespace, to_host
from gpuloc.device.native import LANES
from gpuloc.device.pivoting import skeletons
from gpuloc.device.tiles import MOST_PRECISE_RANK, MOST_RANK, PANEL, SEGMENT, Tile, TileSet
from gpuloc.errors import GpulocError
from gpuloc.integrals.nuclear import Potentials, Rows
from gpuloc.integrals.pairs import ShellPairs

# A stored integral is good to about this, for AOs that are scaled by `ShellPairs.norms`.
ACCURACY = 1e-10
# What a skeleton may leave of another nucleus' column, which has thousands of integrals.
_RESIDUAL = 30 * ACCURACY
# A pair of this size or more is always in the sample, and others have at least this chance.
_SURE_SIZE, _LEAST_CHANCE = 0.1, 1 / 8
# A tile with fewer pairs of shells than this is sampled whole, and a larger one has this many.
_LEAST_SAMPLE = 400
# A sketch has this many rows, or more where that leaves too few beyond the rank that it finds.
_SKETCH_ROWS, _SPARE_ROWS = 240, 24
# For planning memory: the rank of a tile, and the columns that a pair needs for each digit.
_USUAL_RANK, _COLUMNS_A_DIGIT = 220, 19


def bytes_needed(pairs: ShellPairs, nuclei: int, count: int, batch: int) -> tuple[int, int]:
    """About what the tiles of `count` operators keep, and what building them takes beside it."""
    xp, rank = namespace(pairs.sizes), min(count, _USUAL_RANK) + PANEL
    columns = _COLUMNS_A_DIGIT * xp.log10(pairs.sizes / ACCURACY)
    precise = xp.clip(columns - 6.7 * _COLUMNS_A_DIGIT, 0, rank)
    each = 4 * xp.clip(columns, PANEL, rank) + 8 * precise + 8 + rank / SEGMENT
    stored = float((each * (pairs.rows[1:] - pairs.rows[:-1])).sum())
    stored += (len(pairs.bounds) - 1) * (count + LANES) * (4 * rank + 8 * MOST_PRECISE_RANK)
    longest = int(np.diff(pairs.row_bounds).max(initial=0))
    sketches = 16 * min(nuclei + 2 * _SPARE_ROWS, _SKETCH_ROWS) * (nuclei + LANES)
    building = 16 * longest * (min(nuclei, _USUAL_RANK) + LANES) + max(batch, 2 * sketches)
    return int(stored), building + 72 * pairs.row_bounds[-1]


def build(
    potentials: Potentials,
    pairs: ShellPairs,
    fragments: list[np.ndarray],
    batch: int,
    progress: Callable[[str, str], None],
) -> TileSet:
    """One operator for each fragment, for AOs that are scaled by `pairs.norms`."""
    shells, xp = potentials.shells, namespace(pairs.rows)
    nuclei = potentials.nuclei(np.concatenate(fragments))
    members = shells.device.put(np.cumsum([0, *map(len, fragments)]))
    ao_pairs, tiles = pairs.ao_pairs(shells), []
    for number, (pivots, far) in enumerate(_skeletons(potentials, pairs, nuclei, batch)):
        progress("integrals", f"{number + 1}/{len(pairs.bounds) - 1}")
        if not len(pivots):
            continue
        # The integrals with the skeleton, times `mixing`, times `far`, are those with all nuclei.
        mixing = xp.linalg.inv(far.take(pivots, axis=1))
        if len(fragments) < nuclei.shape[1]:
            mixing, far = _summed(mixing, far, members)
        rank = -(-len(far) // PANEL) * PANEL
        lengths = xp.sqrt((far * far).sum(1))
        padded_far = xp.zeros((rank, -(-len(fragments) // LANES) * LANES))
        padded_far[: len(far), : len(fragments)] = far[:, : len(fragments)] / lengths[:, None]

        part = slice(*pairs.bounds[number : number + 2])
        top, bottom = pairs.row_bounds[number : number + 2]
        own = Rows(
            pairs.first[part], pairs.second[part], pairs.rows[part] - top, pairs.weights[part]
        )
        aos = xp.zeros((2, -(-(bottom - top) // SEGMENT) * SEGMENT), np.int64)
        aos[:, : bottom - top] = ao_pairs[:, top:bottom]
        values = potentials.values(own, nuclei.take(pivots, axis=1), aos.shape[1])
        padded_mixing = xp.zeros((values.shape[1], rank))
        padded_mixing[: len(mixing), : len(far)] = mixing * lengths
        tiles.append(Tile.of(values @ padded_mixing, padded_far, aos, shells.nao, ACCURACY))
    return TileSet(tiles, len(fragments))


def _skeletons(
    potentials: Potentials, pairs: ShellPairs, nuclei: Array, batch: int
) -> Iterator[tuple[Array, Array]]:
    """Each tile's skeleton nuclei, and the factor that leads from them to all nuclei."""
    xp, count = namespace(nuclei), nuclei.shape[1]
    sample, bounds = _sample(potentials, pairs)

    def factorize(numbers: range, rows: int) -> list[tuple[Array, Array]]:
        sketches = xp.zeros((len(numbers), -(-count // LANES), rows // 3 * 3 + 3, LANES))
        for place, number in enumerate(numbers):
            own = Rows(*(a[bounds[number] : bounds[number + 1]] for a in vars(sample).values()))
            potentials.sketch(own, nuclei, sketches[place])
        found = skeletons(sketches, _RESIDUAL)
        for place, number in enumerate(numbers):
            if (rank := len(found[place][0])) > MOST_RANK:
                raise GpulocError(
                    f"the basis is too diffuse for NPL's far field: a tile needs {rank} nuclei, "
                    f"and {MOST_RANK} is the most; localize a region or use another method"
                )
            if rank > rows - _SPARE_ROWS:
                found[place] = factorize(range(number, number + 1), rows * 3 // 2)[0]
        return found

    rows, tiles = min(count + 2 * _SPARE_ROWS, _SKETCH_ROWS), range(len(bounds) - 1)
    size = max(2, batch // (16 * rows * count))
    for first in tiles[::size]:
        yield from factorize(tiles[first : first + size], rows)


def _sample(potentials: Potentials, pairs: ShellPairs) -> tuple[Rows, list[int]]:
    """The sampled pairs, weighted to stand for all, and where each tile's begin among them."""
    xp, put = namespace(pairs.rows), potentials.shells.device.put
    bounds = put(np.array(pairs.bounds))
    floors = put(np.maximum(_LEAST_CHANCE, _LEAST_SAMPLE / np.diff(pairs.bounds)))
    tiles = xp.searchsorted(bounds, xp.arange(len(pairs.sizes)), side="right") - 1
    chances = xp.minimum(xp.maximum(pairs.sizes / _SURE_SIZE, floors[tiles]), 1)
    # A shell's tight primitives put a little of a pair's charge on its own nucleus, however far
    # that is from the tile. So the largest pair of each shell in each tile is always sampled.
    count, numbers = len(pairs.norms), xp.arange(len(chances), dtype=np.int32)
    earliest = xp.full((len(bounds) - 1) * count, len(chances), np.int32)
    for shells in (pairs.first, pairs.second):
        xp.minimum.at(earliest, tiles * count + shells, numbers)
    for shells in (pairs.first, pairs.second):
        chances = xp.where(earliest[tiles * count + shells] == numbers, 1.0, chances)
    # Multiples of the golden ratio spread the sample evenly over each tile's list.
    kept = xp.flatnonzero(xp.arange(len(chances)) * 0.6180339887498949 % 1 < chances)
    heights = pairs.rows[kept + 1] - pairs.rows[kept]
    sample = Rows(
        first=pairs.first[kept],
        second=pairs.second[kept],
        starts=xp.cumsum(heights) - heights,
        weights=pairs.weights[kept] / xp.sqrt(chances[kept]),
    )
    return sample, to_host(xp.searchsorted(kept, bounds)).tolist()


def _summed(mixing: Array, far: Array, members: Array) -> tuple[Array, Array]:
    """The two factors for operators that each sum some nuclei, with no higher rank than needed."""
    xp = namespace(far)
    summed = xp.ascontiguousarray(kernels(far).segment_sums(xp.ascontiguousarray(far.T), members).T)
    if len(summed) <= summed.shape[1]:
        return mixing, summed
    return mixing @ summed, xp.eye(summed.shape[1])
