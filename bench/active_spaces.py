"""Compare CASSCF from `gpuloc.active_space` with CASSCF from PySCF's AVAS, on five complexes.

    python bench/active_spaces.py [--basis lanl2dz] [--only NAME ...]

Both start from the same RHF or ROHF, with the metal's d shell as the target and their default
thresholds. Where AVAS then takes another number of orbitals, the energies can't be compared, so
it is run a second time with the threshold that gives a space of our size, if one does.
"""

import argparse
import time

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.mcscf import avas

import gpuloc

OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
SQUARE = OCTAHEDRON[[0, 1, 3, 4]]
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)

# The metal's shell, the ligand's atoms at their distances in Å, their directions, charge and 2S.
COMPLEXES = {
    "FeCl4-": ("Fe 3d", {"Cl": 2.20}, TETRAHEDRON, -1, 5),
    "CrF6 3-": ("Cr 3d", {"F": 1.93}, OCTAHEDRON, -3, 3),
    "RhCl6 3-": ("Rh 4d", {"Cl": 2.35}, OCTAHEDRON, -3, 0),
    "PdCl4 2-": ("Pd 4d", {"Cl": 2.31}, SQUARE, -2, 0),
    "Ni(CO)4": ("Ni 3d", {"C": 1.82, "O": 2.97}, TETRAHEDRON, 0, 0),
}


def mean_field(name, basis):
    shell, ligand, directions, charge, spin = COMPLEXES[name]
    metal = shell.split()[0]
    atoms = [(metal, (0, 0, 0))] + [(s, r * u) for u in directions for s, r in ligand.items()]
    symbols = (metal, *ligand)
    ecp = {s: basis for s in symbols if gto.basis.load_ecp(basis, s)}
    mol = gto.M(atom=atoms, basis=basis, ecp=ecp, charge=charge, spin=spin, verbose=0)
    mf = scf.RHF(mol).run()
    if not mf.converged:
        mf = mf.newton().run(mf.mo_coeff, mf.mo_occ).undo_soscf()
    if not mf.converged:
        raise SystemExit(f"the SCF of {name} did not converge")
    return mf


def row(name, start, mf, space):
    ncas, nelecas, mo_coeff = space
    macro, started = set(), time.process_time()
    mc = mcscf.CASSCF(mf, ncas, nelecas)
    mc.callback = lambda local: macro.add(local["imacro"])
    mc.kernel(mo_coeff)
    print(
        f"| {name} | {start} | ({nelecas}, {ncas}) | {1000 * (mc.e_tot - mf.e_tot):.2f} | "
        f"{len(macro)}{'' if mc.converged else ', not converged'} | "
        f"{time.process_time() - started:.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--basis", default="lanl2dz")
    parser.add_argument("--only", nargs="+", choices=COMPLEXES, default=COMPLEXES)
    args = parser.parse_args()
    print("| complex | start | space | CASSCF − SCF, mEh | macro iterations | CPU s |")
    print("|---|---|---|---|---|---|")
    for name in args.only:
        mf, shell = mean_field(name, args.basis), COMPLEXES[name][0]
        ours = gpuloc.active_space(mf)
        row(name, "gpuloc", mf, ours)
        # The option 3 keeps the open shells of an ROHF state active.
        theirs = avas.avas(mf, shell, openshell_option=3)
        row(name, "AVAS", mf, theirs)
        for threshold in (0.1, 0.05, 0.02, 0.01) if theirs[:2] != ours[:2] else ():
            theirs = avas.avas(mf, shell, threshold=threshold, openshell_option=3)
            if theirs[:2] == ours[:2]:
                row(name, f"AVAS at {threshold}", mf, theirs)
                break


if __name__ == "__main__":
    main()
