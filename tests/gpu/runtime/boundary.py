"""Where CuPy meets CUDA.

CuPy doesn't link to CUDA's libraries. On import, it takes the address of each of their functions
from capsules in `cuda.bindings` and `nvmath.bindings`. Here those are pointed at the mock.
"""

import ctypes
import importlib
import re
import sys
import time
import traceback
from functools import partial

from tests.gpu.runtime.machine import machine

# Each module of capsules, and its library's status for "not supported".
_LIBRARIES = {
    "cuda.bindings.cyruntime": 801,
    "cuda.bindings.cydriver": 801,
    "nvmath.bindings.cycublas": 15,
    "nvmath.bindings.cycusolver": 9,
    "nvmath.bindings.cycusolverDn": 9,
}
_WORD = re.compile(
    r"\*|size_t|int64_t|LONG_LONG|(Handle|Params|Info|Stream|Event)_t$|CU(function|module|stream)$"
)
_SMALL = {"double": ctypes.c_double, "float": ctypes.c_float, "signed char": ctypes.c_char}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_set_pointer = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
    ("PyCapsule_SetPointer", ctypes.pythonapi)
)
_mocked = {}


def mocks(*names):
    """Have the function answer for those of CUDA. It returns a status, or None for success."""

    def register(function):
        _mocked.update(dict.fromkeys(names, function))
        return function

    return register


def mocks_both_precisions(*patterns):
    """As `mocks`, with S and D in place of {}. The function gets the dtype first."""

    def register(function):
        for letter, dtype in (("S", "float32"), ("D", "float64")):
            mocks(*(pattern.format(letter) for pattern in patterns))(partial(function, dtype))
        return function

    return register


def succeed(*names):
    """Calls that have no effect here."""
    mocks(*names)(lambda *_: None)


def _prototype(signature):
    """The ctypes form of a C signature. Pointers and handles become plain integers."""
    result, _, arguments = signature.removesuffix(")").partition("(")
    kinds = [
        ctypes.c_ssize_t if _WORD.search(text) else _SMALL.get(text, ctypes.c_int)
        for text in (result, *([] if arguments in ("", "void") else arguments.split(", ")))
    ]
    return ctypes.CFUNCTYPE(*kinds)


def _guarded(name, function, failure):
    """`function`, timed, and with any exception reported: none can pass through C."""
    is_finalizing = sys.is_finalizing

    def call(*arguments):
        if is_finalizing():
            return 0
        begin = time.process_time()
        try:
            if function is None:
                raise NotImplementedError("it is not mocked; add it in tests/gpu/runtime")
            return function(*arguments) or 0
        except BaseException as error:
            machine.faults.append(f"{name}: {error!r}")
            print(f"The mock of CUDA failed in {name}:", traceback.format_exc(), file=sys.stderr)
            return failure
        finally:
            machine.seconds += time.process_time() - begin

    return call


def connect(native):
    """Point every capsule at its mock: in the library `native`, in Python, or one that fails."""
    for module, failure in _LIBRARIES.items():
        for name, capsule in importlib.import_module(module).__pyx_capi__.items():
            if not name.startswith("cu"):
                continue
            plain = name.removesuffix("_v2")
            target = getattr(native, f"mock_{plain}", None)
            if target is None:
                function = _mocked.get(plain)
                signature = _capsule_name(capsule).decode() if function else "int ()"
                target = _prototype(signature)(_guarded(name, function, failure))
                # CuPy frees its memory and handles as late as the interpreter's exit.
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(target))
            _set_pointer(capsule, ctypes.cast(target, ctypes.c_void_p))
