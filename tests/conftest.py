import pytest

from tests.molecules import SHARED


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the project; the test skips where it is absent."""
    if not SHARED.is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return SHARED
