"""Proof 4: the calls to GPU4PySCF fit its source, which is parsed as it can't load with no GPU."""

import ast
import inspect
import os
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

from gpuloc.integrals import on_gpu
from tests.gpu import fake_gpu4pyscf as fake

# Where each callable that the adapter uses is defined. The fake has the same names.
CALLED = {
    "VHFOpt": ("gto.int3c1e", "VHFOpt", "__init__"),
    "build": ("gto.int3c1e", "VHFOpt", "build"),
    "int1e_grids": ("gto.int3c1e", "int1e_grids"),
    "aux_e2": ("df.int3c2e_bdiv", "aux_e2"),
}


@pytest.fixture(scope="module")
def find():
    if folder := os.environ.get("GPULOC_GPU4PYSCF_SOURCE"):
        root = Path(folder) / "gpu4pyscf"
    elif spec := PathFinder.find_spec("gpu4pyscf"):
        root = Path(spec.submodule_search_locations[0])
    else:
        pytest.skip(
            "needs GPU4PySCF installed, or in the folder that GPULOC_GPU4PYSCF_SOURCE names"
        )

    def definition(module, *path):
        node = ast.parse((root / f"{module.replace('.', '/')}.py").read_text())
        for name in path:
            node = members(node)[name]
        return node

    return definition


def members(node):
    found = {}
    for child in node.body:
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            found[child.name] = child
        elif isinstance(child, ast.Assign):
            found |= {t.id: child.value for t in child.targets if isinstance(t, ast.Name)}
    return found


def signature(function):
    names = [a.arg for a in function.args.args if a.arg != "self"]
    required = len(names) - len(function.args.defaults)
    kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    return inspect.Signature(
        [
            inspect.Parameter(name, kind, default=empty if k < required else None)
            for k, name in enumerate(names)
        ]
    )


def test_each_call_of_the_adapter_binds_to_the_real_signature(find):
    calls = [
        node
        for node in ast.walk(ast.parse(inspect.getsource(on_gpu)))
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith(("module.", "plan."))
    ]
    called = [call for call in calls if isinstance(call.func.value, ast.Name)]
    assert {call.func.attr for call in called} == set(CALLED)
    for call in called:
        real = signature(find(*CALLED[call.func.attr]))
        real.bind(*call.args, **{keyword.arg: keyword.value for keyword in call.keywords})


@pytest.mark.parametrize("name", CALLED)
def test_the_fake_takes_nothing_that_the_real_one_refuses(find, name):
    module, first, *rest = CALLED[name]
    function = fake.MODULES[module][first]
    own = inspect.signature(getattr(function, rest[0]) if rest else function).parameters
    real = list(signature(find(*CALLED[name])).parameters)
    positional = [n for n, p in own.items() if p.kind is not p.KEYWORD_ONLY and n != "self"]
    assert positional == real[: len(positional)]
    assert set(own) - {"self"} <= set(real)


def test_the_limits_on_angular_momentum_are_the_real_ones(find):
    assert find("gto.int3c1e", "GPU_AO_LMAX").value == on_gpu._HIGHEST_L
    assert find("df.int3c2e_bdiv", "LMAX").value == on_gpu._HIGHEST_L
    assert find("df.int3c2e_bdiv", "L_AUX_MAX").value == on_gpu._HIGHEST_FITTING_L


def test_the_integrals_are_device_arrays_of_the_shapes_that_the_fake_gives(find):
    assert "out = cp.zeros((nao, nao, naux))" in ast.unparse(find(*CALLED["aux_e2"]))
    contracted = ast.unparse(find("gto.int3c1e", "get_int3c1e_charge_contracted"))
    assert "cp.zeros([mol.nao, mol.nao]" in contracted


def test_its_allocator_is_defined_where_the_device_looks_for_it(find):
    module = fake.malloc.__module__.removeprefix("gpu4pyscf.")
    assert "set_allocator(malloc)" in ast.unparse(find(module, "set_conditional_mempool_malloc"))


def test_the_mean_fields_have_what_the_scf_driver_uses(find):
    for module, contents in fake.MODULES.items():
        assert set(contents) <= set(members(find(module)))
    base = find("scf.hf", "SCF")
    settings = {"conv_tol", "max_cycle", "level_shift", "damp", "diis_start_cycle", "callback"}
    assert settings | {"kernel"} <= set(members(base))
    for module, name in (("scf.hf", "RHF"), ("scf.uhf", "UHF")):
        assert {"density_fit", "newton"} <= set(members(find(module, name)))
    assert "dm0 = cupy.asarray(dm0" in ast.unparse(find("scf.hf", "_kernel"))
    assert "dm0" in signature(find("scf.hf", "scf")).parameters
    for module, name in (("scf.hf", "_kernel"), ("scf.soscf", "kernel")):
        text = ast.unparse(find(module, name))
        assert "callback(locals())" in text and "e_tot = " in text
