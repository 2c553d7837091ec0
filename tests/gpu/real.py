"""The installed CuPy, as far as it works with no driver. All uses of its private names are here."""

import inspect
import io
import os
import re
from functools import cache
from unittest import mock

import cupy
from cupy._core import _carray, _kernel, _scalar, core
from cupy.cuda import compiler

_ARRAY, _INDEXER, _SCALAR = 1, 2, 3


@cache
def has_gpu():
    try:
        return cupy.cuda.runtime.getDeviceCount() > 0
    except (ImportError, OSError, RuntimeError):
        return False


@cache
def parameters(function):
    """(positional names, or None for any number; all names) that one of CuPy's functions takes."""
    if inspect.isfunction(function):
        found = inspect.signature(function).parameters.values()
        text = [("*" if p.kind is p.VAR_POSITIONAL else "") + p.name for p in found]
        text.insert(sum(p.kind is not p.KEYWORD_ONLY for p in found), "*")
    else:
        # Compiled functions and ufuncs give their signature as their docstring's first line.
        inside = re.match(r"\s*[\w.]+\((.*)\)", function.__doc__)[1].replace("\\", "")
        text = [part.split("=")[0].split(":")[0].split()[-1] for part in inside.split(",") if part]
    names = [name for name in text if name not in ("self", "/")]
    positional = names[: names.index("*")] if "*" in names else names
    return None if any(re.match(r"\*\w", name) for name in positional) else positional, names


def resolve_types(kernel, dtypes):
    """(each argument's dtype, the type map) by CuPy's own rules. A scalar's dtype is None."""
    inputs, outputs, type_map = kernel._decide_params_type(
        tuple(dtypes[: kernel.nin]), tuple(dtypes[kernel.nin :])
    )
    return (*inputs, *outputs), type_map


def elementwise_source(kernel, signature, small=True):
    """The source that CuPy generates for packed arrays.

    Args:
        signature: each argument's (dtype, ndim), or (None, None) for a scalar.
        small: whether the arrays are small enough for CuPy to use 32-bit strides.
    """
    dtypes, type_map = resolve_types(kernel, [dtype for dtype, _ in signature])
    infos = [
        _kernel._ArgInfo(_SCALAR, _scalar.CScalar, dtype, 0, True, True)
        if ndim is None
        # Arrays that aren't raw are flattened.
        else _kernel._ArgInfo(_ARRAY, cupy.ndarray, dtype, ndim if p.raw else 1, True, small)
        for p, dtype, (_, ndim) in zip(kernel.params, dtypes, signature, strict=False)
    ]
    infos.append(_kernel._ArgInfo(_INDEXER, _carray.Indexer, None, 1, True, small))
    return _kernel._get_elementwise_kernel_code(
        tuple(infos), type_map, kernel.params, kernel.operation, kernel.name, kernel.preamble
    )


class _CompiledError(Exception):
    """Stops CuPy before it loads the binary, which would need a driver."""


def nvrtc(source, arch, raw=False):
    """(cubin, the assembler's log), with the headers and options that CuPy itself adds."""
    log, compile_source = io.StringIO(), compiler._compile_using_nvrtc_no_warning

    def compile_and_stop(*arguments, **options):
        raise _CompiledError(compile_source(*arguments, **options)[0])

    with (
        mock.patch.dict(os.environ, CUPY_CACHE_IN_MEMORY="1"),
        mock.patch.multiple(
            compiler,
            _get_arch_for_options_for_nvrtc=lambda _: (f"-arch=sm_{arch}", "cubin"),
            _preprocess=lambda *_: "",
            _empty_file_preprocess_cache={},
            _compile_using_nvrtc_no_warning=compile_and_stop,
        ),
    ):
        try:
            options = ("--ptxas-options=-v",)
            core.compile_with_cache(source, options, str(arch), not raw, log_stream=log)
        except _CompiledError as done:
            return done.args[0], log.getvalue()
    raise AssertionError("CuPy didn't call NVRTC")
