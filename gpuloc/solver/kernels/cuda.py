"""Launching the kernels through CuPy. `cpu` defines what each computes, and none waits."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from gpuloc.device import as_contiguous, assign
from gpuloc.solver.kernels.cuda_texts import ELEMENTWISE, REDUCTION_THREADS, Elementwise, raw_source


def _cupy() -> Any:
    return sys.modules["cupy"]


@cache
def _elementwise(cupy: Any, text: Elementwise, name: str) -> Any:
    return cupy.ElementwiseKernel(text.inputs, text.outputs, text.operation, f"gpuloc_{name}")


@cache
def _raw(cupy: Any, name: str, dtype: Any) -> Any:
    return cupy.RawKernel(raw_source(name, dtype), name)


def _reduce(name: str, dtype: Any, blocks: int, *arguments: Any) -> None:
    _raw(_cupy(), name, dtype)((blocks,), (REDUCTION_THREADS[name],), arguments)


@contextmanager
def _in_place(dtype: Any, state: Any, *vectors: Any) -> Iterator[list[Any]]:
    """A raw kernel takes bare pointers, so a strided output is copied for it, and copied back."""
    own = [as_contiguous(state, np.float64), *(as_contiguous(vector, dtype) for vector in vectors)]
    yield own
    for array, changed in zip((state, *vectors), own, strict=True):
        if changed is not array:
            assign(array, changed)


def _launch(name: str, *arguments: Any, **options: int) -> Any:
    return _elementwise(_cupy(), ELEMENTWISE[name], name)(*arguments, **options)


def _packed(*arrays: Any) -> list[Any]:
    """Contiguous and flat, since CuPy compiles a kernel anew for each number of axes."""
    return [as_contiguous(array).reshape(-1) for array in arrays]


def pair_elements(tensor: Any, pairs: Any) -> Any:
    count, m, _, width = tensor.shape
    out = _cupy().empty((3, count, m // 2, width), tensor.dtype)
    _launch("pair_elements", *_packed(tensor, pairs), m, width, out[0], out[1], out[2])
    return out


def pair_sums(elements: Any, slope: Any, curvature: Any) -> Any:
    _, count, k, width = elements.shape
    dtype = elements.dtype
    arrays = [as_contiguous(a, dtype) for a in (elements, slope, curvature)]
    sums = _cupy().empty((2, count, k), dtype)
    _reduce("pair_sums", dtype, count * k, *arrays, np.int64(count * k), np.int64(width), sums)
    return sums


def pair_angles(sums: Any, pairs: Any, sizes: Any, flat: float) -> Any:
    out = _cupy().empty(sums.shape[1:], sums.dtype)
    scalars = (sums.shape[2], sums.dtype.type(flat))
    return _launch("pair_angles", sums[0], sums[1], *_packed(pairs, sizes), *scalars, out)


def rotate_pairs(tensor: Any, rotation: Any, pairs: Any, angles: Any) -> None:
    count, m, _, width = tensor.shape
    k, turn = m // 2, _packed(angles, pairs)
    _launch("rotate_tensor", *turn, m, width, tensor, size=count * k * k * width)
    _launch("rotate_columns", *turn, m, rotation, size=count * m * k)


def scale_modes(
    out: Any, vector: Any, modes: Any, weights: Any, places: Any, mirrors: Any, add: bool
) -> None:
    inputs = _packed(vector, modes, weights, places, mirrors)
    _launch("scale_modes", *inputs, places.shape[1], add, out, size=places.size)


def cg_direction(
    state: Any,
    direction: Any,
    residual: Any,
    preconditioned: Any,
    relative: float,
    absolute: float,
    largest: float,
) -> None:
    dtype, numbers = direction.dtype, map(np.float64, (relative, absolute, largest))
    inputs = (
        as_contiguous(residual, dtype),
        as_contiguous(preconditioned, dtype),
        np.int64(direction.size),
    )
    with _in_place(dtype, state, direction) as outputs:
        _reduce("cg_direction", dtype, 1, *outputs, *inputs, *numbers)


def cg_step(state: Any, step: Any, residual: Any, direction: Any, image: Any, bound: float) -> None:
    dtype = step.dtype
    inputs = (
        as_contiguous(direction, dtype),
        as_contiguous(image, dtype),
        np.int64(step.size),
        np.float64(bound),
    )
    with _in_place(dtype, state, step, residual) as outputs:
        _reduce("cg_step", dtype, 1, *outputs, *inputs)
