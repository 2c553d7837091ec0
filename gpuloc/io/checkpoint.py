"""PySCF checkpoints.

PySCF's own loader passes the file's strings to `eval`. Here only numbers and atom labels are
taken from it, and the molecule is built anew.
"""

import io
import json
from typing import Any

import h5py
import numpy as np
from pyscf import gto

from gpuloc.errors import InputError
from gpuloc.io.assembly import wavefunction
from gpuloc.io.contents import Orbitals
from gpuloc.io.occupations import fractional, is_whole
from gpuloc.io.orthonormal import check_memory, tighten_all
from gpuloc.io.text import MAX_BYTES, PathLike, open_bytes, too_large
from gpuloc.wavefunction import Wavefunction


def _member(group: Any, name: str) -> Any:
    link = group.get(name, getlink=True)
    if link is not None and not isinstance(link, h5py.HardLink):
        raise InputError(f"{name} is a link to data kept elsewhere")
    return group.get(name)


def _value(group: Any, name: str) -> Any:
    """An array or a string; a list where PySCF stored a tuple; None if absent."""
    if (parts := _member(group, f"{name}__from_list__")) is not None:
        return [_value(parts, key.removesuffix("__from_list__")) for key in sorted(parts)]
    if (data := _member(group, name)) is None:
        return None
    if data.is_virtual or data.external:
        raise InputError(f"{name} is a link to data kept elsewhere")
    if data.nbytes > MAX_BYTES:
        raise too_large(name, MAX_BYTES)
    return data[()]


def _numbers_only(tree: Any) -> Any:
    """Nested lists of numbers. PySCF would take a string here for a file name or for code."""
    if isinstance(tree, list):
        return [_numbers_only(branch) for branch in tree]
    if not isinstance(tree, int | float) or not np.isfinite(tree):
        raise InputError(f"its basis or ECP holds {str(tree)[:30]!r} in place of a number")
    return tree


def _molecule(stored: dict[str, Any]) -> Any:
    if stored.get("a") is not None:
        raise InputError("holds a periodic cell; only molecules can be localized")
    tables = {
        name: {label: _numbers_only(entry) for label, entry in stored.get(f"_{name}", {}).items()}
        for name in ("basis", "ecp", "pseudo")
    }
    mol = gto.Mole(verbose=0, unit="Bohr", cart=bool(stored.get("cart")), **tables)
    mol.atom = [(str(label), [float(x) for x in xyz]) for label, xyz in stored["_atom"]]
    mol.charge, mol.spin = int(stored.get("charge", 0)), None
    mol.build(dump_input=False, parse_arg=False)
    mol.spin = int(stored.get("spin", 0))
    return mol


def _row_order(stored: dict[str, Any], mol: Any) -> np.ndarray:
    """The stored rows in `mol`'s order. PySCF's Molden reader, for one, leaves shells unsorted."""
    table = np.array(stored["_bas"], int)
    atom, l, columns = (table[:, slot] for slot in (gto.ATOM_OF, gto.ANG_OF, gto.NCTR_OF))
    sizes = columns * ((l + 1) * (l + 2) // 2 if mol.cart else 2 * l + 1)
    charges = np.array(stored["_atm"], int)[:, gto.CHARGE_OF]
    if sizes.sum() != mol.nao or not np.array_equal(charges, mol.atom_charges()):
        raise InputError("its molecule's integral tables were edited, and no longer match it")
    return np.lexsort((np.repeat(l, sizes), np.repeat(atom, sizes)))


def _orbitals(group: Any, nao: int) -> list[Orbitals]:
    coeff, occ, energy = (_value(group, f"mo_{name}") for name in ("coeff", "occ", "energy"))
    if coeff is None or occ is None or isinstance(occ, bytes):
        raise InputError("holds no orbitals with occupations")
    if np.ndim(coeff[0]) == 1:
        coeff, occ, energy = [coeff], [occ], [energy]
    if energy is None or isinstance(energy, bytes):
        energy = [None] * len(coeff)
    if len(coeff) > 2 or np.ndim(coeff[0]) != 2:
        raise InputError("holds orbitals at several k-points; only molecules can be localized")
    sets = []
    for c, n, e in zip(coeff, occ, energy, strict=True):
        c, n = np.asarray(c), np.asarray(n, float)
        if c.shape[0] in (2 * nao, 4 * nao):
            raise InputError("holds GHF or spinor orbitals, which mix the spins")
        if np.iscomplexobj(c) and abs(c.imag).max(initial=0) > 1e-12:
            raise InputError("holds complex orbitals; only real ones can be localized")
        e = np.full(n.shape, np.nan) if e is None or isinstance(e, bytes) else np.real(e)
        if c.shape != (nao, n.size) or e.shape != n.shape:
            raise InputError(
                f"its orbitals have shape {c.shape}, with {nao} basis functions, "
                f"{n.size} occupations and {e.size} energies"
            )
        if not (np.isfinite(c).all() and np.isfinite(n).all()):
            raise InputError("its orbitals or occupations are not finite")
        sets.append(Orbitals(np.array(c.real, float), n, np.array(e, float)))
    return sets


def _read(file: Any) -> Wavefunction:
    text = _value(file, "mol")
    group = _member(file, "scf") or _member(file, "mcscf")
    if text is None or group is None:
        raise InputError("is an HDF5 file, but not a PySCF checkpoint with a molecule and orbitals")
    stored = json.loads(text)
    mol = _molecule(stored)
    sets, rows = _orbitals(group, mol.nao), _row_order(stored, mol)
    check_memory(mol.nao, sum(each.occ.size for each in sets))
    sets = [each._replace(coeff=each.coeff[rows]) for each in sets]
    sets, notes = tighten_all(sets, mol.intor("int1e_ovlp", hermi=1))
    if "scf" in file and "mcscf" in file:
        notes += ("read the SCF orbitals, and left the MCSCF ones that the file also holds",)
    # An SCF may be given another spin than its molecule's.
    counts = [round(each.occ.sum()) for each in sets]
    if sum(counts) == mol.nelectron and len(sets) == 2:
        mol.spin = counts[0] - counts[1]
    elif sum(counts) == mol.nelectron and "scf" in file and is_whole(sets[0].occ):
        mol.spin = int(np.count_nonzero(sets[0].occ.round() == 1))
    # An MCSCF's active orbitals don't diagonalize the Fock matrix.
    noncanonical = () if "scf" in file else tuple(fractional(each.occ) for each in sets)
    partial = sum(each.occ.sum() for each in sets) < mol.nelectron - 0.5
    return wavefunction(mol, sets, "", notes, partial=bool(partial), noncanonical=noncanonical)


def read(path: PathLike) -> Wavefunction:
    with open_bytes(path) as stream:
        if not isinstance(stream, io.BufferedReader):
            # HDF5 seeks back and forth, and gzip would start over each time.
            stream = io.BytesIO(stream.read())
        try:
            with h5py.File(stream, "r") as file:
                return _read(file)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{path}: the checkpoint is cut off or damaged ({cause})") from error
