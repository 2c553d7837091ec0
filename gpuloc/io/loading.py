"""`load`: from a path to checked orbitals."""

import importlib
import warnings
from contextlib import suppress

from gpuloc.errors import GpulocWarning, InputError, MemoryLimitError
from gpuloc.io.detect import sniff
from gpuloc.io.text import PathLike, expanded_size
from gpuloc.wavefunction import Wavefunction


def load(path: PathLike, *, virtuals: bool = True) -> Wavefunction:
    """Read a molecule and its orbitals, in PySCF's conventions.

    The file is Molden, fchk, mkl, wfx, mwfn, ORCA's JSON or a PySCF checkpoint, gzipped or not;
    its content tells which. The orbitals keep the file's order, and are orthonormal. Each repair
    that the file needed is a `GpulocWarning`, and is among the result's `notes`.

    Args:
        virtuals: if false, the empty orbitals after the first may be left out, unread and
            unchecked. That is much faster for a protein.

    Raises:
        InputError: the file is cut off, damaged or ambiguous, or no known dialect makes its
            orbitals orthonormal. The message is one line, and names the file.
        MemoryLimitError: the file is too large for the free memory.
    """
    # Imported here, since PySCF takes most of a second to load.
    from gpuloc.io import checkpoint, orthonormal

    name = sniff(path)
    try:
        if name in ("xyz", "pdb", "mmcif"):
            raise InputError(f"this {name} file holds a structure, but no orbitals")
        size = expanded_size(path)
        if name != "molden":  # The others are held whole, and text is copied twice in parsing.
            orthonormal.require(size if name == "pyscf" else 3 * size, "its contents")
        if name == "pyscf":
            return checkpoint.read(path)
        wfn, repairs = _assembled(name, path, virtuals)
    except (InputError, MemoryLimitError) as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise type(error)(f"{path}: {error}") from None
    for repair in repairs:
        warnings.warn(repair, GpulocWarning, stacklevel=2)
    return wfn


def _assembled(name: str, path: PathLike, virtuals: bool) -> tuple[Wavefunction, tuple[str, ...]]:
    from gpuloc.io.assembly import assemble
    from gpuloc.io.contents import without_virtuals

    read = importlib.import_module(f"gpuloc.io.{name}").read
    if not virtuals:
        # A file that is damaged, oddly ordered or only part of a state is judged on all it holds.
        with suppress(InputError):
            readings = read(path, virtuals=False) if name in ("molden", "fchk") else read(path)
            wfn, repairs = assemble(map(without_virtuals, readings))
            if not wfn.partial:
                return wfn, repairs
    return assemble(read(path))
