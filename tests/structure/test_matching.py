import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpuloc
from gpuloc.structure.matching import names_from
from tests.structure.builders import ASP, CYS, HIS, WATER, complex_of, write


@pytest.mark.parametrize("noise", [0, 0.15])
def test_a_moved_and_shuffled_site_gets_its_names_back(tmp_path, noise):
    path = write(tmp_path / "entry.cif", complex_of("ZN", [CYS, HIS, ASP, WATER]))
    model, random = gpuloc.prepare(path), np.random.default_rng(0)
    order = random.permutation(len(model.symbols))
    coords = Rotation.from_rotvec([1, 2, 0.5]).apply(model.coords) + 7
    coords += random.uniform(-noise, noise, coords.shape)
    sites, _ = names_from(path, [model.symbols[i] for i in order], coords[order])
    for site, i in zip(sites, order, strict=True):
        fields = 3 if model.symbols[i] == "H" else 4
        assert site[:fields] == model.sites[i][:fields]
    assert len(set(sites)) == len(sites)


def test_another_molecule_is_refused(tmp_path):
    other = gpuloc.prepare(write(tmp_path / "other.pdb", complex_of("ZN", [HIS] * 4)))
    path = write(tmp_path / "entry.pdb", complex_of("ZN", [CYS] * 4))
    with pytest.raises(gpuloc.InputError, match="of the molecule's 25 heavy atoms"):
        names_from(path, other.symbols, other.coords)
