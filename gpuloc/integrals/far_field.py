"""NPL's operators as low-rank tiles, from the integrals of only a few nuclei for each tile.

This is an interpolative decomposition (Cheng, Gimbutas, Martinsson and Rokhlin, "On the
compression of low rank matrices"). A sample of a tile's pairs is computed with every nucleus,
and a pivoted QR of its sketch picks the skeleton: the nuclei whose potentials span those of all
the others. The tile's other pairs are then computed with the skeleton alone.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gpuloc.device import LANES, Array, aligned_zeros, as_contiguous, namespace, to_host
from gpuloc.errors import GpulocError
from gpuloc.integrals.nuclear import Potentials, Rows
from gpuloc.integrals.pairs import ShellPairs
from gpuloc.linalg import multiply, running_sums, segment_sums
from gpuloc.linalg.dense import solve_triangular
from gpuloc.linalg.pivoting import skeletons
from gpuloc.linalg.searches import first_places
from gpuloc.operators.stacked_tiles import tile_set
from gpuloc.operators.tiles import MOST_PRECISE_RANK, MOST_RANK, PANEL, SEGMENT, TileSet, pack_tiles

# By default a stored integral is good to this, for AOs that are scaled by `ShellPairs.norms`.
ACCURACY = 1e-10
# A skeleton may leave this many times as much of another nucleus' column of thousands of integrals.
_RESIDUAL = 30
# The product with a tile's factor is screened to this share of it.
_MIXING_ERROR = 0.1
# A pair of this size or more is always in the sample, and others have at least this chance.
_SURE_SIZE, _LEAST_CHANCE = 1e-3, 1 / 8
_GOLDEN = (5**0.5 - 1) / 2
# A tile with fewer pairs of shells than this is sampled whole, and a larger one has this many.
_LEAST_SAMPLE = 400
# A sketch has this many rows, or more where that leaves too few beyond the rank that it finds.
_SKETCH_ROWS, _SPARE_ROWS = 288, 24
# For planning memory: the rank of a tile, the columns that a pair needs for each digit, and the
# digits that it has beyond its estimated size.
_USUAL_RANK, _COLUMNS_A_DIGIT, _MORE_DIGITS = 240, 22, 1.5


def bytes_needed(
    pairs: ShellPairs, nuclei: int, count: int, batch: int, accuracy: float = ACCURACY
) -> tuple[int, int]:
    """About what the tiles of `count` operators keep, and what building them takes beside it."""
    rank = min(count, _USUAL_RANK) + PANEL

    def total(sizes: Array, tops: Array, bottoms: Array) -> Array:
        columns = _COLUMNS_A_DIGIT * (np.log(sizes / accuracy) / math.log(10) + _MORE_DIGITS)
        precise = (columns - 6.7 * _COLUMNS_A_DIGIT).clip(0, min(rank, MOST_PRECISE_RANK))
        each = 4 * columns.clip(PANEL, rank) + 8 * precise + (8 + rank / SEGMENT)
        return (each * (bottoms - tops)).sum()

    stored = float(total(pairs.sizes, pairs.rows[:-1], pairs.rows[1:]))
    stored += (len(pairs.bounds) - 1) * (count + LANES) * (4 * rank + 8 * MOST_PRECISE_RANK)
    longest = int(np.diff(pairs.row_bounds).max(initial=0))
    sketches = 16 * min(nuclei + 2 * _SPARE_ROWS, _SKETCH_ROWS) * (nuclei + LANES)
    building = 16 * longest * (min(nuclei, _USUAL_RANK) + LANES) + batch + max(batch, 2 * sketches)
    return int(stored), building + 48 * pairs.row_bounds[-1]


def build(
    potentials: Potentials,
    pairs: ShellPairs,
    fragments: list[np.ndarray],
    batch: int,
    progress: Callable[[str, str], None],
    accuracy: float = ACCURACY,
) -> TileSet:
    """One operator for each fragment, for AOs that are scaled by `pairs.norms`."""
    shells, xp = potentials.shells, namespace(pairs.rows)
    nuclei = potentials.nuclei(np.concatenate(fragments))
    members = shells.device.put(np.cumsum([0, *map(len, fragments)]))
    ao_pairs, tiles, waiting = pairs.ao_pairs(shells), [], []
    found = _skeletons(potentials, pairs, nuclei, _RESIDUAL * accuracy, batch)
    for number, (pivots, far) in enumerate(found):
        progress("integrals", f"{number + 1}/{len(pairs.bounds) - 1}")
        if not len(pivots):
            continue
        part = slice(*pairs.bounds[number : number + 2])
        top, bottom = pairs.row_bounds[number : number + 2]
        starts = pairs.rows[part] - top
        own = Rows(pairs.first[part], pairs.second[part], starts, pairs.weights[part])
        aos = xp.zeros((2, -(-(bottom - top) // SEGMENT) * SEGMENT), np.int32)
        aos[:, : bottom - top] = ao_pairs[:, top:bottom]
        mixing, far = _factors(pivots, far, members if len(fragments) < nuclei.shape[1] else None)
        integrals = potentials.values(own, nuclei.take(pivots, axis=1), aos.shape[1])
        waiting.append((multiply(integrals.T, mixing, _MIXING_ERROR * accuracy), far, aos))
        del integrals
        if sum(values.nbytes for values, _, _ in waiting) > batch:
            tiles += pack_tiles(waiting, shells.nao, accuracy)
            waiting.clear()
    tiles += pack_tiles(waiting, shells.nao, accuracy)
    return tile_set(tiles, len(fragments), accuracy, batch)


def _factors(pivots: Array, far: Array, members: Array | None) -> tuple[Array, Array]:
    """The integrals with the skeleton, times these two, are those of all operators.

    Both are padded with zeros, and the second has rows of length 1. With `members`, each operator
    is the sum of the nuclei from one of its entries to the next.
    """
    xp = namespace(far)
    mixing = solve_triangular(far.take(pivots, axis=1).T, xp.eye(len(far))).T
    if members is not None:
        far = as_contiguous(segment_sums(as_contiguous(far.T), members).T)
        if len(far) > far.shape[1]:
            mixing, far = mixing @ far, xp.eye(far.shape[1])
    rank, width = far.shape
    squares, panels = (far * far).sum(1), -(-rank // PANEL)
    first = xp.zeros((-(-len(mixing) // LANES) * LANES, panels * PANEL))
    second = xp.zeros((panels * PANEL, -(-width // LANES) * LANES))
    first[: len(mixing), :rank] = mixing * np.sqrt(squares)
    second[:rank, :width] = far / np.sqrt(squares[:, None] + 1e-300)
    return first, second


def _skeletons(
    potentials: Potentials, pairs: ShellPairs, nuclei: Array, residual: float, batch: int
) -> Iterator[tuple[Array, Array]]:
    """Each tile's skeleton nuclei, and the factor that leads from them to all nuclei."""
    xp, count = namespace(nuclei), nuclei.shape[1]
    sample, bounds = _sample(potentials, pairs)

    def factorize(numbers: range, rows: int) -> list[tuple[Array, Array]]:
        sketches = aligned_zeros(xp, (len(numbers), -(-count // LANES), rows // 3 * 3 + 3, LANES))
        for place, number in enumerate(numbers):
            own = Rows(*(a[bounds[number] : bounds[number + 1]] for a in vars(sample).values()))
            potentials.sketch(own, nuclei, sketches[place])
        found = skeletons(sketches, residual)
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
    while tiles:
        size = max(2, batch // (32 * rows * count) * 2)
        found, tiles = factorize(tiles[:size], rows), tiles[size:]
        # The next tiles are much like these, and a sketch that is too short is made twice.
        rows = max(rows, *(len(pivots) + 2 * _SPARE_ROWS for pivots, _ in found))
        yield from found


def _sample(potentials: Potentials, pairs: ShellPairs) -> tuple[Rows, list[int]]:
    """The sampled pairs, weighted to stand for all, and where each tile's begin among them."""
    xp, put = namespace(pairs.rows), potentials.shells.device.put
    bounds, numbers = put(np.array(pairs.bounds)), xp.arange(len(pairs.sizes))
    floors = put(np.maximum(_LEAST_CHANCE, _LEAST_SAMPLE / np.diff(pairs.bounds)))
    tiles = xp.searchsorted(bounds[1:], numbers, side="right")
    # A shell's tight primitives put a little of a pair's charge on its own nucleus, however far
    # that is from the tile. So the largest pair of each shell in each tile is always sampled.
    count = len(pairs.norms)
    keys = [tiles * count + shells for shells in (pairs.first, pairs.second)]
    earliest = first_places(keys, (len(bounds) - 1) * count)

    leads = (earliest.take(keys[0]) == numbers) | (earliest.take(keys[1]) == numbers)
    chances = np.maximum(pairs.sizes / _SURE_SIZE, floors.take(tiles))
    chances = np.where(leads, 1.0, np.minimum(chances, 1.0))
    # Multiples of the golden ratio spread the sample evenly over each tile's list.
    kept = np.flatnonzero(numbers * _GOLDEN % 1 < chances)
    heights = pairs.rows.take(kept + 1) - pairs.rows.take(kept)
    sample = Rows(
        first=pairs.first.take(kept, axis=0),
        second=pairs.second.take(kept, axis=0),
        starts=running_sums(heights)[:-1],
        weights=(pairs.weights / np.sqrt(chances)).take(kept, axis=0),
    )
    return sample, to_host(xp.searchsorted(kept, bounds)).tolist()
