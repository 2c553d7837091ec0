"""Draw the README's picture, and measure the share of the density that the surfaces enclose.

    python bench/pictures.py [--png docs/images/orbitals.png] [--protein WAVEFUNCTION]

The molecule is Ni(CO)₄ at PBE/def2-SVP, with Ni–C 1.82 Å and C–O 1.15 Å. Each isovalue is checked
on one of PySCF's DFT grids, which shares no code with the quadrature that chose it.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from pyscf import dft, gto

import gpuloc
from gpuloc.view.density import sample
from gpuloc.view.field import Basis


def nickel_carbonyl():
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
    ligands = [(name, r * corner) for corner in corners for name, r in (("C", 1.82), ("O", 2.97))]
    mol = gto.M(atom=[("Ni", (0, 0, 0)), *ligands], basis="def2-svp", verbose=0)
    mf = dft.RKS(mol, xc="pbe").density_fit().run()
    if not mf.converged:
        raise SystemExit("the SCF did not converge")
    return mf


def report_shares(state, shares=(0.5, 0.8, 0.92)):
    grids = dft.Grids(state.mol)
    # A core orbital's surface falls between two radial points, so very many are needed.
    grids.atom_grid, grids.prune = (1500, 302), None
    grids.build(sort_grids=False)
    orbitals, basis = gpuloc.analyze(state).orbitals, Basis(state.mol)
    clouds = [sample(basis, column) for column in state.alpha.T]
    isovalues = np.array([[cloud.isovalue(share) for cloud in clouds] for share in shares])
    found = np.zeros_like(isovalues)
    for block in np.array_split(np.arange(len(grids.weights)), 400):
        psi = state.mol.eval_gto("GTOval", grids.coords[block]) @ state.alpha
        found += grids.weights[block] @ (psi**2 * (np.abs(psi) >= isovalues[:, None]))
    kinds = np.array([orbital.kind for orbital in orbitals])
    for kind in dict.fromkeys(kinds):
        spans = (f"{row.min():.1%} to {row.max():.1%}" for row in found[:, kinds == kind])
        cells = (f"{share:.0%}: {span}" for share, span in zip(shares, spans, strict=True))
        print(f"{np.sum(kinds == kind):3d} {kind:<10}", *cells, sep="   ")


def report_costs(state):
    analysis = gpuloc.analyze(state)
    print(f"{state.mol.natm} atoms, {len(analysis.highlights())} orbitals drawn")
    with tempfile.TemporaryDirectory() as folder:
        for write in (gpuloc.write_html, gpuloc.write_png, gpuloc.write_cubes):
            path, started = Path(folder, write.__name__), time.process_time()
            size = sum(f.stat().st_size for f in write(path, state, analysis=analysis) or [path])
            print(f"{path.name:<12}{time.process_time() - started:6.1f} CPU s{size / 1e6:7.1f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--png", help="only draw the README's picture, into this file")
    parser.add_argument("--protein", help="only time the pictures of this wavefunction file")
    args = parser.parse_args()
    if args.protein:
        report_costs(gpuloc.localize_scf(gpuloc.load(args.protein)))
        return
    mf = nickel_carbonyl()
    valence = gpuloc.localize_scf(mf, orbitals="valence")
    if args.png:
        orbitals = gpuloc.analyze(valence).orbitals
        d = sorted((o for o in orbitals if o.kind == "metal d"), key=lambda o: o.spread)
        first_ligand = {o.label: o for o in orbitals if o.atoms[0] in (1, 2)}
        gpuloc.write_png(args.png, valence, orbitals=[d[0], *first_ligand.values()])
    else:
        report_shares(gpuloc.localize_scf(mf))
        report_costs(valence)


if __name__ == "__main__":
    main()
