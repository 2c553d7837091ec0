"""Small metal complexes at model geometries, each computed once a run. Treat them as read-only."""

from functools import cache

import numpy as np
from pyscf import gto, scf

import gpuloc

OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
SQUARE = OCTAHEDRON[[0, 1, 3, 4]]
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def star(metal, ligand, length, directions):
    return [(metal, (0, 0, 0)), *((ligand, length * u) for u in directions)]


# The atoms, the charge and 2S.
COMPLEXES = {
    "FeCl4-": (star("Fe", "Cl", 2.2, TETRAHEDRON), -1, 5),
    "FeCl4 2-": (star("Fe", "Cl", 2.3, TETRAHEDRON * [1.03, 1.03, 0.94]), -2, 4),
    "PdCl4": (star("Pd", "Cl", 2.31, SQUARE), -2, 0),
    "PdCO": ("Pd 0 0 0; C 0 0 1.85; O 0 0 3.0", 0, 0),
    "PdNH3": ("Pd 0 0 0; N 0 0 2.1; H .95 0 2.47; H -.475 .823 2.47; H -.475 -.823 2.47", 0, 0),
    "thiolate and water": (
        "Fe 0 0 0; S 0 0 2.2; H 1.33 0 2.4; O 0 0 -2.05; H .78 0 -2.63; H -.78 0 -2.63",
        1,
        4,
    ),
    "uranyl": ("U 0 0 0; O 0 0 1.7; O 0 0 -1.7", 2, 0),
    "AgNO+": ("Ag 0 0 0; N 0 0 2.25; O .85 0 3.0", 1, 1),
    "Ti2O": ("Ti 0 0 1.85; Ti 0 0 -1.85; O 0 0 0; F 1.55 0 2.75; F -1.55 0 2.75;"
             "F 1.55 0 -2.75; F -1.55 0 -2.75", 0, 2),
}  # fmt: skip


def molecule(atoms, charge, spin):
    symbols = {symbol for symbol, _ in gto.format_atom(atoms)}
    heavy = {symbol: "lanl2dz" for symbol in symbols if gto.charge(symbol) > 10}
    basis = {"default": "6-31g", **heavy}
    return gto.M(atom=atoms, charge=charge, spin=spin, basis=basis, ecp=heavy, verbose=0)


def converged(mf, start=None):
    mf.chkfile = None
    mf.run(start, conv_tol=1e-8, max_cycle=25)
    if not mf.converged:
        mf = mf.newton().run(mf.mo_coeff, mf.mo_occ, max_cycle=50)
    assert mf.converged
    return mf


@cache
def mean_field(name, kind=scf.HF):
    # From PySCF's own guess the ferrous ion's SCF wanders, and rounding decides where it ends.
    start = mean_field("FeCl4-", kind).make_rdm1() if name == "FeCl4 2-" else None
    return converged(kind(molecule(*COMPLEXES[name])), start)


@cache
def state(name, kind=scf.HF, **options):
    return gpuloc.localize_scf(mean_field(name, kind), device="cpu", **options)


@cache
def analysis(name, kind=scf.HF, **options):
    return gpuloc.analyze(state(name, kind, **options))


@cache
def broken_symmetry():
    """F₂Ti–O–TiF₂, with the d electron of the second titanium turned over."""
    triplet = mean_field("Ti2O")
    mol = molecule(COMPLEXES["Ti2O"][0], 0, 0)
    density = np.array(triplet.make_rdm1())
    rows = slice(*mol.aoslice_by_atom()[1, 2:])
    density[:, rows, rows] = density[::-1, rows, rows].copy()
    return converged(scf.UHF(mol), density)
