"""The calls to GPU4PySCF fit its source. Its kernels need a GPU, so most of it is only parsed."""

import ast
import ctypes.util
import importlib
import inspect
import sys
from types import SimpleNamespace

import pytest

from gpuloc.device import coulomb
from gpuloc.device.gpu4pyscf import load_gpu4pyscf
from tests.gpu import fake_gpu4pyscf as fake
from tests.gpu.gpu4pyscf_loop import source_folder
from tests.gpu.runtime import build

# Where each callable that the adapter uses is defined. The fake has the same names.
CALLED = {"aux_e2": ("df.int3c2e_bdiv", "aux_e2")}


@pytest.fixture(scope="module")
def root():
    return source_folder()


@pytest.fixture(scope="module")
def find(root):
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
        for node in ast.walk(ast.parse(inspect.getsource(coulomb.three_centre)))
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("module.")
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
    assert find("df.int3c2e_bdiv", "LMAX").value == coulomb._HIGHEST_L
    assert find("df.int3c2e_bdiv", "L_AUX_MAX").value == coulomb._HIGHEST_FITTING_L


def test_the_integrals_are_device_arrays_of_the_shapes_that_the_fake_gives(find):
    assert "out = cp.zeros((nao, nao, naux))" in ast.unparse(find(*CALLED["aux_e2"]))


def test_its_allocator_is_defined_where_the_device_looks_for_it(find):
    module = fake.malloc.__module__.removeprefix("gpu4pyscf.")
    assert "set_allocator(malloc)" in ast.unparse(find(module, "set_conditional_mempool_malloc"))


def test_its_low_memory_class_leaves_the_orbitals_where_localize_scf_reads_them(find):
    assert "kernel = scf = hf_lowmem.kernel" in ast.unparse(find("dft.rks_lowmem", "RKS"))
    text = ast.unparse(find("scf.hf_lowmem", "kernel"))
    assert all(f"mf.{name} = {name}" in text for name in ("mo_coeff", "mo_occ", "mo_energy"))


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


@pytest.fixture
def set_up_modules(machine, root, monkeypatch, tmp_path):
    """A GPU4PySCF that consists of the real one's modules that set CuPy and cuSOLVER up."""
    library = tmp_path / "gpu4pyscf" / "lib"
    library.mkdir(parents=True)
    (library / "__init__.py").touch()
    (library.parent / "__init__.py").write_text(
        "from . import __config__\nfrom .lib import cusolver"
    )
    for name in ("__config__.py", "lib/cusolver.py", "lib/utils.py"):
        (library.parent / name).symlink_to(root / name)
    monkeypatch.syspath_prepend(tmp_path)
    del sys.modules["gpu4pyscf"]
    yield
    for name in [name for name in sys.modules if name.startswith("gpu4pyscf.")]:
        del sys.modules[name]


@pytest.mark.usefixtures("set_up_modules")
def test_it_loads_with_only_nvidias_wheels_and_leaves_the_pools_limit(cupy, monkeypatch, tmp_path):
    names = [f"cusolverDn{n}{end}" for n in ("Dsygvd", "Zhegvd") for end in ("", "_bufferSize")]
    text = "".join(f'extern "C" void {name}() {{}}' for name in names)
    in_wheel = tmp_path / "nvidia" / "cusolver" / "lib" / "libcusolver.so.11"
    in_wheel.parent.mkdir(parents=True)
    in_wheel.symlink_to(build.compiled(text, "-shared", "-fPIC"))
    found = SimpleNamespace(abs_path=str(in_wheel))
    monkeypatch.setattr("cuda.pathfinder.load_nvidia_dynamic_lib", lambda _: found)
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    pool = cupy.get_default_memory_pool()

    with pytest.raises(OSError, match="Unable to load libcusolver"):
        importlib.import_module("gpu4pyscf")
    assert pool.get_limit() == 0.9 * cupy.cuda.runtime.memGetInfo()[1]

    del sys.modules["gpu4pyscf.__config__"]
    pool.set_limit(size=10**9)
    assert load_gpu4pyscf().cusolver.libcusolver._name == str(in_wheel)
    assert pool.get_limit() == 10**9 and ctypes.util.find_library("cusolver") is None
