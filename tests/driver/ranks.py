"""The program that test_communicator.py runs on two MPI ranks. Rank 0 prints the findings."""

import json

import numpy as np
from mpi4py import MPI

import gpuloc
from gpuloc.functionals import METHODS, npl
from gpuloc.operators import Dense, Screened
from tests.molecules import occupied

comm = MPI.COMM_WORLD
mol, coeff = occupied("ethene")
coeff = comm.bcast(coeff)
found, held = {}, []


def watch(form, size):
    original = form.at

    def at(self, *arguments):
        held.append(size(self))
        return original(self, *arguments)

    form.at = at


watch(Dense, lambda self: self.matrices.nbytes)
watch(Screened, lambda self: sum(int(t.far_singles.any(1).sum()) for t in self.tiles.tiles))


def compare(name, **options):
    row = []
    for ranks in (None, comm):
        held.clear()
        result = gpuloc.localize(mol, coeff, comm=ranks, device="cpu", **options)
        row.append({"value": result.value, "stable": result.stable, "bytes": max(held, default=0)})
    row[1]["error"] = abs(coeff @ result.rotation - result.mo_coeff).max()
    found[name] = row


def fail(name, orbitals=coeff, **options):
    try:
        gpuloc.localize(mol, orbitals, comm=comm, device="cpu", **options)
    except Exception as error:
        found[name] = str(error)


def slope_failing_on(rank):
    calls = []

    def slope(x):
        calls.append(x)
        if comm.rank == rank and len(calls) > 2:
            raise ValueError("the slope broke")
        return 2 * x

    return np.square, slope, lambda x: 2


for method in METHODS:
    compare(method, method=method)
compare("one fragment", fragments=[range(6)])
compare("region", around=2, radius=1.2)
fail("bad input", coeff * (1 + comm.rank))
fail("other orbitals", coeff[:, ::-1] if comm.rank else coeff)
fail("no memory", max_memory=1 if comm.rank else None)
for rank in (0, 1):
    fail(f"midway {rank}", h=slope_failing_on(rank))
npl.DENSE_WORK = 0
compare("screened")
everyone = comm.gather(found)
if everyone:
    print(json.dumps(everyone))
