"""The wavefunctions: PBE/def2-TZVP checkpoints from the data, and smaller PBE SCFs made here."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import dft, gto, scf

import gpuloc

BASIS = "def2-svp"
# The suffix of a name that asks for def2-SVP less its polarization functions, on a coarser grid.
SMALL = ".sv"
CLUSTER = "fe2s2_sch3_4_3minus"
BROKEN_SYMMETRY = f"{CLUSTER}.broken"
# These geometries serve other benchmarks. The second is a reaction path.
NOT_SURVEYED = ("alanine_dipeptide", "iron_oxo_hat")


class Missing(Exception):
    """An item that is not cached, and that this run may not or cannot compute."""


class States:
    """Wavefunctions by name: a geometry's name, such as "ticl4", stands for its SCF.

    The data's checkpoints are named with their level, as "water.tzvp" or "zinc_finger.xtb", and so
    is an SCF at the survey's small level, as "ticl4.sv".
    """

    def __init__(self, data: Path, cache: Path, run_scf: bool) -> None:
        self.data, self.cache, self.run_scf = data, cache, run_scf
        self._loaded: dict[str, gpuloc.Wavefunction] = {}
        self._failed: set[str] = set()

    def geometries(self) -> dict[str, Path]:
        paths = sorted((self.data / "geom").rglob("*.xyz"))
        return {path.stem: path for path in paths if path.stem not in NOT_SURVEYED}

    def __getitem__(self, name: str) -> gpuloc.Wavefunction:
        if name not in self._loaded:
            self._loaded[name] = gpuloc.load(self._checkpoint(name))
        return self._loaded[name]

    def _checkpoint(self, name: str) -> Path:
        if name.endswith((".tzvp", ".xtb")):
            return (self.data / "scf" / name).with_suffix(".chk")
        small = name.endswith(SMALL)
        path = self.cache / (f"{name}.chk" if small else f"{name}.{BASIS}.chk")
        if path.exists():
            return path
        if not self.run_scf or name in self._failed:
            raise Missing(name)
        if name == BROKEN_SYMMETRY:
            mol, density = flipped(molecule(self.geometries()[CLUSTER]))
        else:
            mol, density = molecule(self.geometries()[name.removesuffix(SMALL)]), None
        mol = unpolarized(mol) if small else mol
        print(f"SCF of {name}, {mol.nao} functions", flush=True)
        mf = solve_coarsely(mol) if small else solve(mol, density)
        if not mf.converged:
            print(f"the SCF of {name} did not converge", flush=True)
            self._failed.add(name)
            raise Missing(name)
        self.cache.mkdir(parents=True, exist_ok=True)
        part = f"{path}.{os.getpid()}.part"
        scf.chkfile.dump_scf(mol, part, mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
        os.replace(part, path)
        return path


def molecule(path: Path, **options: Any) -> Any:
    """An xyz file whose comment starts with "charge=Q spin=2S", with def2's ECPs beyond Kr."""
    _, comment, *lines = path.read_text().splitlines()
    charge, spin = map(int, re.findall(r"charge=(-?\d+) spin=(\d+)", comment)[0])
    atoms = [line for line in lines if line.strip()]
    ecp = {symbol: BASIS for symbol, *_ in map(str.split, atoms) if gto.charge(symbol) > 36}
    return gto.M(
        atom="\n".join(atoms), basis=BASIS, ecp=ecp, charge=charge, spin=spin, verbose=0, **options
    )


def unpolarized(mol: Any) -> Any:
    """`mol` without each element's highest angular momentum, which is that of its polarization."""
    basis = {}
    for symbol in set(mol.elements):
        shells = gto.basis.load(BASIS, symbol)
        highest = max(shell[0] for shell in shells)
        # Iodine's d shell is in its valence, and has no higher one beside it.
        polarizes = gto.charge(symbol) <= 18 or highest == 3
        basis[symbol] = [shell for shell in shells if shell[0] < highest or not polarizes]
    return mol.copy().build(basis=basis)


class _KeptValues(dft.numint.NumInt):
    """PySCF's integration of a GGA, several times faster: the AOs' values are kept, in float32."""

    values: Any = None

    def _integrate(self, mol: Any, grids: Any, xc: str, densities: Any) -> tuple[Any, ...]:
        if self.values is None:
            values = self.eval_ao(mol, grids.coords, deriv=1)
            self.values = np.where(abs(values) > 1e-9, values, 0).astype(np.float32, order="C")
        ao = self.values
        rho = np.array([np.einsum("xgm,gm->xg", ao, ao[0] @ d) for d in np.float32(densities)])
        rho = np.float64(rho) * [[1], [2], [2], [2]]
        energy, potential = self.eval_xc_eff(xc, rho.squeeze(), deriv=1, xctype="GGA")[:2]
        weights = potential.reshape(rho.shape) * grids.weights * [[0.5], [1], [1], [1]]
        half = np.array([ao[0].T @ np.einsum("xgm,xg->gm", ao, w) for w in np.float32(weights)])
        counts = rho[:, 0] * grids.weights
        matrices = np.float64(half + half.swapaxes(1, 2)).squeeze()
        return counts.sum(1).squeeze(), counts.sum(0) @ energy, matrices

    def nr_rks(self, mol: Any, grids: Any, xc: str, density: Any, *_: Any, **__: Any) -> Any:
        return self._integrate(mol, grids, xc, [density])

    def nr_uks(self, mol: Any, grids: Any, xc: str, densities: Any, *_: Any, **__: Any) -> Any:
        return self._integrate(mol, grids, xc, densities)


def solve_coarsely(mol: Any) -> Any:
    """PBE on the coarsest grid, with a level shift; where that fails, again and more loosely."""
    mf = _mean_field(mol)
    mf.grids.level, mf.conv_check, mf.conv_tol = 0, False, 1e-4
    mf.conv_tol_grad, mf._numint = 3e-3, _KeptValues()
    mf.run(level_shift=0.2, damp=0.7, diis_start_cycle=4, max_cycle=80)
    if not mf.converged:
        start = mf.get_init_guess()
        mf.run(start, level_shift=0.5, damp=0.8, diis_start_cycle=99, max_cycle=12)
        mf.set(level_shift=0.2, damp=0, diis_start_cycle=0, max_cycle=60)
        mf.run(mf.make_rdm1(), conv_tol_grad=1e-2)
    mf.level_shift = 0
    mf.mo_energy, mf.mo_coeff = mf.canonicalize(mf.mo_coeff, mf.mo_occ)
    return mf


def _mean_field(mol: Any) -> Any:
    mol.max_memory = 5000
    mf = dft.KS(mol, xc="pbe").density_fit(auxbasis="def2-universal-jfit")
    mf.with_df.build()  # Otherwise a pure functional recomputes the integrals in each cycle.
    mf.grids.level, mf.conv_tol, mf.max_cycle, mf.diis_space, mf.chkfile = 1, 1e-7, 40, 12, None
    return mf


def _rough(mf: Any, density: np.ndarray | None) -> Any:
    """From the start, in small steps on the coarsest grid."""
    mf.grids.level, mf.conv_check = 0, False
    mf.grids.reset()
    start = mf.get_init_guess() if density is None else density
    return mf.run(start, level_shift=0.3, damp=0.7, diis_start_cycle=8, conv_tol=1e-4, max_cycle=50)


def solve(mol: Any, density: np.ndarray | None = None) -> Any:
    """PBE at loose settings, to save time: by DIIS, then with a level shift, then with damping."""
    mf = _mean_field(mol)
    # In a bare polyanion plain DIIS diverges, and leaves nothing to go on from. In an open shell
    # it often does, and in a large one the attempt costs more than the safe way.
    if mol.charge > -2 and not (mol.spin and mol.nao > 350):
        mf.kernel(density)
        if mf.converged:
            return mf
        mf.run(mf.make_rdm1(), level_shift=0.15, max_cycle=60, conv_check=False)
    if not mf.converged:
        _rough(mf, density).set(level_shift=0, damp=0, diis_start_cycle=1)
        # DIIS crawls along the rotations among nearly degenerate d orbitals.
        near = mf.newton().run(mf.mo_coeff, mf.mo_occ, conv_tol=1e-6, max_cycle=12)
        mf.grids.level = 1
        mf.grids.reset()
        mf.run(near.make_rdm1(), level_shift=0.1, conv_tol=1e-7, max_cycle=60)
        if not mf.converged:
            mf.run(mf.make_rdm1(), conv_tol=1e-5)
    if mf.converged:
        mf.level_shift = 0
        mf.mo_energy, mf.mo_coeff = mf.canonicalize(mf.mo_coeff, mf.mo_occ)
    return mf


def irons(mol: Any) -> tuple[int, int]:
    """The iron with the shorter bonds to the bridging sulfurs, and then the other."""
    iron, sulfur = (np.flatnonzero(np.array(mol.elements) == symbol) for symbol in ("Fe", "S"))
    lengths = gto.inter_distance(mol)[np.ix_(iron, sulfur)]
    bridges = np.argsort(lengths.max(axis=0))[:2]
    short, long = iron[np.argsort(lengths[:, bridges].sum(axis=1))].tolist()
    return short, long


def flipped(high_spin: Any) -> tuple[Any, np.ndarray]:
    """The paper's start: the spin density reversed on the iron with the longer bridging bonds."""
    density = np.array(_rough(_mean_field(high_spin), None).make_rdm1())
    mol = high_spin.copy()
    mol.spin = 1
    own = slice(*mol.aoslice_by_atom()[irons(mol)[1], 2:])
    density[:, own, own] = density[::-1, own, own].copy()
    return mol, density
