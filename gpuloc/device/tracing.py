"""Tracing a chain of NumPy operations, so that a GPU runs it in one launch of one kernel.

CuPy launches a kernel for every operation, and compiles one for every new combination of
operation, types and layout, at a quarter of a second each. Here a formula is instead traced into a
short program, which the kernel in `kernels/formulas.cpp` interprets. `cupy.fuse` would save the
launches, but would still compile a kernel for each formula.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpuloc.device import compiler
from gpuloc.device.arrays import Array

# These are also in the kernel's text, in this order.
_MOST_AXES, _MOST_OPERANDS, _MOST_STEPS, _MOST_TEAM = 5, 12, 64, 256
_TYPES = {np.dtype(name): code for code, name in enumerate(["f8", "f4", "i8", "i4", "i2", "?"])}
_REDUCTIONS = (None, "sum", "max", "min", "argmax")
_CONSTANT, _LOAD, _TAKE, _CAST, _WHERE = range(5)
_NAMES = (
    "add subtract multiply divide floor_divide remainder power maximum minimum less less_equal "
    "equal not_equal absolute sqrt log sin cos"
)
_OPERATIONS = {getattr(np, name): code for code, name in enumerate(_NAMES.split(), _WHERE + 1)}
# What the kernel lacks, in terms of what it has. The logical operators are for booleans only.
_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.negative: lambda a: -1 * a,
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.bitwise_and: np.minimum,
    np.bitwise_or: np.maximum,
    np.invert: lambda a: a == 0,
    np.sign: lambda a: (a > 0).astype(a.dtype) - (a < 0),
}
_HEAD = 8 + _MOST_AXES
_CODE = _HEAD + _MOST_OPERANDS * (2 + _MOST_AXES)
_WORDS = _CODE + 2 * _MOST_STEPS
_PROGRAM = np.dtype([("words", np.int64, (_WORDS,))])
# A reduction is shared out until it has about this many threads, which fill a large card.
_THREADS = 1 << 16
_Numbers = tuple[int, ...]


class Term(NDArrayOperatorsMixin):
    """A value within a formula. A reduction must be the formula's last operation."""

    __slots__ = ("_step", "array", "dtype", "reduction", "trace")

    def __init__(self, trace: "Trace", dtype: Any, step: int = -1, array: Array = None) -> None:
        self.trace, self.dtype, self._step, self.array = trace, dtype, step, array
        self.reduction: tuple[str, int | None] | None = None

    @property
    def step(self) -> int:
        """The step of the program that computes it. An array is loaded when it is first used."""
        if self.reduction is not None:
            raise TypeError("a reduction must be the last operation of a formula")
        if self._step < 0:
            self._step = self.trace.add(self.dtype, _LOAD, self.trace.operand(self.array)).step
        return self._step

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in _REWRITTEN:
            return _REWRITTEN[ufunc](*inputs)
        first, last = self.trace.term(inputs[0]), self.trace.term(inputs[-1])
        dtype = _result_type(ufunc, first.dtype, last.dtype)
        return self.trace.add(dtype, _OPERATIONS[ufunc], first.step, last.step)

    def __array_function__(self, function: Any, _types: Any, inputs: Any, _options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        terms = [self.trace.term(value) for value in inputs]
        dtype = _result_type(np.maximum, terms[1].dtype, terms[2].dtype)
        return self.trace.add(dtype, _WHERE, *(term.step for term in terms))

    def __bool__(self) -> bool:
        raise TypeError("a formula can't branch on its values; use np.where")

    def astype(self, dtype: Any) -> "Term":
        return self.trace.add(np.dtype(dtype), _CAST, self.step, _TYPES[np.dtype(dtype)])

    def clip(self, low: Any, high: Any) -> Any:
        term: Any = self
        return np.minimum(np.maximum(term, low), high)

    def take(self, indices: Any) -> "Term":
        """Elements of one of the formula's arrays, as if it were flat."""
        array = self.array
        if not array.flags.c_contiguous:
            array = Trace(self.trace.xp).run(lambda a: a, (array,), None)
        return self.trace.taken(array, self.trace.term(indices), flat=True)

    def sum(self, axis: int | None = None) -> "Term":
        return self._reduced("sum", axis, self.dtype if self.dtype.kind == "f" else np.int64)

    def max(self, axis: int | None = None) -> "Term":
        return self._reduced("max", axis, self.dtype)

    def min(self, axis: int | None = None) -> "Term":
        return self._reduced("min", axis, self.dtype)

    def argmax(self, axis: int | None = None) -> "Term":
        return self._reduced("argmax", axis, np.int64)

    def _reduced(self, name: str, axis: int | None, dtype: Any) -> "Term":
        term = Term(self.trace, np.dtype(dtype), self.step)
        term.reduction = name, axis
        return term


# The class float compares equal to the dtype float64, so the cache must tell them apart by type.
@lru_cache(maxsize=None, typed=True)
def _result_type(ufunc: Any, first: Any, last: Any) -> Any:
    """NumPy's type for the result. `float` and `int` stand for Python's numbers."""
    return ufunc.resolve_dtypes((*(first, last)[: ufunc.nin], None))[-1]


class Trace:
    """The program of one formula, as it is written."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self.code: list[int] = []
        self.constants: dict[int, float] = {}
        # Each array, and whether it is indexed as flat. The first will be the output.
        self.operands: list[tuple[Array, bool]] = [(None, True)]
        self.place = -1

    def add(self, dtype: Any, operation: int, a: int = 0, b: int = 0, c: int = 0) -> Term:
        self.code.append(operation | a << 8 | b << 16 | c << 24)
        return Term(self, dtype, len(self.code) - 1)

    def operand(self, array: Array, flat: bool = False) -> int:
        self.operands.append((array, flat))
        return len(self.operands) - 1

    def taken(self, array: Array, offsets: Term, flat: bool = False) -> Term:
        """The elements that lie `offsets` further on in memory than those of `array`."""
        return self.add(array.dtype, _TAKE, self.operand(array, flat), offsets.step)

    def term(self, value: Any) -> Term:
        if isinstance(value, Term):
            return value
        if isinstance(value, self.xp.ndarray):
            return Term(self, value.dtype, array=value)
        self.constants[len(self.code)] = float(value)
        # A number's type yields to an array's, unless it is one of NumPy's own.
        kind = float if isinstance(value, float) else int
        return self.add(getattr(value, "dtype", kind), _CONSTANT)

    def run(self, formula: Callable[..., Any], arrays: tuple[Array, ...], out: Array) -> Array:
        term = self.term(formula(*map(self.term, arrays)))
        (name, axis), term.reduction = term.reduction or (None, None), None
        if term.step != len(self.code) - 1:
            self.add(term.dtype, _CAST, term.step, _TYPES[np.dtype(np.float64)])
        whole = out is not None and name is None and self.place < 0
        shapes = {array.shape for array, flat in self.operands if not flat}
        shapes |= {out.shape} if whole else set()
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        if name is not None:
            found = self._reduce(name, axis, shape, term.dtype)
            return found if out is None else Trace(self.xp).run(lambda a: a, (found,), out)
        out = self.xp.empty(shape, term.dtype) if out is None else out
        self.operands[0] = out, self.place >= 0
        self._launch(shape, tuple(range(len(shape))), math.prod(shape))
        return out

    def _reduce(self, name: str, axis: int | None, shape: tuple[int, ...], dtype: Any) -> Array:
        axes = list(range(len(shape)))
        kept = [] if axis is None else [k for k in axes if k != axes[axis]]
        kept_shape = tuple(shape[k] for k in kept)
        results = math.prod(kept_shape)
        length = math.prod(shape) if axis is None else shape[axis]
        if not length and name != "sum":
            raise ValueError(f"there is no {name} of no elements")
        # Neighbouring threads should read neighbouring memory.
        across = kept and kept[-1] == axes[-1]
        team = 1 if across or length < 64 else _MOST_TEAM if results < 256 else 32
        splits = min(_THREADS // max(1, results * team), length // (256 * team))
        splits = 1 if name == "argmax" else max(1, splits)
        out = self.xp.empty((*kept_shape, splits), dtype if splits == 1 else np.float64)
        self.operands[0] = out, True
        order = (*kept, *(k for k in axes if k not in kept))
        self._launch(shape, order, results, length, team, splits, _REDUCTIONS.index(name))
        if splits == 1:
            return out.reshape(kept_shape)
        return Trace(self.xp).run(lambda a: getattr(a.astype(dtype), name)(-1), (out,), None)

    def _launch(
        self,
        shape: tuple[int, ...],
        order: _Numbers,
        results: int,
        length: int = 1,
        team: int = 1,
        splits: int = 1,
        reduction: int = 0,
    ) -> None:
        """Run the program over `shape`, with its axes taken in this `order`."""
        if not results:
            return
        operands = tuple(
            (array.dtype, (), ()) if flat else (array.dtype, array.shape, array.strides)
            for array, flat in self.operands
        )
        head = (results, length, team, splits, reduction, len(shape), len(self.code), self.place)
        program = _program(head, shape, order, operands, tuple(self.code)).copy()
        for number, (array, _) in enumerate(self.operands):
            program[_HEAD + number * (2 + _MOST_AXES)] = array.data.ptr
        constants = program.view(np.float64)
        for step, value in self.constants.items():
            constants[_CODE + _MOST_STEPS + step] = value
        block = team if team > 1 else 128
        grid = -(-results * team * splits // block)
        kernel = compiler._cuda_function(
            "device/formulas.cpp", "formula", (), self.operands[0][0].device.id
        )
        kernel((grid,), (block,), (program.view(_PROGRAM),))


@lru_cache(maxsize=2048)
def _program(
    head: _Numbers,
    shape: _Numbers,
    order: _Numbers,
    operands: tuple[tuple[Any, _Numbers, _Numbers], ...],
    code: _Numbers,
) -> np.ndarray:
    """The words of the kernel's `Program`, with its addresses and constants left out."""
    sizes = len(shape), len(operands), len(code)
    if sizes[0] > _MOST_AXES or sizes[1] > _MOST_OPERANDS or sizes[2] > _MOST_STEPS:
        raise ValueError(f"a formula has too many axes, arrays or steps: {sizes}")
    unused = [0] * (_MOST_AXES - len(shape))
    words = [*head, *(shape[k] for k in order), *unused]
    for dtype, own_shape, own_strides in operands:
        strides = [0] * (len(shape) - len(own_shape))
        strides += [
            s // dtype.itemsize * (n > 1) for s, n in zip(own_strides, own_shape, strict=True)
        ]
        words += [0, _TYPES[dtype], *(strides[k] for k in order), *unused]
    program = np.zeros(_WORDS, np.int64)
    program[: len(words)], program[_CODE : _CODE + len(code)] = words, code
    return program
