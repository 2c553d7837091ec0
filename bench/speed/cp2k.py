"""A DFT protein from CP2K: PBE in DZVP-MOLOPT-SR, whose tails are those of real DFT orbitals."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

import gpuloc
from bench.speed import inputs, site

_VACUUM = 4.5  # Å on each side
_SHELLS = 32  # The integrals are taken for this many rows of shells at a time.
_INPUT = """&GLOBAL
  PROJECT protein
  RUN_TYPE ENERGY
  &TIMINGS
    THRESHOLD 0.0001
  &END
&END
&FORCE_EVAL
  &DFT
    BASIS_SET_FILE_NAME BASIS_MOLOPT
    POTENTIAL_FILE_NAME GTH_POTENTIALS
    CHARGE {charge}
    &MGRID
      CUTOFF 250
    &END
    &SCF
      SCF_GUESS RESTART
      EPS_SCF 1e-4
      MAX_SCF 25
      &OT
        MINIMIZER DIIS
        PRECONDITIONER FULL_SINGLE_INVERSE
      &END
      &OUTER_SCF
        EPS_SCF 1e-4
        MAX_SCF 8
      &END
    &END
    &XC
      &XC_FUNCTIONAL PBE
      &END
    &END
    &LOCALIZE T
      METHOD JACOBI
      MAX_ITER 2000
      &PRINT
        &TOTAL_DIPOLE
        &END
        &WANNIER_CENTERS
        &END
      &END
    &END
    &PRINT
      &MO_MOLDEN
        NDIGITS 9
        GTO_KIND SPHERICAL
      &END
    &END
  &END
  &SUBSYS
    &CELL
      ABC {sides}
    &END
    &COORD
{atoms}
    &END
{kinds}
  &END
&END
"""
_KIND = "&KIND {0}\n BASIS_SET DZVP-MOLOPT-SR-GTH\n POTENTIAL GTH-PBE\n&END"


def orbitals(xyz, size=None):
    """The checkpoint of the protein, or of its `size` atoms nearest the metal, and CP2K's times.

    The times are those of an SCF cycle and of its Jacobi localizer, in CPU seconds, on one thread.
    """
    folder = inputs.CACHE / "cp2k" / f"{Path(xyz).stem}-{size or 'whole'}"
    path, times = folder / "occupied.chk", folder / "times.json"
    if not times.exists():
        log = _run(xyz, size, folder)
        wfn = gpuloc.load(next(folder.glob("*.molden")))
        inputs.write(path, wfn.mol, wfn.mo_coeff, wfn.mo_occ)
        cycles = re.findall(r"(?m)^ +\d+ OT \w+ +\S+ +(\S+)", log)
        localizer = re.search(r"(?m)^ qs_loc_driver .* (\S+)$", log)
        found = {"scf_cycle": np.median(np.array(cycles, float)), "cp2k": float(localizer[1])}
        times.write_text(json.dumps(found))
    return path, json.loads(times.read_text())


def _run(xyz, size, folder):
    """CP2K's log, from an earlier run if that converged."""
    log = folder / "protein.out"
    if not (log.exists() and "PROGRAM ENDED" in log.read_text()):
        if not (program := shutil.which("cp2k.psmp") or shutil.which("cp2k")):
            raise SystemExit("the suite cp2k needs CP2K, which Debian packages")
        mol = site.capped_site(xyz, size=size or 10**9)
        coords = mol.atom_coords(unit="Angstrom")
        coords = (coords - coords.mean(0)) @ np.linalg.eigh(np.cov(coords.T))[1]
        coords += _VACUUM - coords.min(0)
        atoms = (
            f"{e} {x:.5f} {y:.5f} {z:.5f}"
            for e, (x, y, z) in zip(mol.elements, coords, strict=True)
        )
        folder.mkdir(parents=True, exist_ok=True)
        text = _INPUT.format(
            charge=mol.charge,
            sides=" ".join(f"{side:.2f}" for side in coords.max(0) + _VACUUM),
            atoms="\n".join(atoms),
            kinds="\n".join(map(_KIND.format, sorted(set(mol.elements)))),
        )
        (folder / "protein.inp").write_text(text)
        with log.open("w") as out:
            one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            subprocess.run([program, "-i", "protein.inp"], cwd=folder, stdout=out, env=one_thread)
    if "outer SCF loop converged" not in (text := log.read_text()):
        raise SystemExit(f"CP2K's SCF did not converge; see {log}")
    return text


def exact_gradient(mol, coeff):
    """The largest element of NPL's gradient, from PySCF's integrals."""
    n, coords, starts = coeff.shape[1], mol.atom_coords(), mol.ao_loc_nr()
    potentials = np.zeros((mol.natm, n, n))
    for first in range(0, mol.nbas, _SHELLS):
        last = min(first + _SHELLS, mol.nbas)
        rows = slice(starts[first], starts[last])
        slab = mol.intor("int1e_grids", grids=coords, shls_slice=(first, last, 0, last))
        # The slabs cover the lower triangle, so those on the diagonal count half.
        slab[:, :, rows] *= 0.5
        half = coeff[: rows.stop].T @ slab.T.reshape(rows.stop, -1)
        half = np.ascontiguousarray(half.reshape(n, -1, mol.natm).T)
        for matrix, part in zip(potentials, half, strict=True):
            matrix += coeff[rows].T @ part
    total = 0
    for charge, matrix in zip(mol.atom_charges(), potentials, strict=True):
        matrix = charge * (matrix + matrix.T)
        total = total + 4 * matrix * matrix.diagonal()
    return float(abs(total - total.T).max())
