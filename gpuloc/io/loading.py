"""`load`: from a path to checked orbitals."""

from gpuloc.errors import InputError
from gpuloc.io.detect import sniff
from gpuloc.io.text import PathLike
from gpuloc.wavefunction import Wavefunction


def load(path: PathLike) -> Wavefunction:
    """Read a molecule and its orbitals from a file, whose format is told by its content."""
    from gpuloc.io import checkpoint

    if (name := sniff(path)) != "pyscf":
        raise InputError(f"{path}: no orbitals can be read from this {name} file")
    return checkpoint.read(path)
