"""Searching and counting in arrays of either device."""

import numpy as np

from gpuloc.device import Array, as_contiguous, assign, compiler, fused, namespace, scatter

_TEAM = 512


def largest_in_rows(matrix: Array, count: int, own_first: bool = False) -> tuple[Array, Array]:
    """The columns (rows, count) of each row's largest elements in falling order, and the elements.

    They are compared in float32, and the earlier of two equal ones comes first. With `own_first`,
    the element on the diagonal counts as the largest.
    """
    xp, matrix = namespace(matrix), as_contiguous(matrix, np.float32)
    if not compiler.available("linalg/searches", matrix):
        if own_first:
            matrix = np.where(np.eye(*matrix.shape, dtype=np.bool), np.float32(3e38), matrix)
        columns = np.argsort(-matrix, axis=1, kind="stable")[:, :count].copy()
        return columns, np.take_along_axis(matrix, columns, 1)
    values, columns = (xp.empty((len(matrix), count), dtype) for dtype in (np.float32, np.int64))
    arguments = (matrix, *matrix.shape, count, own_first, values, columns)
    compiler.on_either("linalg/searches", "largest_in_rows", len(matrix), *arguments)
    return columns, values


def running_sums(values: Array) -> Array:
    """(count + 1,) the sum of the whole numbers before each of `values`, and then of all."""
    xp = namespace(values)
    if xp is np:
        return np.concatenate([[0], np.cumsum(values, dtype=np.int64)])
    out, totals = xp.empty(values.size + 1, np.int64), xp.empty(_TEAM, np.int64)
    arguments = (as_contiguous(values, np.int64), values.size, totals, out)
    compiler.on_either("linalg/searches", "running_sums", _TEAM, *arguments, block=_TEAM)
    return out


def nonzero(mask: Array) -> Array:
    """`np.flatnonzero`. The host waits for a GPU, since it has to know the count."""
    xp = namespace(mask)
    if xp is np:
        return np.flatnonzero(mask)
    places = running_sums(mask)
    out = xp.empty(int(places[-1]), np.int64)
    scatter(out, places[:-1], xp.arange(mask.size), where=as_contiguous(mask).reshape(-1))
    return out


def true_first(mask: Array) -> Array:
    """The order of a one-dimensional `mask` that puts its true elements first. It needs no wait."""
    xp = namespace(mask)
    if xp is np:
        return np.argsort(~mask, kind="stable")
    before, numbers = running_sums(mask), xp.arange(len(mask))
    places = fused(
        lambda mask, before, count, own: np.where(mask, before, count + own - before),
        *(mask, before[:-1], before[-1], numbers),
    )
    out = xp.empty(len(mask), np.int64)
    scatter(out, places, numbers)
    return out


def first_places(keys: list[Array], count: int) -> Array:
    """For each number below `count`, the first place at which any of the arrays `keys` holds it.

    For a number that none holds, that is the arrays' length.
    """
    xp = namespace(keys[0])
    out, places = xp.empty(count, np.int32), as_contiguous(xp.arange(len(keys[0])), np.int32)
    assign(out, len(places))
    for own in keys:
        xp.minimum.at(out, own, places)
    return out
