"""Small entries of our own: residues from the component dictionary, set around a metal."""

import numpy as np
from biotite.structure import concatenate, info
from biotite.structure.io import pdb, pdbx
from scipy.spatial.transform import Rotation

TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
OCTAHEDRON = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]])
CYS, HIS, HIS_D, ASP = ("CYS", "SG", 2.3), ("HIS", "NE2", 2), ("HIS", "ND1", 2), ("ASP", "OD2", 2)
WATER, MET = ("HOH", "O", 2.1), ("MET", "SD", 2.3)


def residue(name):
    atoms = info.residue(name)
    atoms.charge[:] = 0
    atoms.hetero[:] = "PEPTIDE" not in info.link_type(name).upper()
    return atoms[atoms.element != "H"]


def ligand(name, donor, length, direction, others, metal=(0, 0, 0)):
    """A residue whose donor points at the metal, turned to be as far as it can from `others`."""
    atoms = residue(name)
    index = atoms.atom_name.tolist().index(donor)
    arms = atoms.coord - atoms.coord[index]
    behind = arms[atoms.bonds.get_bonds(index)[0]].sum(axis=0) if len(atoms) > 1 else direction
    arms = Rotation.align_vectors([direction], [behind])[0].apply(arms)
    if not atoms.hetero[0] and donor in ("SG", "OG", "OH", "NZ"):  # The bond to the metal is bent.
        across = np.cross(direction, [0.3, 0.5, 0.8])
        arms = Rotation.from_rotvec(0.7 * across / np.linalg.norm(across)).apply(arms)
    shapes = [arms]
    if name in ("HIS", "CYS"):  # The backbone is turned too.
        beta, gamma = (arms[np.isin(atoms.atom_name, pair)][0] for pair in (["CB"], ["CG", "SG"]))
        axis = (gamma - beta) / np.linalg.norm(gamma - beta)
        backbone = np.isin(atoms.atom_name, ["N", "CA", "C", "O", "OXT"])[:, None]
        turns = Rotation.from_rotvec(np.outer(range(6), axis))
        shapes = [np.where(backbone, beta + turn.apply(arms - beta), arms) for turn in turns]
    turns = Rotation.from_rotvec(np.outer(np.arange(12) * np.pi / 6, direction)).as_matrix()
    trials = [metal + length * direction + shape @ turn for turn in turns for shape in shapes]
    near = np.vstack([other.coord for other in others] + [2.1 * TETRAHEDRON] * (name == "HIS"))
    atoms.coord = min(
        trials, key=lambda at: (np.linalg.norm(at[:, None] - near, axis=2) ** -8).sum()
    )
    return atoms


def joined(residues):
    """Residues 1, 2, …, each in a chain of its own, so that none lacks a neighbour."""
    for number, atoms in enumerate(residues, 1):
        atoms.res_id[:], atoms.chain_id[:], atoms.bonds = number, chr(64 + number), None
    return concatenate(residues)


def complex_of(metal, ligands, directions=None):
    parts = [residue(metal)]
    parts[0].coord[:] = 0
    if directions is None:
        directions = TETRAHEDRON if len(ligands) < 5 else OCTAHEDRON
    for (name, donor, length), direction in zip(ligands, directions, strict=False):
        parts.append(ligand(name, donor, length, direction, parts))
    return joined(parts)


def heme(axial, name="HEM"):
    ring = residue(name)
    nitrogens = ring.coord[ring.element == "N"]
    ring.coord -= nitrogens.mean(axis=0)
    ring.coord[ring.element == "FE"] = 0
    normal = np.linalg.svd(nitrogens - nitrogens.mean(axis=0))[2][2].astype(float)
    parts = [ring]
    for (name, donor, length), sign in zip(axial, (1, -1), strict=False):
        parts.append(ligand(name, donor, length, sign * normal, parts))
    return joined(parts)


def cubane():
    cluster = residue("SF4")
    cluster.coord = np.vstack([1.68 * TETRAHEDRON, -2.2 * TETRAHEDRON])
    parts = [cluster]
    for direction in TETRAHEDRON:
        parts.append(ligand(*CYS, direction, parts, 1.68 * direction))
    return joined(parts)


def write(path, atoms, space_group=None):
    if path.suffix == ".cif":
        file = pdbx.CIFFile()
        pdbx.set_structure(file, atoms)
        if space_group:
            file.block["symmetry"] = pdbx.CIFCategory({"space_group_name_H-M": space_group})
    else:
        file = pdb.PDBFile()
        file.set_structure(atoms)
        if space_group:
            file.lines[0] = f"{file.lines[0][:55]}{space_group:<11}   1"
    file.write(path)
    return path
