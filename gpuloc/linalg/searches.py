"""Searching, counting and scattering in arrays of either device."""

import numpy as np

from gpuloc.device import Array, as_contiguous, compiler, diagonal_of, namespace
from gpuloc.device.elementwise import Elementwise

_PUT_WHERE = Elementwise(
    "put_where",
    "int64 place, T value, bool wanted",
    "raw T target",
    "if (wanted) target[place] = value;",
)


def largest_in_rows(matrix: Array, count: int, own_first: bool = False) -> tuple[Array, Array]:
    """The columns (rows, count) of each row's largest elements in falling order, and the elements.

    They are compared in float32, and the earlier of two equal ones comes first. With `own_first`,
    the element on the diagonal of a square matrix counts as the largest.
    """
    xp, matrix = namespace(matrix), as_contiguous(matrix, np.float32)
    if compiler.compiled_for_cpu("linalg/searches", matrix):
        values, columns = (np.empty((len(matrix), count), kind) for kind in (np.float32, np.int64))
        arguments = (matrix, *matrix.shape, count, own_first, values, columns)
        compiler.run("linalg/searches", "largest_in_rows", *arguments)
        return columns, values
    keys = -matrix
    if own_first:
        diagonal_of(keys)[...] = -3e38
    columns = as_contiguous(xp.argsort(keys, axis=1, kind="stable")[:, :count])
    return columns, -keys.take(xp.arange(len(keys))[:, None] * keys.shape[1] + columns)


def running_sums(values: Array) -> Array:
    """(count + 1,) the sum of the whole numbers before each of `values`, and then of all."""
    out = namespace(values).zeros(len(values) + 1, np.int64)
    out[1:] = values.cumsum()
    return out


def put_where(target: Array, places: Array, values: "Array | float", where: Array) -> None:
    """`target.flat[places[where]] = values[where]`, for a contiguous `target`.

    Indexing by a mask would make the host wait for a GPU, and this doesn't.
    """
    assert target.flags.c_contiguous
    if namespace(target) is np:
        target.reshape(-1)[places[where]] = np.broadcast_to(values, places.shape)[where]
    else:
        values = values if isinstance(values, float) else values.astype(target.dtype, copy=False)
        _PUT_WHERE(places, values, where, target.reshape(-1))


def first_places(keys: list[Array], count: int) -> Array:
    """For each number below `count`, the first place at which any of the arrays `keys` holds it.

    For a number that none holds, that is the arrays' length.
    """
    xp = namespace(keys[0])
    places = xp.arange(len(keys[0]), dtype=np.int32)
    out = xp.full(count, len(places), np.int32)
    for numbers in keys:
        xp.minimum.at(out, numbers, places)
    return out
