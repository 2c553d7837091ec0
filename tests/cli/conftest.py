from typing import NamedTuple

import pytest

from gpuloc.cli import main

WATER = "3\nwater\nO 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working directory, which holds water.xyz; SCFs are saved beside it."""
    monkeypatch.setenv("GPULOC_CACHE", str(tmp_path / "saved"))
    work = tmp_path / "work"
    work.mkdir()
    monkeypatch.chdir(work)
    (work / "water.xyz").write_text(WATER)
    return work


@pytest.fixture
def command(capfd):
    """Run the command; HF stands for a quick SCF level."""

    def run(line):
        status = main(line.replace("HF", "--xc hf --basis sto-3g").split())
        return Outcome(status, *capfd.readouterr())

    return run
