import numpy as np
from pyscf import gto

from gpuloc.io.structure import Structure
from tests.molecules import GEOMETRIES


def structure(atoms, **fields):
    """From a name in GEOMETRIES, or atoms as PySCF takes them."""
    symbols, coords = zip(*gto.format_atom(GEOMETRIES.get(atoms, atoms), unit=1), strict=True)
    return Structure(symbols, np.array(coords), **fields)


def energy(wfn):
    (line,) = (note for note in wfn.notes if note.startswith("SCF"))
    return float(line.split("energy ")[1].split()[0])
