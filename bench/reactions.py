"""Follow the orbitals of an SN2 reaction and of a Claisen rearrangement.

    python bench/reactions.py [sn2] [claisen] [--method npl] [--out FOLDER] [--images docs/images]

Each path is a relaxed GFN2-xTB scan (from tblite) of ξ = r(breaking bond) − r(forming bond),
outward from a guess of the transition state. It is near a minimum-energy path, not an IRC. The
orbitals are RHF/def2-SVP at those geometries. Paths and SCFs are cached in ~/.cache/gpuloc-bench/.
"""

import argparse
import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from pyscf import gto, scf
from pyscf.data.nist import BOHR
from scipy.optimize import minimize
from tblite.interface import Calculator

import gpuloc

CACHE = Path.home() / ".cache" / "gpuloc-bench" / "reactions"
BASIS = "def2-svp"


@dataclass(frozen=True)
class Reaction:
    title: str
    symbols: list[str]
    guess: np.ndarray  # of the transition state, in Å
    charge: int
    breaking: tuple[int, int]
    forming: tuple[int, int]
    scan: np.ndarray  # ξ in Å


def sn2() -> Reaction:
    angles = 2 * np.pi * np.arange(3) / 3
    hydrogens = [[0, 1.07 * np.cos(a), 1.07 * np.sin(a)] for a in angles]
    guess = np.array([[0, 0, 0], [-2.3, 0, 0], [2.4, 0, 0], *hydrogens])
    symbols = ["C", "Cl", "Br", "H", "H", "H"]
    title = "Cl⁻ + CH₃Br → CH₃Cl + Br⁻"
    return Reaction(title, symbols, guess, -1, (0, 2), (0, 1), np.linspace(-1.2, 1.5, 19))


def claisen() -> Reaction:
    """Allyl vinyl ether, C1=C2–O3–C4–C5=C6, in a chair: two allyl-like halves, 2 Å apart."""
    lower = np.array([[-1.2, 0, -1.0], [0, 0.65, -1.2], [1.15, 0, -1.0]])
    upper = np.array([[1.2, 0, 1.0], [0, -0.65, 1.2], [-1.2, 0, 1.0]])
    hydrogens = [
        *([-1.25, -1.08, -1.15], [-2.1, 0.54, -1.25], [0, 1.74, -1.3]),
        *([1.25, 1.08, 1.15], [2.1, -0.54, 1.25], [0, -1.74, 1.3]),
        *([-1.25, 1.08, 1.15], [-2.1, -0.54, 1.25]),
    ]
    guess = np.vstack([lower, upper, hydrogens])
    symbols = ["C", "C", "O", "C", "C", "C", *"H" * 8]
    title = "Claisen rearrangement of allyl vinyl ether"
    return Reaction(title, symbols, guess, 0, (2, 3), (0, 5), np.linspace(-1.5, 1.3, 21))


def relax(reaction: Reaction, coords: np.ndarray, xi: float) -> np.ndarray:
    """The GFN2-xTB minimum nearest to `coords` (Å), with a stiff spring holding ξ."""
    numbers = np.array([gto.charge(symbol) for symbol in reaction.symbols])
    calculator = Calculator("GFN2-xTB", numbers, coords / BOHR, charge=reaction.charge)
    calculator.set("verbosity", 0)
    calculator.set("accuracy", 0.01)

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        x = flat.reshape(-1, 3)
        calculator.update(x)
        point = calculator.singlepoint()
        stretch, slope = -xi / BOHR, np.zeros_like(x)
        for sign, (a, b) in ((1, reaction.breaking), (-1, reaction.forming)):
            length = np.linalg.norm(x[a] - x[b])
            stretch += sign * length
            slope[a] += sign * (x[a] - x[b]) / length
            slope[b] -= sign * (x[a] - x[b]) / length
        gradient = point.get("gradient") + 2 * stretch * slope
        return float(point.get("energy")) + stretch**2, gradient.ravel()

    found = minimize(energy, coords.ravel() / BOHR, jac=True, method="BFGS", tol=1e-4)
    return found.x.reshape(-1, 3) * BOHR


def scan(name: str, reaction: Reaction) -> np.ndarray:
    """(frames, atoms, 3) in Å."""
    cached = CACHE / f"{name}.npy"
    if not cached.exists():
        middle = int(np.abs(reaction.scan).argmin())
        frames = {middle: relax(reaction, reaction.guess, reaction.scan[middle])}
        for k in [*range(middle + 1, len(reaction.scan)), *range(middle - 1, -1, -1)]:
            inner = k - 1 if k > middle else k + 1
            frames[k] = relax(reaction, frames[inner], reaction.scan[k])
        np.save(cached, [frames[k] for k in sorted(frames)])
    return np.load(cached)


def checkpoints(name: str, reaction: Reaction) -> list[Path]:
    paths, density = [], None
    for k, coords in enumerate(scan(name, reaction)):
        paths.append(CACHE / f"{name}-{BASIS}-{k:02d}.chk")
        if paths[-1].exists():
            continue
        atoms = list(zip(reaction.symbols, coords, strict=True))
        mf = scf.RHF(gto.M(atom=atoms, basis=BASIS, charge=reaction.charge, verbose=0))
        mf.chkfile = str(paths[-1].with_suffix(".part"))
        mf.kernel(density)
        if not mf.converged:
            raise SystemExit(f"the SCF of frame {k + 1} of {name} did not converge")
        os.replace(mf.chkfile, paths[-1])
        density = mf.make_rdm1()
    return paths


def main() -> None:
    reactions = {"sn2": sn2(), "claisen": claisen()}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="sn2, claisen, or both (the default)")
    parser.add_argument("--method", default="npl")
    parser.add_argument("--out", type=Path, help="write NAME.png and NAME.html in this folder")
    parser.add_argument("--images", type=Path, help="write the manual's small pictures here")
    args = parser.parse_args()
    if unknown := set(args.names) - set(reactions):
        parser.error(f"unknown reaction {unknown.pop()}")
    CACHE.mkdir(parents=True, exist_ok=True)
    for name in args.names or reactions:
        reaction, started = reactions[name], time.process_time()
        frames = checkpoints(name, reaction)
        prepared = time.process_time()
        path = gpuloc.follow(frames, method=args.method)
        print(f"{reaction.title}, RHF/{BASIS}\n{path.table()}")
        print(
            f"CPU time: path and SCFs {prepared - started:.0f} s, "
            f"following {time.process_time() - prepared:.1f} s\n"
        )
        if args.out:
            args.out.mkdir(parents=True, exist_ok=True)
            gpuloc.write_png(args.out / f"{name}.png", path, title=reaction.title)
            gpuloc.write_html(args.out / f"{name}.html", path, title=reaction.title)
        if args.images:
            picture = args.images / f"reaction-{name}.png"
            gpuloc.write_png(picture, path, title=reaction.title)
            with Image.open(picture) as image:
                small = image.convert("RGB").reduce(2).quantize(256, kmeans=1)
            small.save(picture, optimize=True)


if __name__ == "__main__":
    main()
