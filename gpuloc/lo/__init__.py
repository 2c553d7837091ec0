"""Stands in for `pyscf.lo`: the localizers are gpuloc's, and every other name is PySCF's own."""

import importlib
from types import SimpleNamespace
from typing import Any

from gpuloc import ibo
from gpuloc.lo.localizers import ER, IBO, NDL, NPL, PM, VN, Boys

__all__ = ["ER", "IBO", "NDL", "NPL", "PM", "VN", "Boys", "ibo"]

BF = Boys
PipekMezey = PM
EdmistonRuedenberg = ER


class _Module(SimpleNamespace):
    """One of `pyscf.lo`'s modules, with its localizer replaced."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(f"pyscf.lo.{self._name}"), name)


boys = _Module(_name="boys", Boys=Boys, BF=Boys, FB=Boys)
pipek = _Module(_name="pipek", PM=PM, Pipek=PM, PipekMezey=PM)
edmiston = _Module(_name="edmiston", ER=ER, Edmiston=ER, EdmistonRuedenberg=ER)


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(importlib.import_module("pyscf.lo"), name)
