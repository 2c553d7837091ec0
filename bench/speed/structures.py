"""Two series of growing molecules, as lists of (symbol, position in Å)."""

import numpy as np
from scipy.spatial.transform import Rotation


def _place(a, b, c, length, angle, torsion):
    """The atom bonded to c, at this angle to b and this torsion about b–c from a."""
    angle, torsion = np.radians([angle, torsion])
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    across = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * across - np.cos(angle) * along)


def helix(atoms):
    """An ideal α-helix of alanines with neutral ends, of about this many atoms."""
    phi, psi = -57, -47
    n, ca = np.zeros(3), np.array([1.458, 0, 0])
    c = _place(np.array([0, 1.0, 0]), n, ca, 1.525, 111, phi)
    out = [("H", _place(c, ca, n, 1.01, 110, torsion)) for torsion in (60, 180)]
    residues = round(atoms / 10)
    for residue in range(residues):
        cb = _place(c, n, ca, 1.53, 110.5, -122)
        out += [("N", n), ("C", ca), ("H", _place(c, n, ca, 1.09, 108, 118)), ("C", cb)]
        out += [("H", _place(n, ca, cb, 1.09, 110, torsion)) for torsion in (60, 180, 300)]
        out += [("C", c), ("O", _place(n, ca, c, 1.231, 120.5, psi + 180))]
        following = _place(n, ca, c, 1.329, 116.5, psi)
        if residue == residues - 1:
            out += [("O", following), ("H", _place(ca, c, following, 0.97, 107, 180))]
        else:
            out.append(("H", _place(ca, c, following, 1.01, 119.5, 0)))
            n, ca = following, _place(ca, c, following, 1.458, 121.7, 180)
            c = _place(c, n, ca, 1.525, 111, phi)
    return out


def water(atoms):
    """A ball of water at the liquid's density, each molecule turned to suit its neighbours."""
    random = np.random.default_rng(0)
    side = np.arange(-10, 11)
    sites = 3.1 * np.stack(np.meshgrid(side, side, side), -1).reshape(-1, 3)
    sites += random.uniform(-0.15, 0.15, sites.shape)
    oxygens = sites[np.argsort(np.linalg.norm(sites, axis=1))[: round(atoms / 3)]]
    bonds = np.array([[0.757, 0, 0.587], [-0.757, 0, 0.587]])
    hydrogens = np.full((len(oxygens), 2, 3), 1e3)
    for k, oxygen in enumerate(oxygens):
        trials = oxygen + bonds @ Rotation.random(40, random_state=random).as_matrix()
        distances = np.linalg.norm(trials[:, :, None] - hydrogens.reshape(-1, 3), axis=-1)
        hydrogens[k] = trials[distances.min((1, 2)).argmax()]
    return [
        atom
        for oxygen, pair in zip(oxygens, hydrogens, strict=True)
        for atom in (("O", oxygen), ("H", pair[0]), ("H", pair[1]))
    ]


SERIES = {"helix": helix, "water": water}
