"""Three-centre Coulomb integrals from GPU4PySCF, or None where PySCF has to do the work."""

import importlib
import logging
import warnings
from typing import Any
from weakref import WeakSet

import numpy as np
from pyscf import gto

from gpuloc.device.arrays import Array
from gpuloc.device.devices import Device
from gpuloc.device.gpu4pyscf import load_gpu4pyscf
from gpuloc.errors import GpulocWarning

logger = logging.getLogger(__name__)
_HIGHEST_L = 4
_HIGHEST_FITTING_L = 6
# Each job has a Device of its own, so a job tries a failing import once, and warns once.
_gave_up: WeakSet[Device] = WeakSet()


def _module(name: str, mol: Any, device: Device) -> Any:
    if not device.is_gpu or device in _gave_up or not _handles(mol):
        return None
    try:
        # Imported only now, as importing it opens every GPU and replaces CuPy's allocator.
        load_gpu4pyscf()
        return importlib.import_module(name)
    except Exception as error:  # It patches PySCF as it loads, and that can fail in any way.
        _gave_up.add(device)
        if not (isinstance(error, ModuleNotFoundError) and error.name == "gpu4pyscf"):
            message = f"GPU4PySCF doesn't load ({error}); PySCF computes the integrals instead"
            warnings.warn(message, GpulocWarning, stacklevel=2)
        return None
    finally:
        device.keep_pooled()


def _handles(mol: Any) -> bool:
    # It takes the shells atom by atom, and would misplace any that stand in another order.
    in_order = bool((np.diff(mol._bas[:, gto.ATOM_OF]) >= 0).all())
    return isinstance(mol, gto.Mole) and in_order and _highest_l(mol) <= _HIGHEST_L


def _highest_l(mol: Any) -> int:
    return int(max(mol.bas_angular(shell) for shell in range(mol.nbas)))


def three_centre(mol: Any, auxmol: Any, shells: slice, device: Device) -> Array | None:
    """(P, nao, nao) Coulomb integrals (P|μν) of the fitting functions in `shells`."""
    module = _module("gpu4pyscf.df.int3c2e_bdiv", mol, device)
    if module is None or _highest_l(auxmol) > _HIGHEST_FITTING_L:
        return None
    if not shells.start:
        logger.info("three-centre integrals from GPU4PySCF on %s", device.name)
    part = _with_default_cutoff(auxmol)
    part._bas = auxmol._bas[shells].copy()
    integrals = module.aux_e2(_with_default_cutoff(mol), part)
    return device.xp.ascontiguousarray(integrals.transpose(2, 0, 1))


def _with_default_cutoff(mol: Any) -> Any:
    """A copy without gpuloc's cutoff on exponents.

    GPU4PySCF may screen by PySCF's (μν|μν), the square of an integral's size, and a cutoff that is
    harmless in the integrals themselves then drops some that matter.
    """
    copy = mol.copy(deep=False)
    copy._env = mol._env.copy()
    copy._env[gto.PTR_EXPCUTOFF] = 0
    return copy
