"""Where NPL's maximum holds two bonds as their sum and difference, the user is told what to do."""

import warnings

import pytest
from pyscf import gto, scf

import gpuloc
from tests.molecules import occupied

BENT_TRIPLET = "C 0 0 0; O 0 0 1.31; H .55 .93 -.38; H .55 -.93 -.38"


def radical():
    mf = gto.M(atom=BENT_TRIPLET, basis="def2-svp", spin=2, verbose=0).UKS(xc="pbe")
    mf.grids.level = 1
    return mf.run()


def zinc_hydride():
    return scf.RHF(gto.M(atom="H 0 0 1.54; Zn 0 0 0; H 0 0 -1.54", basis="3-21g", verbose=0)).run()


@pytest.mark.parametrize(
    ("make", "atoms", "count"), [(radical, "H3 and H4", 4), (zinc_hydride, "H1 and H3", 2)]
)
def test_merged_bonds_are_named_and_the_advice_parts_them(make, atoms, count):
    mf = make()
    with pytest.warns(gpuloc.GpulocWarning, match=f"sum and difference.*{atoms}.*ibo or pm"):
        gpuloc.localize_scf(mf)
    for method in ("ibo", "pm"):
        orbitals = gpuloc.analyze(gpuloc.localize_scf(mf, method=method)).orbitals
        assert sum("H" in o.label and o.label.endswith("σ") for o in orbitals) == count


@pytest.mark.parametrize("name", ["water", "ethene", "formaldehyde", "benzene"])
def test_sigma_and_pi_bonds_and_lone_pairs_draw_no_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", gpuloc.GpulocWarning)
        assert gpuloc.localize(*occupied(name)).stable
