"""Arrays that NumPy computes, and that behave as CuPy's wherever the two differ.

They don't convert to NumPy's or mix with them or with another device's. Results are in C order,
0-d results stay on the device, and an index out of range raises where CuPy's would wrap around.
"""

import mmap
import operator

import numpy as np

from tests.gpu import real
from tests.gpu.stand_in.machine import Active, Allocation, Device

# Filled by the package: the module-level functions, by name.
FUNCTIONS = {}
_NO_RESERVE = 0x4000


def blank(shape, dtype):
    """Memory that was never written: poisoned, or if it is vast, zero pages that cost nothing."""
    dtype = np.dtype(dtype)
    size = int(np.prod(shape)) * dtype.itemsize
    if size >= 2**27:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE)
        return np.frombuffer(pages, dtype).reshape(shape)
    return np.full(shape, np.nan if dtype.kind == "f" else 113, dtype)


def wrap(data, parent=None):
    """`data` on the current device, or as a view of `parent`."""
    array = object.__new__(ndarray)
    array._data = data = np.asarray(data)
    array._memory = Allocation(Active.machine, data.nbytes) if parent is None else parent._memory
    return array


def unwrap(value):
    """The NumPy form of an operand, which must be a scalar or on the current device."""
    if isinstance(value, ndarray):
        if value._memory.device != Active.machine.current:
            raise ValueError(
                f"The device where the array resides ({value._memory.device}) is different from "
                f"the current device ({Active.machine.current})"
            )
        return value._data
    if isinstance(value, bool | int | float | complex | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def tally(*arrays):
    counts = Active.machine.counts
    counts["operations"] += 1
    counts["bytes touched"] += sum(getattr(a, "nbytes", 0) for a in arrays)


def computed(result, *operands):
    tally(result, *operands)
    return wrap(np.asarray(result, order="C"))


def checked(model, function, method=False):
    """`function`, taking only the arguments that the real CuPy's `model` takes."""
    positional, names = real.parameters(model)

    def call(*arguments, **options):
        too_many = positional is not None and len(arguments) - method > len(positional)
        if too_many or any(name not in names for name in options):
            raise TypeError(f"CuPy's {model.__name__} takes {names}, not {list(options)}")
        # Unlike NumPy, a GPU never warns of an overflow or a NaN.
        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return call


def elementwise(function, *operands, out=None, **options):
    data = [unwrap(operand) for operand in operands]
    with np.errstate(all="ignore"):
        if out is None:
            return computed(function(*data, **options), *data)
        tally(function(*data, out=unwrap(out), **options), *data)
    return out


def _product(a, b):
    """Summed backward, as cuBLAS won't round as the CPU's BLAS does, and no test may need it to."""
    backward = b[::-1] if b.ndim == 1 else b[..., ::-1, :]
    return np.ascontiguousarray(a[..., ::-1]) @ np.ascontiguousarray(backward)


def matmul(a, b):
    if not isinstance(a, ndarray) or not isinstance(b, ndarray):
        raise TypeError(f"Unsupported types {type(a)} @ {type(b)}")
    # CuPy packs the operands of a batched product, which takes memory.
    packed = [
        x.copy() if max(a.ndim, b.ndim) > 2 and not x._data.flags.c_contiguous else x
        for x in (a, b)
    ]
    out = elementwise(_product, *packed)
    Active.machine.counts["flops"] += 2 * out.size * a.shape[-1]
    return out


def take(a, indices, axis=None):
    if not isinstance(a, ndarray):
        raise TypeError(f"expected a CuPy array, not {type(a)}")
    result = np.take(unwrap(a), unwrap(indices), axis)
    return computed(result, result)


def _key(key):
    """(NumPy's key, whether it gathers). Index arrays from the host are uploaded, as by CuPy."""
    parts, gathers = [], False
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, list | np.ndarray):
            part = np.asarray(part)
            Active.machine.upload(part)
        elif isinstance(part, ndarray):
            part = unwrap(part)
        if isinstance(part, np.ndarray):
            gathers = True
            # The size of what a mask selects has to come back.
            Active.machine.counts["syncs"] += part.dtype == bool
        parts.append(part)
    return (*parts, *([] if any(part is ... for part in parts) else [...])), gathers


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    @property
    def device(self):
        return Device(self._memory.device)

    @property
    def T(self):
        return wrap(self._data.T, self)

    @property
    def mT(self):
        return wrap(self._data.mT, self)

    def get(self):
        self._memory.machine.download(self._data)
        return self._data.copy()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`")

    def __array_ufunc__(self, ufunc, method, *operands, out=None, **options):
        if method != "__call__" or not hasattr(real.cupy, ufunc.__name__):
            return NotImplemented
        if ufunc is np.matmul:
            return matmul(*operands)
        return elementwise(ufunc, *operands, out=out and out[0], **options)

    def __array_function__(self, function, types, arguments, options):
        if function.__name__ not in FUNCTIONS or np.ndarray in types:
            return NotImplemented
        return FUNCTIONS[function.__name__](*arguments, **options)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __getitem__(self, key):
        key, gathers = _key(key)
        if not gathers:
            return wrap(self._data[key], self)
        found = unwrap(self)[key]
        return computed(found, found)

    def __setitem__(self, key, value):
        key, _ = _key(key)
        value = unwrap(value)
        unwrap(self)[key] = value
        tally(value, value)

    def __matmul__(self, other):
        return matmul(self, other)

    def __rmatmul__(self, other):
        return matmul(other, self)

    def __repr__(self):
        return f"<stand-in {self.dtype} {self.shape} on GPU {self._memory.device}>"


def _view(name):
    def method(self, *arguments, **options):
        # CuPy's ravel is a reshape, so it can return a strided view.
        if name == "ravel":
            result = self._data.reshape(-1, *arguments, **options)
        else:
            result = getattr(self._data, name)(*arguments, **options)
        if result.size and not np.may_share_memory(result, self._data):
            return computed(result, unwrap(self))
        return wrap(result, self)

    return method


def _reduction(name):
    def method(self, axis=None, **options):
        return computed(getattr(unwrap(self), name)(axis, **options), self._data)

    return method


def _astype(self, dtype, order="K", *, copy=True):
    result = self._data.astype(dtype, order, copy=copy)
    if result is self._data:
        return self
    tally(result, unwrap(self))
    return wrap(result)


def _define():
    methods = {name: _view(name) for name in ("reshape", "ravel", "transpose", "swapaxes")}
    methods["diagonal"] = _view("diagonal")
    for name in ("sum", "mean", "max", "min", "argmax", "argmin", "all", "any"):
        methods[name] = _reduction(name)
    methods["astype"], methods["take"] = _astype, take
    methods["fill"] = lambda self, value: self.__setitem__(..., value)
    methods["clip"] = lambda self, min=None, max=None: FUNCTIONS["clip"](self, min, max)
    methods["copy"] = lambda self: computed(self._data.copy(), self._data)
    methods["tolist"] = lambda self: self.get().tolist()
    methods["item"] = lambda self: self.get().item()
    for name, method in methods.items():
        setattr(ndarray, name, checked(getattr(real.cupy.ndarray, name), method, method=True))
    for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "flags"):
        setattr(ndarray, name, property(operator.attrgetter(f"_data.{name}")))

    arithmetic = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
    arithmetic |= {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power}
    arithmetic |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
    arithmetic |= {"lshift": np.left_shift, "rshift": np.right_shift}
    others = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    others |= {"eq": np.equal, "ne": np.not_equal}
    others |= {"neg": np.negative, "abs": np.absolute, "invert": np.invert}
    for name, f in (arithmetic | others).items():
        setattr(ndarray, f"__{name}__", lambda *operands, f=f: elementwise(f, *operands))
    for name, f in arithmetic.items():
        setattr(ndarray, f"__r{name}__", lambda a, b, f=f: elementwise(f, b, a))
        setattr(ndarray, f"__i{name}__", lambda a, b, f=f: elementwise(f, a, b, out=a))


_define()
