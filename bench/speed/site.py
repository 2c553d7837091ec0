"""A real DFT case: a closed-shell metal site cut from a protein, at PBE/def2-SVP."""

import time
from pathlib import Path

import numpy as np
from pyscf import df, dft, gto
from pyscf.data.radii import COVALENT
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components

from bench.speed import inputs

ATOMS = 130
_C_H = 2.06  # bohr
# Two shells whose product is below exp(−_DECAY) are left out of the Coulomb matrix.
_DECAY = 22


def capped_site(xyz, metal="Zn", metal_charge=2, size=ATOMS):
    """The molecule of at least `size` atoms nearest to `metal`, cut at C–C single bonds."""
    whole = gto.M(atom=str(xyz), basis="sto-3g", spin=None, verbose=0)
    symbols, coords = np.array(whole.elements), whole.atom_coords()
    radii, distances = COVALENT[whole.atom_charges()], gto.inter_distance(whole)
    bonded = (distances < 1.2 * (radii + radii[:, None])) & (distances > 0)
    centre = np.flatnonzero(symbols == metal)[0]
    bonded[centre] = bonded[:, centre] = False
    degrees, carbon = bonded.sum(1), symbols == "C"
    single = bonded & np.outer(carbon & (degrees == 4), carbon)
    single |= single.T
    count, piece = connected_components(bonded & ~single)
    kept = np.zeros(len(symbols), bool)
    for number in np.argsort([distances[centre, piece == k].min() for k in range(count)]):
        kept |= piece == number
        # A piece with two cut bonds is taken too, since their caps would collide.
        while (bridges := ~kept & ((single & kept).sum(1) > 1)).any():
            kept |= np.isin(piece, piece[bridges])
        cuts = np.argwhere(single & np.outer(kept, ~kept))
        if kept.sum() + len(cuts) >= size:
            break
    atoms = list(zip(symbols[kept].tolist(), coords[kept], strict=True))
    atoms += [("H", coords[a] + (coords[b] - coords[a]) * _C_H / distances[a, b]) for a, b in cuts]
    oxygens = bonded @ ((symbols == "O") & (degrees == 1)).astype(int)
    nitrogens = bonded @ (symbols == "N").astype(int)
    cations = ((symbols == "N") & (degrees == 4)) | (carbon & (nitrogens == 3))
    anions = ((symbols == "S") & (degrees == 1)) | (carbon & (oxygens == 2))
    charge = metal_charge + int(cations[kept].sum() - anions[kept].sum())
    return gto.M(atom=atoms, unit="Bohr", basis="def2-svp", charge=charge, verbose=0)


def _coulomb(mol):
    """Density → its fitted Coulomb matrix, from the significant integrals held in memory.

    PySCF would either compute them twice in every cycle or hold all of them, in 26 GB.
    """
    auxmol, starts = df.make_auxmol(mol, "weigend"), mol.ao_loc_nr()
    metric, blocks = cho_factor(auxmol.intor("int2c2e")), []
    distances, atoms = gto.inter_distance(mol), mol._bas[:, gto.ATOM_OF]
    loosest = np.array([mol.bas_exp(shell).min() for shell in range(mol.nbas)])
    both = mol + auxmol
    options = gto.moleintor.make_cintopt(both._atm, both._bas, both._env, "int3c2e_sph")
    for shell, (atom, a) in enumerate(zip(atoms, loosest, strict=True)):
        decay = (a * loosest / (a + loosest) * distances[atom, atoms] ** 2)[: shell + 1]
        edges = np.flatnonzero(np.diff(decay < _DECAY, prepend=False, append=False)).reshape(-1, 2)
        places, values = [], []
        for first, last in edges.tolist():
            part = (shell, shell + 1, first, last, mol.nbas, both.nbas)
            block = gto.getints(
                "int3c2e_sph", both._atm, both._bas, both._env, part, cintopt=options
            )
            rows, columns = np.ogrid[
                starts[shell] : starts[shell + 1], starts[first] : starts[last]
            ]
            places.append((rows * mol.nao + columns)[rows >= columns])
            values.append(block[rows >= columns])
        values = np.concatenate(values)
        blocks.append((np.concatenate(places), (values * (abs(values) > 1e-14)).astype(np.float32)))

    def coulomb(density):
        doubled = (2 * density - np.diag(density.diagonal())).ravel()
        fitted = cho_solve(metric, sum(doubled[places] @ values for places, values in blocks))
        lower = np.zeros(density.size)
        for places, values in blocks:
            lower[places] = values @ fitted
        lower = lower.reshape(density.shape)
        return lower + np.tril(lower, -1).T

    return coulomb


def orbitals(xyz):
    """The checkpoint of the site's occupied orbitals, and the CPU seconds of one SCF cycle."""
    target = inputs.CACHE / "dft" / f"{Path(xyz).stem}.chk"
    timing = target.with_suffix(".seconds")
    if not (target.exists() and timing.exists()):
        mol = capped_site(xyz)
        print(f"running PBE/def2-SVP on {mol.natm} atoms, charge {mol.charge}", flush=True)
        coulomb, times = _coulomb(mol), []
        mf = dft.RKS(mol, xc="pbe").set(conv_tol=1e-5, level_shift=0.15, conv_check=False)
        mf.grids.level, mf.max_memory = 1, 16_000
        mf.get_j = lambda mol, density, *_, **__: coulomb(np.asarray(density))

        def after_cycle(step):
            times.append(time.process_time())
            print(f"cycle {len(times)}: {step['e_tot']:.6f}", flush=True)

        mf.callback = after_cycle
        if not mf.run().converged:
            raise SystemExit("the site's SCF did not converge")
        occupied = mf.mo_occ > 0
        inputs.write(target, mol, mf.mo_coeff[:, occupied], mf.mo_occ[occupied])
        timing.write_text(str(np.median(np.diff(times))))
    return target, float(timing.read_text())
