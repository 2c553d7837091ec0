import pytest


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    """An empty folder of saved SCFs, in place of the user's."""
    monkeypatch.setenv("GPULOC_CACHE", str(tmp_path / "saved"))
    return tmp_path / "saved"
