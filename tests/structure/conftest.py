import pytest

import gpuloc
from tests.structure.builders import write


@pytest.fixture
def prepared(tmp_path):
    """The model of some atoms, by way of a file."""

    def prepare(atoms, site=None, *, suffix=".pdb", space_group=None, **options):
        return gpuloc.prepare(
            write(tmp_path / f"entry{suffix}", atoms, space_group), site, **options
        )

    return prepare
