"""The command as a process of its own: signals, pipes and MPI ranks."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "gpuloc", "water.xyz", "--xc", "hf", "--basis", "sto-3g"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_with_one_line_and_no_output(folder, number):
    endless = [*COMMAND, "--starts", "10000000", "--json", "out.json", "-v"]
    # A shell starts a background job with SIGINT ignored, and its children inherit that.
    with subprocess.Popen(
        endless,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            next(line for line in process.stderr if "5 orbitals" in line)
            process.send_signal(number)
            last = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert last.endswith("gpuloc: interrupted\n") and "Traceback" not in last
    assert process.returncode == 128 + number and os.listdir(folder) == ["water.xyz"]


def test_files_are_written_though_the_reader_of_the_table_has_gone():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "--json", "o.json"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"") and Path("o.json").exists()


def two_ranks(*words):
    pytest.importorskip("mpi4py")
    search = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    launcher = shutil.which("mpiexec", path=search) or pytest.skip("needs mpiexec")
    return subprocess.run(
        [launcher, "-n", "2", *words], capture_output=True, text=True, timeout=300
    )


def test_two_ranks_print_once_and_agree_with_one(command):
    done = two_ranks(*COMMAND, "--mpi", "--json", "two.json")
    assert done.returncode == 0 and done.stdout.count("converged, stable") == 1
    command("water.xyz HF --json one.json")
    one, two = (json.loads(Path(f"{n}.json").read_text())["value"] for n in ("one", "two"))
    assert two == pytest.approx(one, abs=1e-9)


def test_an_error_on_the_reading_rank_ends_all_with_one_message():
    done = two_ranks(*COMMAND, "--mpi", "--spin", "1")
    assert done.returncode != 0 and done.stderr.count("impossible") == 1


def test_an_error_on_another_rank_alone_ends_all_with_its_message():
    script = """
import sys
from mpi4py import MPI
from gpuloc.cli import main, ranks, workflow
ranks.PATIENCE = 0.2
if MPI.COMM_WORLD.Get_rank() == 1:
    workflow.localize_scf = lambda *_, **__: open("absent")
sys.exit(main(sys.argv[1:]))
"""
    done = two_ranks(sys.executable, "-c", script, *COMMAND[3:], "--mpi")
    assert done.returncode != 0 and "rank 1: error: [Errno 2]" in done.stderr


def test_pyscfs_blas_gets_the_kernels_of_this_processor():
    from gpuloc.device import blas

    if not blas._has_avx2() or "OPENBLAS_CORETYPE" in os.environ:
        pytest.skip("needs a processor with AVX2, and no choice of kernels")
    script = """
import os, gpuloc, pyscf, threadpoolctl
assert "OPENBLAS_CORETYPE" not in os.environ
for pool in threadpoolctl.threadpool_info():
    if pool["internal_api"] == "openblas" and pool["filepath"].startswith(pyscf.__path__[0]):
        print(pool["architecture"])
"""
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    if not found:
        pytest.skip("this PySCF has no OpenBLAS of its own")
    assert found.split() == [b"Haswell"]
