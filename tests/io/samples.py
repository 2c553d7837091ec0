"""Sample files made by PySCF and IOData, so that no reader is tested against our own writer."""

import io
import re
import tempfile
import warnings
from functools import cache
from pathlib import Path

import iodata
import numpy as np
from pyscf import gto, scf
from pyscf.tools import molden

import gpuloc
from gpuloc import Wavefunction

WATER = "O 0.1 0 0; H 0.2 0.757 0.587; H -0.3 -0.757 0.5"
# One shell of each l up to g, contracted, so that every convention shows.
HIGH = {
    "O": [*gto.load("sto-3g", "O"), *([l, [1.9, 0.4], [0.6, 0.7]] for l in (2, 3, 4))],
    "H": "sto-3g",
}
POINTS = np.random.default_rng(0).normal(scale=1.3, size=(40, 3))


def from_scf(mf):
    return Wavefunction(mf.mol, mf.mo_coeff, mf.mo_occ, mf.mo_energy)


@cache
def solved(atom=WATER, basis="6-31g", method="RHF", **options):
    mf = getattr(scf, method)(gto.M(atom=atom, basis=basis, verbose=0, **options))
    mf.chkfile, mf.max_cycle = None, 8  # a reader needs no converged orbitals
    return from_scf(mf.run())


def core_orbitals(mol):
    """Orbitals of the core Hamiltonian: cheap, orthonormal, and they mix all functions."""
    mf = scf.RHF(mol)
    energy, coeff = mf.eig(mf.get_hcore(), mf.get_ovlp())
    return Wavefunction(mol, coeff, mf.get_occ(energy, coeff), energy)


@cache
def high(cart):
    return core_orbitals(gto.M(atom=WATER, basis=HIGH, cart=cart, verbose=0))


def molden_text(wfn):
    text = io.StringIO()
    molden.header(wfn.mol, text)
    for spin, (coeff, occ, energy) in zip(("Alpha", "Beta"), wfn.spins(), strict=False):
        molden.orbital_coeff(wfn.mol, text, coeff, spin=spin, ene=energy, occ=occ)
    return text.getvalue()


def without_declarations(text):
    """A Molden file with the full atomic numbers, and no sign of cores or ghosts."""
    text = re.sub(r"\[core\].*?\n\n", "", text, flags=re.S).replace("X-", "")
    return re.sub(
        r"(?m)^([A-Z][a-z]?)   (\d+)   \d+ ", lambda m: f"{m[1]} {m[2]} {gto.charge(m[1])} ", text
    )


def _mwfn_text(data):
    def row(values):
        return " ".join(f"{value:.10E}" for value in np.ravel(values))

    shells, mo = data.obasis.shells, data.mo
    lines = [f"Wfntype= {int(mo.kind == 'unrestricted')}", f"Charge= {data.charge:.6f}"]
    lines += [f"Naelec= {mo.occsa.sum()}", f"Nbelec= {mo.occsb.sum()}", f"Ncenter= {data.natom}"]
    lines.append("$Centers")
    for i, (z, xyz) in enumerate(zip(data.atnums, data.atcoords, strict=True)):
        lines.append(f"{i + 1} El {z} {z:.1f} {row(xyz / iodata.utils.angstrom)}")
    lines += ["# Basis function information", f"Nindbasis= {mo.norba}"]
    types = [s.angmoms[0] * (-1 if s.kinds[0] == "p" else 1) for s in shells]
    lines += ["$Shell types", " ".join(map(str, types))]
    lines += ["$Shell centers", " ".join(str(s.icenter + 1) for s in shells)]
    lines += ["$Shell contraction degrees", " ".join(str(s.nexp) for s in shells)]
    lines += ["$Primitive exponents", *(row(s.exponents) for s in shells)]
    lines += ["$Contraction coefficients", *(row(s.coeffs) for s in shells)]
    for i, (column, occ, energy) in enumerate(zip(mo.coeffs.T, mo.occs, mo.energies, strict=True)):
        lines += [f"Index= {i + 1}", f"Energy= {energy}", f"Occ= {occ}", "$Coeff", row(column)]
    return "\n".join(lines) + "\n"


@cache
def text_of(wfn, kind):
    """`wfn` as a file of this kind, by way of PySCF's Molden file and IOData."""
    if kind == "molden":
        return molden_text(wfn)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "a.molden"), Path(folder, f"a.{kind}")
        source.write_text(molden_text(wfn))
        data = iodata.load_one(source)
        if kind == "mwfn":
            return _mwfn_text(data)
        data.title = "water"
        iodata.dump_one(data, target)
        return target.read_text()


def load_text(content):
    """Load text or bytes from a file whose name says nothing; repairs are left in the notes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sample")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_quietly(path)


def load_quietly(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuloc.GpulocWarning)
        return gpuloc.load(path)


def values(mol, coeff):
    return mol.eval_gto("GTOval", POINTS) @ coeff


def assert_same(found, expected, tol=1e-7):
    """The same nuclei and electrons, and orbitals with the same values in space."""
    assert np.array_equal(found.mol.atom_charges(), expected.mol.atom_charges())
    assert (found.mol.charge, found.mol.spin) == (expected.mol.charge, expected.mol.spin)
    for (c, occ, _), (c0, occ0, _) in zip(found.spins(), expected.spins(), strict=True):
        np.testing.assert_allclose(occ, occ0, atol=1e-5)
        np.testing.assert_allclose(values(found.mol, c), values(expected.mol, c0), atol=tol)
