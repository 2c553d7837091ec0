"""CPU seconds to load a file of orbitals and to write it again: python bench/files.py FILE"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import gpuloc
import gpuloc.io.assembly  # so that importing PySCF is not timed


def main(path: str) -> None:
    start = time.process_time()
    wfn = gpuloc.load(path)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{wfn.mol.natm} atoms, {wfn.mol.nao} functions: load {seconds:.1f} s, {peak:.1f} GB")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in "molden", "fchk":
            start = time.process_time()
            gpuloc.io.write(Path(folder, f"out.{suffix}"), wfn)
            print(f"write {suffix} {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    main(sys.argv[1])
