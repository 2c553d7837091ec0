"""Small states and their analyses, each computed once a run."""

from functools import cache

from pyscf import gto, scf

import gpuloc
from tests.molecules import GEOMETRIES

MOLECULES = {
    **{name: {"atom": atoms} for name, atoms in GEOMETRIES.items()},
    "diborane": {
        "atom": "B .885 0 0; B -.885 0 0; H 0 0 .98; H 0 0 -.98;"
        "H 1.46 1.04 0; H 1.46 -1.04 0; H -1.46 1.04 0; H -1.46 -1.04 0"
    },
    "BF3": {"atom": "B 0 0 0; F 1.31 0 0; F -.655 1.134 0; F -.655 -1.134 0", "basis": "6-31g"},
    "methyl": {"atom": "C 0 0 0; H 1.08 0 0; H -.54 .935 0; H -.54 -.935 0", "spin": 1},
    "MnF2": {"atom": "Mn 0 0 0; F 0 0 1.81; F 0 0 -1.81", "spin": 5, "basis": "3-21g"},
    "AgCl": {"atom": "Ag 0 0 0; Cl 1 2 0.45", "basis": "lanl2dz", "ecp": "lanl2dz"},
    "ZnH2": {"atom": "Zn 0 0 0; H 0 0 1.54; H 0 0 -1.54", "basis": "3-21g"},
    "Li2+": {"atom": "Li 0 0 0; Li 0 0 3.1", "charge": 1, "spin": 1},
}


@cache
def mean_field(name, kind=scf.RHF):
    mf = kind(gto.M(**{"basis": "sto-3g", **MOLECULES[name]}, verbose=0))
    mf.chkfile = None
    return mf.run()


@cache
def state(name, kind=scf.RHF, **options):
    return gpuloc.localize_scf(mean_field(name, kind), device="cpu", **options)


@cache
def analysis(name, kind=scf.RHF, **options):
    return gpuloc.analyze(state(name, kind, **options))


def as_given(mol, coeff):
    """A Result that holds these very orbitals."""
    return gpuloc.Result(coeff, None, 0.0, 0.0, True, True, "cpu", (), "npl", "dense", (), mol=mol)
