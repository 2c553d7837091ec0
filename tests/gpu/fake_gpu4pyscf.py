"""GPU4PySCF's interface on top of PySCF and CuPy. Its signatures are checked elsewhere."""

import sys
from collections import Counter
from types import ModuleType

import numpy as np
from pyscf import df, dft, gto, scf

from gpuloc.device import to_host
from tests.gpu.gpu4pyscf_loop import with_its_loop

calls = Counter()


def _on_device(array):
    return sys.modules["cupy"].asarray(np.ascontiguousarray(array))


def aux_e2(mol, auxmol):
    calls["aux_e2"] += 1
    calls["with a cutoff"] += any(m._env[gto.PTR_EXPCUTOFF] for m in (mol, auxmol))
    return _on_device(df.incore.aux_e2(mol, auxmol))


def malloc(size):
    """Stands for the allocator that importing GPU4PySCF installs."""
    return sys.modules["cupy"].get_default_memory_pool().malloc(size)


malloc.__module__ = "gpu4pyscf.lib.cupy_helper"


class MeanField:
    """A PySCF mean field whose arrays are on the device. Two spins are one (2, ...) array."""

    def __init__(self, inner):
        vars(self)["_inner"] = inner

    def __getattr__(self, name):
        value = getattr(self._inner, name)
        if name in ("mo_coeff", "mo_occ", "mo_energy") and value is not None:
            return vars(self).setdefault(name, _on_device(value))
        return value

    def __setattr__(self, name, value):
        setattr(self._inner, name, value)

    def density_fit(self, auxbasis=None):
        """Unlike PySCF's, it doesn't choose the fitting basis by the functional."""
        calls[f"fitted with {auxbasis}"] += 1
        return MeanField(self._inner.density_fit(auxbasis or df.make_auxbasis(self._inner.mol)))

    def kernel(self, dm0=None):
        calls["kernel"] += 1
        return with_its_loop(self._inner).kernel(dm0=None if dm0 is None else to_host(dm0))


def _class(inner):
    return lambda mol: MeanField(inner(mol))


MODULES = {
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
