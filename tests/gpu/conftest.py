import shutil
import sys

import pytest


@pytest.fixture
def machine():
    """The stand-in's counters and memory, with the stand-in in CuPy's place."""
    from tests.gpu import launches, stand_in

    if not shutil.which("g++"):
        pytest.skip("needs g++, to build the kernels for the host")
    launches.build()
    with stand_in.installed() as installed:
        yield installed


@pytest.fixture
def cupy(request, monkeypatch):
    """The real CuPy where there is a GPU, and elsewhere the stand-in."""
    from tests.gpu import real, stand_in

    if real.has_gpu():
        # Its integrals are screened differently, and have tests of their own.
        if "gpu4pyscf" not in request.fixturenames:
            monkeypatch.setitem(sys.modules, "gpu4pyscf", None)
        return real.cupy
    request.getfixturevalue("machine")
    return stand_in.module
