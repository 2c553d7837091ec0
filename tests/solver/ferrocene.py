"""Ferrocene, whose rings turn almost freely, with orbitals that are alike on every machine."""

import numpy as np

from bench.validation import states


def ferrocene(shared, distortion):
    """The molecule with its atoms moved by about `distortion` bohr, and its occupied orbitals.

    The SCF takes a fixed number of damped cycles. DIIS would magnify rounding errors until they,
    and not the distortion, decided which of the rings' orientations is the highest maximum.
    """
    (path,) = shared.rglob("ferrocene.xyz")
    mol = states.unpolarized(states.molecule(path))
    moves = distortion * np.random.RandomState(0).normal(size=(mol.natm, 3))
    mf = states._mean_field(mol.set_geom_(mol.atom_coords() + moves, unit="Bohr"))
    mf.grids.level, mf._numint = 0, states._KeptValues()
    mf.run(level_shift=0.4, damp=0.7, diis_start_cycle=99, max_cycle=50, conv_check=False)
    return mol, mf.mo_coeff[:, mf.mo_occ > 0]
