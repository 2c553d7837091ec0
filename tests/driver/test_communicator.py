"""Two real MPI ranks."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gpuloc.functionals import METHODS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ranks():
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if launcher is None:
        pytest.skip("needs mpiexec and mpi4py, which the test extra installs")
    done = subprocess.run(
        [launcher, "-n", "2", sys.executable, "-m", "tests.driver.ranks"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("case", [*METHODS, "screened", "one fragment", "region"])
def test_every_rank_gets_the_value_of_one_rank_alone(ranks, case):
    for alone, together in (found[case] for found in ranks):
        assert together["stable"] and together["error"] < 1e-12
        assert together["value"] == pytest.approx(alone["value"], rel=0, abs=1e-9)


@pytest.mark.parametrize("case", ["npl", "screened", "er"])
def test_each_rank_holds_half_of_the_operators(ranks, case):
    for alone, together in (found[case] for found in ranks):
        assert together["bytes"] == pytest.approx(alone["bytes"] / 2, rel=0.02)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("bad input", "not orthonormal"),
        ("other orbitals", "differ from those of rank 0"),
        ("no memory", "max_memory allows 1 MB"),
        ("midway 0", "the slope broke"),
        ("midway 1", "the slope broke"),
    ],
)
def test_an_error_on_one_rank_ends_both_with_its_message(ranks, case, message):
    assert all(message in found[case] for found in ranks)
