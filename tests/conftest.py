import pytest

from tests.molecules import SHARED

# These files run many whole jobs, other processes or a browser, so the quick tier leaves them out.
SLOW_FILES = (
    "cli/test_process.py",
    "driver/test_communicator.py",
    "driver/test_scale.py",
    "driver/test_state_ranks.py",
    "gpu/test_end_to_end.py",
    "gpu/test_memory.py",
    "gpu/test_precision.py",
    "gpu/test_traffic.py",
    "operators/test_screening.py",
    "solver/test_maxima.py",
    "test_docs.py",
    "test_paper.py",
    "view/test_page.py",
    "view/test_sheet.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.as_posix().endswith(tuple(f"tests/{name}" for name in SLOW_FILES)):
            item.add_marker(pytest.mark.slow)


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
