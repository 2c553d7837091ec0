"""Making and caching the orbitals that are timed, as PySCF checkpoints of occupied orbitals."""

import os
import re
import resource
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
from pyscf import gto, lib, scf

import gpuloc
from bench.speed.structures import SERIES

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "gpuloc-bench"


def read(path, spin=0):
    """(mol, one spin's occupied orbitals) of a checkpoint."""
    mol, data = lib.chkfile.load_mol(str(path)), lib.chkfile.load(str(path), "scf")
    mol.verbose = 0
    return mol, np.ascontiguousarray(data["mo_coeff"][:, data["mo_occ"] > 0.5 + spin])


def write(path, mol, coeff, occ):
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    scf.chkfile.dump_scf(mol, str(partial), 0.0, np.zeros(len(occ)), coeff, occ)
    partial.replace(path)


def protein(xyz, accuracy=1):
    """GFN2-xTB orbitals in implicit water. The comment line may give `charge=Q spin=2S`."""
    xyz = Path(xyz).resolve()
    folder = CACHE / "xtb" / xyz.stem
    target, source = folder / "occupied.chk", folder / "input.xyz"
    if source.exists() and source.read_bytes() != xyz.read_bytes():
        shutil.rmtree(folder)
    if target.exists():
        return target
    folder.mkdir(parents=True, exist_ok=True)
    source.write_bytes(xyz.read_bytes())
    if not (folder / "molden.input").exists():
        _run_xtb(source, accuracy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpuloc.GpulocWarning)
        wavefunction = gpuloc.load(folder / "molden.input")
    keep = wavefunction.mo_occ > 0.5
    write(target, wavefunction.mol, wavefunction.mo_coeff[:, keep], wavefunction.mo_occ[keep])
    (folder / "molden.input").unlink()
    return target


def charge_and_spin(xyz):
    comment = Path(xyz).read_text().splitlines()[1]
    found = (re.search(rf"{key}=(-?\d+)", comment) for key in ("charge", "spin"))
    return [int(match[1]) if match else 0 for match in found]


def _run_xtb(xyz, accuracy):
    if shutil.which("xtb") is None:
        raise SystemExit("the benchmark needs the xtb program (apt-get install xtb)")
    charge, spin = charge_and_spin(xyz)
    print(f"running xtb on {xyz.parent.name}", flush=True)
    options = f"--chrg {charge} --uhf {spin} --alpb water --acc {accuracy} --molden".split()
    most = resource.getrlimit(resource.RLIMIT_STACK)[1]
    with (xyz.parent / "log").open("w") as log:
        done = subprocess.run(
            ["xtb", xyz.name, *options],
            cwd=xyz.parent,
            stdout=log,
            stderr=log,
            env={**os.environ, "OMP_STACKSIZE": "4G"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (most, most)),
        )
    if done.returncode:
        (xyz.parent / "molden.input").unlink(missing_ok=True)
        raise SystemExit(f"xtb failed; see {log.name}")


def series(name, size):
    """A member of a growth series. Its SCF is converged loosely, which the timing doesn't feel."""
    atoms = SERIES[name](size)
    xyz = CACHE / "structures" / f"{name}_{size}.xyz"
    xyz.parent.mkdir(parents=True, exist_ok=True)
    lines = [f"{symbol} {x:.5f} {y:.5f} {z:.5f}" for symbol, (x, y, z) in atoms]
    xyz.write_text("\n".join([str(len(atoms)), "charge=0 spin=0", *lines, ""]))
    return protein(xyz, accuracy=1000)


def all_electron(checkpoint):
    """Valence orbitals projected into def2-SVP, with free atoms' cores added, orthonormalized.

    This stands in for all-electron DFT, which is too slow to run on a protein with two cores.
    """
    checkpoint = Path(checkpoint)
    target = checkpoint.with_name("def2-svp.chk")
    if target.exists():
        return target
    small, valence = read(checkpoint)
    atoms = [(small.atom_pure_symbol(a), small.atom_coord(a)) for a in range(small.natm)]
    options = {
        "atom": atoms,
        "unit": "Bohr",
        "charge": small.charge,
        "spin": small.spin,
        "verbose": 0,
    }
    large, minimal = gto.M(basis="def2-svp", **options), gto.M(basis="minao", **options)
    pairs = (large.atom_charges() - small.atom_charges()) // 2
    labels = minimal.ao_labels(fmt=False)
    cores = []
    for atom, (_, _, first, last) in enumerate(minimal.aoslice_by_atom()):
        inner = sorted(range(first, last), key=lambda k: (labels[k][2][0], k))
        cores += inner[: pairs[atom]]
    cross = gto.intor_cross("int1e_ovlp_cart" if small.cart else "int1e_ovlp_sph", large, small)
    cross = cross @ valence
    if small.cart:
        cross = large.cart2sph_coeff().T @ cross
    overlap = large.intor("int1e_ovlp")
    targets = np.hstack([gto.intor_cross("int1e_ovlp", large, minimal)[:, cores], cross])
    projected = np.linalg.solve(overlap, targets)
    # Cholesky keeps the cores, which come first, as they are, and the open shells apart.
    factor = np.linalg.cholesky(projected.T @ targets)
    coeff = np.linalg.solve(factor, projected.T).T
    occ = lib.chkfile.load(str(checkpoint), "scf/mo_occ")
    write(target, large, coeff, np.append(np.full(len(cores), 2.0), occ[occ > 0.5]))
    return target


def virtuals(checkpoint):
    """Delocalized orbitals that span the rest of the basis, stored as if they were occupied."""
    target = Path(checkpoint).with_name("virtuals.chk")
    if not target.exists():
        mol, occupied = read(checkpoint)
        factor = np.linalg.cholesky(mol.intor("int1e_ovlp"))
        rest = np.linalg.qr(factor.T @ occupied, mode="complete")[0][:, occupied.shape[1] :]
        rest = np.linalg.solve(factor.T, rest)
        # The kinetic energy stands in for the Fock operator.
        rest = rest @ np.linalg.eigh(rest.T @ mol.intor("int1e_kin") @ rest)[1]
        write(target, mol, rest, np.full(rest.shape[1], 2.0))
    return target


def dipeptide_virtuals(data):
    """Alanine dipeptide's, from density-fitted HF in cc-pVDZ, stored as if occupied."""
    path = CACHE / "dipeptide-virtuals.chk"
    if not path.exists():
        mol = gto.M(atom=str(data / "geom" / "alanine_dipeptide.xyz"), basis="cc-pvdz", verbose=0)
        mf = mol.RHF().density_fit().run()
        virtual = mf.mo_coeff[:, mf.mo_occ == 0]
        write(path, mol, virtual, np.full(virtual.shape[1], 2.0))
    return path
