"""Fuzzy atoms beside embedding potentials, which have a nucleus but no basis functions."""

import numpy as np
import pytest
from pyscf import gto

from gpuloc.atoms.populations import factors

POTENTIAL = "Mg nelec 10\nMg ul\n2 1.0 0.0\nMg S\n2 1.7 14.7\nMg P\n2 1.1 5.2\n"


@pytest.mark.parametrize("charges", ["hirshfeld", "becke"])
@pytest.mark.parametrize("distance", [2.1, 30])
def test_the_oxide_keeps_its_electrons_and_hirshfeld_gives_the_centres_none(charges, distance):
    mol = gto.M(
        atom=f"Mg 0 0 {distance}; O 0 0 0; Mg 0 0 {-distance}",
        basis={"O": "6-31g"},
        ecp={"Mg": gto.basis.parse_ecp(POTENTIAL)},
        charge=2,
        verbose=0,
    )
    coeff = mol.RHF(init_guess="1e", chkfile=None).run().mo_coeff[:, :5]
    found = factors(mol, coeff, charges, overlap=mol.intor("int1e_ovlp"))
    populations = np.bincount(found.atoms, (found.left**2).sum(axis=1), 3)
    tolerance = 0.3 if (charges, distance) == ("becke", 2.1) else 1e-9
    np.testing.assert_allclose(populations, [0, 5, 0], atol=tolerance)
