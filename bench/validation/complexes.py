"""Small complexes with idealized geometries, and the oxidation states that they should get.

The expected states are model-labelled, by IUPAC's ionic approximation and the usual assignments of
ligand radicals. Lengths are in Å.
"""

from typing import NamedTuple

import numpy as np


class Complex(NamedTuple):
    atoms: list
    state: float
    charge: int = 0
    spin: int = 0


def ring(count, polar, turn=0.0):
    """Unit vectors at `polar` degrees from z."""
    phi, theta = np.radians(turn + 360 * np.arange(count) / count), np.radians(polar)
    return [
        np.array([np.sin(theta) * np.cos(p), np.sin(theta) * np.sin(p), np.cos(theta)]) for p in phi
    ]


UP, DOWN = ring(1, 0), ring(1, 180)
LINEAR, TRIGONAL, SQUARE = UP + DOWN, ring(3, 90), ring(4, 90)
TETRAHEDRAL, OCTAHEDRAL = UP + ring(3, 109.47), LINEAR + SQUARE


def _on(element, length, directions):
    return [(element, length * direction) for direction in directions]


# Each ligand's donor is at the origin, and the metal lies toward −z.
_GROUPS = {
    "CO": [("C", 0), *_on("O", 1.15, UP)],
    "CN": [("C", 0), *_on("N", 1.17, UP)],
    "NO": [("N", 0), *_on("O", 1.15, UP)],
    "N2": [("N", 0), *_on("N", 1.12, UP)],
    "CH": [("C", 0), *_on("H", 1.09, UP)],
    "NH": [("N", 0), *_on("H", 1.02, UP)],
    "CH2": [("C", 0), *_on("H", 1.10, ring(2, 57))],
    "CF2": [("C", 0), *_on("F", 1.33, ring(2, 53))],
    "OH2": [("O", 0), *_on("H", 0.97, ring(2, 53))],
    "CH3": [("C", 0), *_on("H", 1.10, ring(3, 70))],
    "NH3": [("N", 0), *_on("H", 1.02, ring(3, 68))],
    "PH3": [("P", 0), *_on("H", 1.43, ring(3, 60))],
    "SH": [("S", 0), *_on("H", 1.35, ring(1, 80))],
    "C2H4": [
        *_on("C", 0.71, ring(2, 90)),
        *(("H", np.array([x, y, 0.2])) for x in (1.25, -1.25) for y in (0.92, -0.92)),
    ],
    "O2": _on("O", 0.73, ring(2, 90)),
    "Cp": [*_on("C", 1.22, ring(5, 90)), *_on("H", 2.30, ring(5, 90))],
}


def bound(ligand, length, directions):
    """A ligand, or an atom, at `length` from the origin in each direction."""
    atoms = []
    for z in directions:
        x = np.cross(z, (0, 0, 1)) if abs(z[2]) < 0.99 else np.array([1.0, 0, 0])
        x = x / np.linalg.norm(x)
        axes = np.array([x, np.cross(z, x), z])
        for element, place in _GROUPS.get(ligand, [(ligand, 0)]):
            atoms.append((element, length * z + (place * np.ones(3)) @ axes))
    return atoms


def one(metal, *shells):
    return [(metal, np.zeros(3)), *(atom for shell in shells for atom in bound(*shell))]


def two(half, distance, turn=0.0):
    """Two copies of `half`, whose ligands point up, back to back."""
    c, s = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    flip = np.array([[c, s, 0], [s, -c, 0], [0, 0, -1]])
    upper = [(element, place + np.array([0, 0, distance / 2])) for element, place in half]
    return upper + [(element, place @ flip) for element, place in upper]


def chelates(metal, donor, place, carbon, hydrogen, sides=(1, -1)):
    """Flat X–CH=CH–X rings: dithiolenes, or the core of a quinone."""
    quarter = [(donor, place), ("C", carbon), ("H", hydrogen)]
    rings = [
        (e, np.array([a * x, b * y, 0])) for a in sides for b in (1, -1) for e, (x, y) in quarter
    ]
    return [(metal, np.zeros(3)), *rings]


def _dithiolenes(metal, x=1.49):
    return chelates(metal, "S", (x, 1.53), (x + 1.49, 0.69), (x + 2.43, 1.25))


def _quinone(metal, sides=(1,)):
    return chelates(metal, "O", (1.45, 1.36), (2.58, 0.71), (3.54, 1.25), sides)


_BACK = [np.array([-0.57, 0, s * 0.82]) for s in (1, -1)]

COMPLEXES = {
    # Halides, oxides and classical complexes
    "ScF3": Complex(one("Sc", ("F", 1.85, TRIGONAL)), 3),
    "TiCl4": Complex(one("Ti", ("Cl", 2.18, TETRAHEDRAL)), 4),
    "VOF3": Complex(one("V", ("O", 1.57, UP), ("F", 1.73, ring(3, 108))), 5),
    "[VOCl4]2-": Complex(one("V", ("O", 1.58, UP), ("Cl", 2.34, ring(4, 104))), 4, -2, 1),
    "[CrF6]3-": Complex(one("Cr", ("F", 1.93, OCTAHEDRAL)), 3, -3, 3),
    "[MnO4]-": Complex(one("Mn", ("O", 1.61, TETRAHEDRAL)), 7, -1),
    "[FeO4]2-": Complex(one("Fe", ("O", 1.65, TETRAHEDRAL)), 6, -2, 2),
    "[FeCl4]-": Complex(one("Fe", ("Cl", 2.20, TETRAHEDRAL)), 3, -1, 5),
    "[Co(NH3)6]3+": Complex(one("Co", ("NH3", 1.97, OCTAHEDRAL)), 3, 3),
    "[NiF6]2-": Complex(one("Ni", ("F", 1.78, OCTAHEDRAL)), 4, -2),
    "[Ni(CN)4]2-": Complex(one("Ni", ("CN", 1.86, SQUARE)), 2, -2),
    "[CuCl4]2-": Complex(one("Cu", ("Cl", 2.27, SQUARE)), 2, -2, 1),
    "[Cu(SH)2]-": Complex(one("Cu", ("SH", 2.15, LINEAR)), 1, -1),
    "[MoS4]2-": Complex(one("Mo", ("S", 2.18, TETRAHEDRAL)), 6, -2),
    "RuO4": Complex(one("Ru", ("O", 1.70, TETRAHEDRAL)), 8),
    "[PdCl4]2-": Complex(one("Pd", ("Cl", 2.31, SQUARE)), 2, -2),
    "[AgF4]-": Complex(one("Ag", ("F", 1.91, SQUARE)), 3, -1),
    "[AuCl4]-": Complex(one("Au", ("Cl", 2.28, SQUARE)), 3, -1),
    "[Au(CN)2]-": Complex(one("Au", ("CN", 1.99, LINEAR)), 1, -1),
    "[Ti(O2)F4]2-": Complex(one("Ti", ("O2", 1.70, UP), ("F", 1.88, ring(4, 105, 45))), 4, -2),
    # Hydrides and alkyls
    "TiH4": Complex(one("Ti", ("H", 1.70, TETRAHEDRAL)), 4),
    "[FeH6]4-": Complex(one("Fe", ("H", 1.56, OCTAHEDRAL)), 2, -4),
    "[ReH9]2-": Complex(
        one("Re", ("H", 1.68, ring(3, 90, 60) + ring(3, 45) + ring(3, 135))), 7, -2
    ),
    "[PtH6]2-": Complex(one("Pt", ("H", 1.64, OCTAHEDRAL)), 4, -2),
    "[PdH4]2-": Complex(one("Pd", ("H", 1.62, SQUARE)), 2, -2),
    "OsH4": Complex(one("Os", ("H", 1.58, TETRAHEDRAL)), 4),
    "HCo(CO)4": Complex(one("Co", ("H", 1.49, UP), ("CO", 1.79, DOWN + ring(3, 81))), 1),
    "HMn(CO)5": Complex(one("Mn", ("H", 1.57, UP), ("CO", 1.84, DOWN + ring(4, 83))), 1),
    "[Cu(CH3)2]-": Complex(one("Cu", ("CH3", 1.94, LINEAR)), 1, -1),
    "[Au(CH3)4]-": Complex(one("Au", ("CH3", 2.11, SQUARE)), 3, -1),
    "CH3ReO3": Complex(one("Re", ("CH3", 2.06, UP), ("O", 1.71, ring(3, 106))), 7),
    # π acceptors
    "[Ti(CO)6]2-": Complex(one("Ti", ("CO", 2.04, OCTAHEDRAL)), -2, -2),
    "Cr(CO)6": Complex(one("Cr", ("CO", 1.91, OCTAHEDRAL)), 0),
    "[Fe(CO)4]2-": Complex(one("Fe", ("CO", 1.75, TETRAHEDRAL)), -2, -2),
    "Ni(CO)4": Complex(one("Ni", ("CO", 1.82, TETRAHEDRAL)), 0),
    "Ni(N2)4": Complex(one("Ni", ("N2", 1.83, TETRAHEDRAL)), 0),
    "Ni(PH3)4": Complex(one("Ni", ("PH3", 2.14, TETRAHEDRAL)), 0),
    "Pt(PH3)2": Complex(one("Pt", ("PH3", 2.24, LINEAR)), 0),
    "[PtCl3(C2H4)]-": Complex(
        one("Pt", ("C2H4", 2.02, UP), ("Cl", 2.32, DOWN + ring(2, 90, 90))), 2, -1
    ),
    "FeCp2": Complex(one("Fe", ("Cp", 1.65, LINEAR)), 2),
    # Nitrides, imides, carbenes and carbynes
    "[MnNCl4]2-": Complex(one("Mn", ("N", 1.51, UP), ("Cl", 2.35, ring(4, 101))), 5, -2),
    "MoNCl3": Complex(one("Mo", ("N", 1.64, UP), ("Cl", 2.27, ring(3, 103))), 6),
    "[RuNCl4]-": Complex(one("Ru", ("N", 1.58, UP), ("Cl", 2.32, ring(4, 104))), 6, -1),
    "[OsO3N]-": Complex(one("Os", ("N", 1.68, UP), ("O", 1.75, ring(3, 109))), 8, -1),
    "V(NH)Cl3": Complex(one("V", ("NH", 1.61, UP), ("Cl", 2.15, ring(3, 106))), 5),
    "Ta(CH2)Cl3": Complex(one("Ta", ("CH2", 1.92, UP), ("Cl", 2.28, ring(3, 102))), 5),
    "W(CH2)F4": Complex(one("W", ("CH2", 1.88, UP), ("F", 1.86, ring(4, 102))), 6),
    "W(CH)Cl3": Complex(one("W", ("CH", 1.75, UP), ("Cl", 2.26, ring(3, 102))), 6),
    "Ni(CF2)(CO)3": Complex(one("Ni", ("CF2", 1.83, UP), ("CO", 1.81, ring(3, 109))), 0),
    # Nitrosyls
    "Co(NO)(CO)3": Complex(one("Co", ("NO", 1.66, UP), ("CO", 1.81, ring(3, 114))), -1),
    "[Fe(CN)5NO]2-": Complex(one("Fe", ("NO", 1.65, UP), ("CN", 1.93, DOWN + ring(4, 95))), 2, -2),
    "[RuCl5NO]2-": Complex(one("Ru", ("NO", 1.74, UP), ("Cl", 2.38, DOWN + ring(4, 91))), 2, -2),
    # Dithiolenes and quinones
    "Ni(S2C2H2)2": Complex(_dithiolenes("Ni"), 2),
    "[Ni(S2C2H2)2]-": Complex(_dithiolenes("Ni", 1.51), 2, -1, 1),
    "[Ni(S2C2H2)2]2-": Complex(_dithiolenes("Ni", 1.55), 2, -2),
    "Pt(S2C2H2)2": Complex(_dithiolenes("Pt", 1.66), 2),
    "[Au(S2C2H2)2]-": Complex(_dithiolenes("Au", 1.72), 3, -1),
    "[Zn(O2C2H2)F2]-": Complex(_quinone("Zn") + bound("F", 1.85, _BACK), 2, -1, 1),
    "Ti(O2C2H2)F2": Complex(_quinone("Ti") + bound("F", 1.77, _BACK), 4),
    "Ni(O2C2H2)2": Complex(chelates("Ni", "O", (1.34, 1.27), (2.52, 0.71), (3.45, 1.30)), 2),
    # Metal–metal bonds
    "[Re2Cl8]2-": Complex(two(one("Re", ("Cl", 2.33, ring(4, 76))), 2.22), 3, -2),
    "W2F6": Complex(two(one("W", ("F", 1.87, ring(3, 77))), 2.29, 60), 3),
    "Co2(CO)8": Complex(two(one("Co", ("CO", 1.79, UP + ring(3, 95))), 2.68, 60), 0),
    "Hg2Cl2": Complex(two(one("Hg", ("Cl", 2.36, UP)), 2.60), 1),
    "Zn2H2": Complex(two(one("Zn", ("H", 1.56, UP)), 2.39), 1),
    # The f block
    "LaF3": Complex(one("La", ("F", 2.12, TRIGONAL)), 3),
    "CeF4": Complex(one("Ce", ("F", 2.04, TETRAHEDRAL)), 4),
    "GdF3": Complex(one("Gd", ("F", 2.05, TRIGONAL)), 3, 0, 7),
    "[UO2]2+": Complex(one("U", ("O", 1.71, LINEAR)), 6, 2),
    "UN2": Complex(one("U", ("N", 1.73, LINEAR)), 6),
    "UF6": Complex(one("U", ("F", 2.00, OCTAHEDRAL)), 6),
    # The main group
    "Mg2Cl2": Complex(two(one("Mg", ("Cl", 2.21, UP)), 2.78), 1),
    "[AlH4]-": Complex(one("Al", ("H", 1.64, TETRAHEDRAL)), 3, -1),
    "GaCl": Complex(one("Ga", ("Cl", 2.20, UP)), 1),
    "SnF2": Complex(one("Sn", ("F", 1.91, ring(2, 48))), 2),
    "SnH4": Complex(one("Sn", ("H", 1.71, TETRAHEDRAL)), 4),
    "Pb(CH3)4": Complex(one("Pb", ("CH3", 2.24, TETRAHEDRAL)), 4),
    "BiH3": Complex(one("Bi", ("H", 1.78, ring(3, 55))), 3),
    "ZnF": Complex(one("Zn", ("F", 1.77, UP)), 1, 0, 1),
}
