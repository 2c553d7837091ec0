"""Compile gpuloc's kernels with NVRTC, which needs no GPU, and list their registers and spills.

python -m tests.gpu.nvrtc [ARCHITECTURE ...]
"""

import io
import re
import sys
from dataclasses import dataclass
from functools import cache

from tests.gpu import own_kernels, runtime
from tests.gpu.runtime import build

ARCHITECTURES = (70, 80, 90, 100, 120)
_ENTRY = re.compile(
    r"Compiling entry function '(\w+)' for 'sm_(\d+)'.*?(\d+) bytes stack frame, "
    r"(\d+) bytes spill stores, (\d+) bytes spill loads.*?Used (\d+) registers",
    re.DOTALL,
)


@dataclass(frozen=True)
class Usage:
    """What one thread of a kernel takes: registers, and bytes of local arrays and of spills."""

    name: str
    registers: int
    stack: int
    spilled: int


def usage(source, architecture, options=("--std=c++17",)):
    """That of each kernel in `source`, compiled with the headers and options that CuPy adds."""
    cupy, log = runtime.install(), io.StringIO()
    options = (*options, "-ftz=true", "--ptxas-options=-v", f"-I{build.cupy_headers()}")
    options = cupy._core.core.add_cupy_include_dirs(options)
    compile_source = cupy.cuda.compiler._compile_using_nvrtc_no_warning
    cubin, _ = compile_source(source, options, str(architecture), log_stream=log)
    assert cubin.startswith(b"\x7fELF")
    found = _ENTRY.findall(log.getvalue())
    assert found and all(int(entry[1]) == architecture for entry in found), log.getvalue()
    return [
        Usage(name=name, registers=int(used), stack=int(stack), spilled=int(stores) + int(loads))
        for name, _, stack, stores, loads, used in found
    ]


@cache
def stack_of(kernel):
    """The stack of one of the mock's kernels on an A100. CuPy's own have next to none."""
    if build.is_generated(kernel.module.source) or not own_kernels.is_own(kernel):
        return 0
    found = usage(kernel.module.source, 80, kernel.module.options)
    return max(entry.stack for entry in found if entry.name == kernel.name)


def with_wide_indices(source):
    """The variant that CuPy generates for arrays of over 2 GiB."""
    return re.sub(r"(CArray<[\w ]+, \d+, \d, |CIndexer<\d+, )1", r"\g<1>0", source)


def side_by_side(sources):
    """Generated kernels in one text, so that CuPy's headers are parsed once for all of them."""
    includes, parts = {}, []
    for number, source in enumerate(sources):
        includes |= dict.fromkeys(re.findall(r"#include .*\n", source))
        name = re.search(r"__global__ void (\w+)\(", source)[1]
        precision = re.search(r"typedef (float|double) T;", source)
        label = "_".join([name, *(precision.groups() if precision else ()), str(number)])
        body = re.sub(r"#include .*\n", "", source).replace(f" {name}(", f" {label}(")
        macros = "".join(f"#undef {macro}\n" for macro in re.findall(r"#define (\w+)", source))
        parts.append(f"namespace kernel{number} {{\n{body}\n}}\n{macros}")
    return "".join([*includes, *parts])


def shipped(architecture):
    """The usage of every kernel that ships. The mock must have a GPU."""
    modules = dict.fromkeys(kernel.module for kernel in own_kernels.tested())
    generated = [module.source for module in modules if build.is_generated(module.source)]
    wide = [with_wide_indices(source) for source in generated]
    assert not set(wide) & set(generated)
    raw = [module for module in modules if not build.is_generated(module.source)]
    found = usage(side_by_side(generated + wide), architecture)
    assert len(found) == 2 * len(generated)
    return found + [kernel for m in raw for kernel in usage(m.source, architecture, m.options)]


def main(architectures):
    """Of a kernel's variants for each precision and width of index, the largest is printed."""
    rows = {}
    with runtime.gpus(10**9):
        for architecture in architectures:
            for kernel in shipped(architecture):
                name = re.sub(r"^gpuloc_(.*?)(_float|_double)?_\d+$", r"\1", kernel.name)
                rows.setdefault(name, {}).setdefault(architecture, []).append(kernel)
    titles = [*(f"Registers, sm_{a}" for a in architectures), "Stack bytes", "Spilled bytes"]
    print("| Kernel |", " | ".join(titles), "|\n|---|" + "--:|" * len(titles))
    for name, row in sorted(rows.items()):
        variants = [kernel for kernels in row.values() for kernel in kernels]
        cells = [max(kernel.registers for kernel in kernels) for kernels in row.values()]
        cells += [max(k.stack for k in variants), max(k.spilled for k in variants)]
        print(f"| `{name}` |", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main([int(text) for text in sys.argv[1:]] or ARCHITECTURES)
