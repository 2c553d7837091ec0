"""python -m bench.validation.oxidation: the oxidation states of the complexes in complexes.py.

Each is computed with PBE in def2-SVP (but for `OTHER_BASES`), on a coarse grid, and cached.
"""

import sys
import warnings

from pyscf import gto
from pyscf.scf import chkfile

import gpuloc
from bench.speed.inputs import CACHE
from bench.validation.complexes import COMPLEXES

OTHER_BASES = {"U": "lanl2dz", "Ce": "stuttgart_rsc", "Gd": "stuttgart_rsc"}


def solved(name):
    """The path of the complex's converged SCF."""
    path, entry = CACHE / "oxidation" / f"{name}.chk", COMPLEXES[name]
    if path.exists():
        return path
    basis = {e: OTHER_BASES.get(e, "def2-svp") for e, _ in entry.atoms}
    ecp = {e: basis[e] for e in basis if gto.charge(e) > 36}
    mol = gto.M(
        atom=entry.atoms, basis=basis, ecp=ecp, charge=entry.charge, spin=entry.spin, verbose=0
    )
    mf = mol.KS(xc="pbe").density_fit()
    mf.grids.atom_grid = (50, 110)
    mf.run(conv_tol=1e-6, level_shift=0.15, max_cycle=60, conv_check=False)
    # A level shift can hold the hole in a wrong orbital, so the orbitals are filled anew.
    mf.level_shift = 0
    energy, coeff = mf.eig(mf.get_fock(), mf.get_ovlp())
    mf = mf.newton().run(coeff, mf.get_occ(energy, coeff), max_cycle=30)
    if not mf.converged:
        raise SystemExit(f"the SCF of {name} did not converge")
    path.parent.mkdir(parents=True, exist_ok=True)
    chkfile.dump_scf(mol, str(path), mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    return path


def main(names):
    agree = named = 0
    for name in names:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gpuloc.GpulocWarning)
            metal = gpuloc.analyze(gpuloc.localize_scf(gpuloc.load(solved(name)))).metals[0]
        expected = COMPLEXES[name].state
        agree += metal.oxidation_state == expected
        if metal.oxidation_state != expected:
            named += (f"{expected:+}" if expected else " 0") in (metal.warning or "")
            print(
                f"{name}: {metal.oxidation_state:+g}, not {expected:+}; {metal.warning}", flush=True
            )
        for warning in (w for w in caught if issubclass(w.category, gpuloc.GpulocWarning)):
            print(f"{name}: {warning.message}", flush=True)
    print(f"{agree} of {len(names)} agree, and {named} more name the expected state in a warning.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(COMPLEXES))
