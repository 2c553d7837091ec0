"""GPU4PySCF's own SCF loop and defaults, taken from its source, over PySCF's integrals."""

import ast
import os
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from pyscf import lib
from pyscf.scf import chkfile


def source_folder():
    if folder := os.environ.get("GPULOC_GPU4PYSCF_SOURCE"):
        return Path(folder) / "gpu4pyscf"
    if spec := PathFinder.find_spec("gpu4pyscf"):
        return Path(spec.submodule_search_locations[0])
    pytest.skip("needs GPU4PySCF installed, or in the folder that GPULOC_GPU4PYSCF_SOURCE names")


@cache
def _mixin():
    path = source_folder() / "scf" / "hf.py"
    parts = {getattr(node, "name", None): node for node in ast.parse(path.read_text()).body}
    names = {"cupy": np, "np": np, "lib": lib, "asarray": np.asarray, "tag_array": lib.tag_array}
    timers = {name: lambda *_: () for name in ("init_timer", "timer", "timer_debug1")}
    names["logger"] = mock.Mock(new_logger=lambda *_: mock.Mock(verbose=0, **timers))
    names["chkfile"] = chkfile
    exec(compile(ast.Module([parts["_kernel"]], []), path, "exec"), names)
    settings = {
        ast.unparse(node.targets[0]): node.value
        for node in parts["SCF"].body
        if isinstance(node, ast.Assign)
    }

    class OwnLoop:
        damp, level_shift = (ast.literal_eval(settings[key]) for key in ("damp", "level_shift"))

        def kernel(self, dm0=None):
            options = {"dm0": dm0, "callback": self.callback, "conv_check": self.conv_check}
            found = names["_kernel"](self, self.conv_tol, self.conv_tol_grad, **options)
            self.converged, self.e_tot, self.mo_energy, self.mo_coeff, self.mo_occ = found

        def get_fock(self, *arguments, **options):
            """PySCF's takes a zero where GPU4PySCF's takes None."""
            zeros = {key: getattr(self, key) or 0 for key in ("damp", "level_shift")}
            with lib.temporary_env(self, **zeros):
                return super().get_fock(*arguments, **options)

        def check_linear_dependency(self, overlap, _log=None):
            return super().check_linear_dependency(overlap)

    return OwnLoop


def with_its_loop(mf):
    """The PySCF mean field `mf`, changed so that it iterates as GPU4PySCF's would."""
    return lib.set_class(mf, (_mixin(), type(mf)))
