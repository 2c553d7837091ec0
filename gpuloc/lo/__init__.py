"""Stands in for `pyscf.lo`: the localizers are gpuloc's, and every other name is PySCF's own."""

# ruff: noqa: F401  (`__all__` is made on demand, from these names and those of PySCF)
import importlib
import pkgutil
import sys

import pyscf.lo

from gpuloc.lo import boys, edmiston, ibo, pipek, vvo
from gpuloc.lo.boys import BF, Boys
from gpuloc.lo.edmiston import ER, EdmistonRuedenberg
from gpuloc.lo.forwarding import forward
from gpuloc.lo.ibo import IBO
from gpuloc.lo.localizers import NDL, NPL, VN
from gpuloc.lo.pipek import PM, PipekMezey

__getattr__, __dir__ = forward(__name__, "pyscf.lo")

# The submodules that hold no localizer are PySCF's very modules, under a second name.
for _module in pkgutil.iter_modules(pyscf.lo.__path__):
    if not _module.ispkg and _module.name not in globals():
        globals()[_module.name] = importlib.import_module(f"pyscf.lo.{_module.name}")
        sys.modules[f"{__name__}.{_module.name}"] = globals()[_module.name]
