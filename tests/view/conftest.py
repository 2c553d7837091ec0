from dataclasses import replace

import pytest
from pyscf import gto, scf

import gpuloc
from gpuloc.wavefunction import Site
from tests.molecules import rhf

TITLE = '</title></script><img src=x onerror="window.ran=1"> $\\nosuch$ & more'


@pytest.fixture(scope="session")
def formaldehyde():
    return gpuloc.localize_scf(rhf("formaldehyde"))


@pytest.fixture(scope="session")
def radical():
    """An unrestricted state."""
    mol = gto.M(atom="O 0 0 0; H 0 0 0.97", basis="6-31g", spin=1, verbose=0)
    return gpuloc.localize_scf(scf.UHF(mol).run(), orbitals="valence")


@pytest.fixture(scope="session")
def marked_up(radical):
    """With a title and atom names that would be markup if they were not kept as text."""
    sites = tuple(Site("oh", "1", "", name) for name in ("</script><b>", "../$_$"))
    return replace(radical, wavefunction=replace(radical.wavefunction, title=TITLE, sites=sites))
