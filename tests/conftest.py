import pytest

from tests.molecules import SHARED


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the project; the test skips where it is absent."""
    if not SHARED.is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return SHARED


def pytest_configure(config):
    # NPL rightly merges two bonds in the minimal bases that keep many tests quick, and says so.
    # tests/driver/test_merged.py checks when it does and when it doesn't.
    config.addinivalue_line("filterwarnings", "ignore:NPL's maximum holds two bonds")
