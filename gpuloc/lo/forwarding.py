"""Forwarding names, so that a module of ours can stand in for PySCF's of the same name."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def forward(ours: str, theirs: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A `__getattr__` and a `__dir__` that give the module `ours` every other name of `theirs`."""

    def names() -> list[str]:
        return sorted({*vars(sys.modules[ours]), *dir(importlib.import_module(theirs))})

    def find(name: str) -> Any:
        if name == "__all__":  # This serves `from module import *`.
            return [each for each in names() if not each.startswith("_")]
        if name.startswith("__"):
            raise AttributeError(f"module {ours!r} has no attribute {name!r}")
        return getattr(importlib.import_module(theirs), name)

    return find, names
