"""Writing a wavefunction as a Molden or fchk file.

The suffix chooses the format: `.molden`, `.mold`, `.mld`, `molden.input` or `molden.inp`, and
`.fchk` or `.fch`. The file is gzipped if `.gz` follows. Unknown energies are written as 0.

| | Molden | fchk |
|---|---|---|
| significant digits | 13 | 9 |
| labels, in ASCII | `Sym= C2-O3_pi` | `Alpha Orbital Labels` and `Beta Orbital Labels` |
| order of orbitals | unchanged | by falling occupation |
| nα < nβ | unchanged | the spins are swapped, with a warning |
| functions | Cartesian to g, pure to h (PySCF stops at g) | to l = 7 |
| cores and ghosts | `[Core]` and `[Nval]`; a ghost's atomic number is 0 | `Nuclear charges` |
| fractional occupations | `Occup=` | a record that only gpuloc reads, with a warning |
| version | the line `made by gpuloc …` | the record `gpuloc format version` |

PySCF's Molden reader applies `[Core]` only after another `mol.build()`. Until then, cores and
ghosts have their full charges there.
"""

import gzip
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.device import to_host
from gpuloc.errors import InputError
from gpuloc.io.output import atomic_path
from gpuloc.io.text import PathLike
from gpuloc.wavefunction import Wavefunction

_SUFFIXES = {
    ".molden": "molden",
    ".mold": "molden",
    ".mld": "molden",
    "molden.input": "molden",
    "molden.inp": "molden",
    ".fchk": "fchk",
    ".fch": "fchk",
}
_SPELLED = str.maketrans(
    {"σ": "sigma", "π": "pi", "δ": "delta", "α": "alpha", "β": "beta", "–": "-"}
)


def _format(path: PathLike) -> str:
    name = Path(path).name.lower().removesuffix(".gz")
    for suffix, kind in _SUFFIXES.items():
        if name.endswith(suffix):
            return kind
    raise InputError(f"{path}: name the output *.molden or *.fchk, with or without .gz")


def check_format(path: PathLike, mol: Any = None) -> None:
    """Raise `InputError` unless the suffix names a format that can hold this molecule's basis."""
    from gpuloc.io.contents import LETTERS, MAX_L

    kind = _format(path)
    if mol is None:
        return
    highest = max(map(mol.bas_angular, range(mol.nbas)), default=0)
    if highest > MAX_L:
        raise InputError(f"{path}: functions with l = {highest} can't be written")
    if kind == "molden" and highest > (4 if mol.cart else 5):
        functions = f"{'Cartesian ' if mol.cart else ''}{LETTERS[highest]} functions"
        raise InputError(f"{path}: Molden files can't hold {functions}; write .fchk instead")


def _ascii(text: str) -> str:
    """The text as one line of ASCII, which is safe for Fortran readers."""
    text = unicodedata.normalize("NFKD", " ".join(text.translate(_SPELLED).split()))
    return re.sub(r"[^ -~]", "?", "".join(c for c in text if not unicodedata.combining(c)))


def _checked_sets(wfn: Wavefunction) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    sets = []
    for coeff, occ, energy in wfn.spins():
        coeff, occ = np.asarray(to_host(coeff)), np.asarray(to_host(occ), float)
        energy = np.zeros_like(occ) if energy is None else np.asarray(to_host(energy), float)
        if coeff.shape != (wfn.mol.nao, occ.size) or energy.shape != occ.shape:
            raise InputError("the orbitals, occupations and energies don't match in shape")
        if np.iscomplexobj(coeff) or not (abs(coeff) < 1e90).all() or not np.isfinite(occ).all():
            raise InputError("only real, finite orbitals can be written")
        sets.append((coeff, occ, np.where(abs(energy) < 1e90, energy, 0.0)))
    return sets


def write(
    path: PathLike, wfn: Wavefunction, *, labels: Sequence[Sequence[str]] | None = None
) -> None:
    """Write all of `wfn` atomically, as Molden or fchk by the suffix, gzipped after ".gz".

    `labels` has one list for each set of orbitals, with one string an orbital. Unknown energies
    are written as zero.
    """
    from pyscf import gto

    from gpuloc.io import fchk_writer, molden_writer
    from gpuloc.io.contents import Contents, Orbitals, element_of
    from gpuloc.io.shells import from_pyscf

    mol, kind = wfn.mol, _format(path)
    check_format(path, mol)
    sets = _checked_sets(wfn)
    names = None
    if labels is not None:
        if [len(each) for each in labels] != [len(occ) for _, occ, _ in sets]:
            raise InputError("labels must be one list for each set, with one label an orbital")
        # Readers split a line at "=", and end the orbitals at "[".
        safe = str.maketrans("=[]", "-()")
        names = [[_ascii(str(label)).translate(safe) for label in each] for each in labels]

    shells, transform = from_pyscf(mol, "molden" if kind == "molden" else "gaussian")
    symbols = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    contents = Contents(
        np.array([gto.charge(s) or element_of(s.partition("-")[2]) for s in symbols]),
        mol.atom_charges(),
        mol.atom_coords(),
        shells,
        tuple(Orbitals(transform @ coeff, occ, energy) for coeff, occ, energy in sets),
        title=_ascii(wfn.title),
        charge=int(mol.atom_charges().sum()) - mol.nelectron,
        spin=int(mol.spin),
        partial=wfn.partial,
        localized=any(wfn.noncanonical),
    )
    writer = molden_writer if kind == "molden" else fchk_writer
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if str(path).lower().endswith(".gz"):
            zipped: Any = gzip.GzipFile("", "wb", 1, file, mtime=0)
            with zipped:
                writer.write(zipped, contents, names)
        else:
            writer.write(file, contents, names)
