"""Whole states and paths on two real MPI ranks, which run this file as their program."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def messages():
    from mpi4py import MPI
    from pyscf import gto

    import gpuloc

    comm = MPI.COMM_WORLD
    mf = gto.M(atom="Li 0 0 0; H 0 0 1.6", verbose=0).RHF().run()
    wfn = comm.bcast(gpuloc.Wavefunction(mf.mol, mf.mo_coeff, mf.mo_occ, mf.mo_energy))
    found = []
    for call, source, options in [
        (gpuloc.localize_scf, wfn, {"orbitals": [0, 999]}),
        (gpuloc.localize_scf, wfn, {"orbitals": [0, 1, 2, 3]}),
        (gpuloc.localize_scf, wfn, {"metod": "boys"}),
        (gpuloc.follow, [wfn, wfn], {"orbitals": "core"}),
        (gpuloc.follow, [wfn] * (2 + comm.rank), {}),
    ]:
        try:
            call(source, comm=comm, **(options if comm.rank else {}))
        except (gpuloc.GpulocError, TypeError) as error:
            found.append(str(error))
    return comm.gather(found)


def test_an_error_on_one_rank_is_raised_on_both():
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if launcher is None:
        pytest.skip("needs mpiexec and mpi4py, which the test extra installs")
    done = subprocess.run(
        [launcher, "-n", "2", sys.executable, "-m", "tests.driver.test_state_ranks"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    causes = ["999 is outside", "differ from", "metod", "unknown orbitals", "differ from"]
    for found in json.loads(done.stdout.splitlines()[-1]):
        assert all(cause in message for cause, message in zip(causes, found, strict=True))


if __name__ == "__main__" and (everyone := messages()):
    print(json.dumps(everyone))
