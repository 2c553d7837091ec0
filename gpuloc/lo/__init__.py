"""Stands in for `pyscf.lo`: the localizers are gpuloc's, and every other name is PySCF's own.

The localizers, `ibo` and `vvo.livvo` are gpuloc's. `Boys`, `PM` and `ER` derive from PySCF's
classes and have all their methods. `IBO`, `NPL`, `NDL` and `VN` are added; the last three have no
`get_grad` or `gen_g_hop`. Orbitals may be NumPy's or CuPy's.

| given | who optimizes |
|---|---|
| your own `get_init_guess`, `dump_flags` or `sort_orb` | gpuloc, using them |
| your own `atomic_pops`, `minao` or `iaos` | gpuloc, on a dense (atoms, n, n) tensor |
| `"lowdin"`, `"iao-biorth"`, or IAO charges of virtual orbitals | the same |
| your own `cost_function`, `get_grad`, `gen_g_hop` or `get_jk` | PySCF |
| complex or periodic orbitals | PySCF |

A run that is passed on to PySCF leaves a note in the `gpuloc` log, and may stop on a saddle. The
attributes `algorithm`, `max_iters`, `max_stepsize` and `ah_*` act only on such a run. `pop_method`
takes PySCF's six kinds of charge, and "hirshfeld".
"""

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
