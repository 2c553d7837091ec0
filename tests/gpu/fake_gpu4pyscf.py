"""GPU4PySCF's interface on top of PySCF and the stand-in. Its signatures are checked elsewhere."""

import sys
from collections import Counter
from types import ModuleType

import numpy as np
from pyscf import df, dft, scf

from tests.gpu.stand_in import ndarray
from tests.gpu.stand_in.arrays import wrap

calls = Counter()


class VHFOpt:
    def __init__(self, mol):
        self.mol = mol

    def build(self, cutoff=1e-13, *, aosym=True):
        calls["build"] += 1
        self.aosym = aosym


def int1e_grids(mol, grids, *, charges=None, intopt=None):
    calls["int1e_grids"] += 1
    assert intopt is None or (intopt.aosym and intopt.mol is mol)
    matrices = mol.intor("int1e_grids", grids=grids)
    if charges is None:
        return matrices
    assert charges.shape == grids.shape[:1] and len(grids)
    return wrap(np.einsum("g,gij->ij", charges, matrices, order="C"))


def aux_e2(mol, auxmol):
    calls["aux_e2"] += 1
    return wrap(np.ascontiguousarray(df.incore.aux_e2(mol, auxmol)))


def malloc(size):
    """Stands for the allocator that importing GPU4PySCF installs."""


malloc.__module__ = "gpu4pyscf.lib.cupy_helper"


class MeanField:
    """A PySCF mean field whose arrays are on the device. Two spins are one (2, ...) array."""

    def __init__(self, inner):
        vars(self)["_inner"] = inner

    def __getattr__(self, name):
        value = getattr(self._inner, name)
        if name in ("mo_coeff", "mo_occ", "mo_energy") and value is not None:
            return vars(self).setdefault(name, wrap(np.array(value)))
        return value

    def __setattr__(self, name, value):
        setattr(self._inner, name, value)

    def density_fit(self):
        return MeanField(self._inner.density_fit())

    def kernel(self, dm0=None):
        calls["kernel"] += 1
        return self._inner.kernel(dm0=dm0.get() if isinstance(dm0, ndarray) else dm0)


def _class(inner):
    return lambda mol: MeanField(inner(mol))


MODULES = {
    "gto.int3c1e": {"VHFOpt": VHFOpt, "int1e_grids": int1e_grids},
    "df.int3c2e_bdiv": {"aux_e2": aux_e2},
    "scf.hf": {"RHF": _class(scf.hf.RHF)},
    "scf.uhf": {"UHF": _class(scf.uhf.UHF)},
    "dft.rks": {"RKS": _class(dft.rks.RKS)},
    "dft.uks": {"UKS": _class(dft.uks.UKS)},
}


def install(monkeypatch):
    calls.clear()
    monkeypatch.setitem(sys.modules, "gpu4pyscf", ModuleType("gpu4pyscf"))
    for name, contents in MODULES.items():
        module = ModuleType(f"gpu4pyscf.{name}")
        vars(module).update(contents)
        monkeypatch.setitem(sys.modules, module.__name__, module)
    return calls
