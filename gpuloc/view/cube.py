"""Gaussian cube files, each in a box around its orbital. Units: bohr."""

import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from gpuloc.atoms.basis import atomic_numbers
from gpuloc.errors import InputError
from gpuloc.io.output import atomic_path
from gpuloc.view.density import sample
from gpuloc.view.open_shells import Grid, has_spin_density, spin_density
from gpuloc.view.subject import Frame, Key, Subject, printable
from gpuloc.view.surface import interior

VERSION = 1

_LOST = 1e-3  # The share of the density that may lie beyond each face.
_SPACING = 0.2
_MOST_POINTS = 80**3
_SPELLED = str.maketrans(
    {"σ": "sigma", "π": "pi", "δ": "delta", "–": "-", "α": "alpha", "β": "beta"}
)


def _ascii(text: str) -> str:
    return printable(text).translate(_SPELLED).encode("ascii", "replace").decode()


def file_name(frame: Frame, key: Key) -> str:
    """Such as 007_C1-C2_pi.cube, or 031b_Fe1_3d.cube for a β orbital; numbered from 1."""
    label = _ascii(frame.orbitals[key].label).replace("*", "star")
    spin = "ab"[key[0]] if frame.analysis.unrestricted else ""
    return f"{key[1] + 1:03d}{spin}_{re.sub('[^A-Za-z0-9-]+', '_', label)[:60].strip('_')}.cube"


def _write(path: Path, frame: Frame, key: Key, enclosed: float) -> None:
    coeff = frame.coeff(key)
    cloud = sample(frame.basis, coeff)
    isovalue = cloud.isovalue(enclosed)
    inside = interior(frame.basis, cloud, isovalue)
    spacing = min(_SPACING, np.ptp(inside, axis=0).max() / 24)
    corners = np.vstack(
        [cloud.bounds(_LOST), inside.min(axis=0) - 3 * spacing, inside.max(axis=0) + 3 * spacing]
    )
    sides = np.ptp(corners, axis=0)
    # Rounded as they are printed, so that a reader finds the values at the right places.
    spacing = round(max(spacing, (sides.prod() / _MOST_POINTS) ** (1 / 3)), 6)
    origin = corners.min(axis=0).round(6)
    shape = tuple(int(n) for n in np.ceil(sides / spacing) + 1)
    values = frame.basis.on_grid(coeff, origin, spacing * np.eye(3), shape, 1e-7)
    label = _ascii(f"{frame.orbitals[key].label} {frame.spin(key)}")
    what = f"{frame.analysis.method} orbital {key[1] + 1}, {label}"
    _write_grid(path, frame, Grid(values, origin, spacing), what, isovalue, enclosed)


def _write_grid(
    path: Path, frame: Frame, grid: Grid, what: str, isovalue: float, enclosed: float
) -> None:
    (values, origin, spacing), shape, mol = grid, grid.values.shape, frame.mol
    # A three-digit exponent would fill the space between two columns.
    values[np.abs(values) < 1e-30] = 0

    def line(count: int, *numbers: float) -> str:
        return f"{count:5d}" + "".join(f" {x:11.6f}" for x in numbers) + "\n"

    numbers = atomic_numbers(mol)
    atoms = np.flatnonzero(numbers)
    full, rest = divmod(shape[2], 6)
    row = ("%13.5E" * 6 + "\n") * full + ("%13.5E" * rest + "\n") * (rest > 0)
    with path.open("w", encoding="ascii") as out:
        out.write(f"gpuloc cube {VERSION}: {what}\n")
        out.write(f"isovalue {isovalue:.5g} encloses {100 * enclosed:g}% of the density\n")
        out.write(line(len(atoms), *origin))
        out.writelines(line(n, *step) for n, step in zip(shape, spacing * np.eye(3), strict=True))
        out.writelines(line(numbers[a], mol.atom_charge(a), *frame.basis.coords[a]) for a in atoms)
        out.writelines(row % tuple(z) for z in values.reshape(-1, shape[2]).tolist())


def write_all(
    directory: str | os.PathLike[str], subject: Subject, enclosed: float, with_spin: bool = False
) -> list[Path]:
    """All of the files appear, or none. `with_spin` adds the spin density, if there is any."""
    if subject.path:
        raise InputError("cubes are written for one frame of a path: pass one of its `states`")
    if not os.fspath(directory):
        raise InputError("the output path is empty")
    folder, (frame,) = Path(directory), subject.frames
    is_new = not folder.exists()
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: can't be made a directory: {error.strerror}") from error
    paths = [folder / file_name(frame, key) for key in subject.chosen]
    wfn = subject.wavefunction if with_spin and has_spin_density(frame.analysis) else None
    try:
        with ExitStack() as stack:
            temporaries = [stack.enter_context(atomic_path(path)) for path in paths]
            for temporary, key in zip(temporaries, subject.chosen, strict=True):
                _write(temporary, frame, key, enclosed)
            if wfn is not None:
                paths.append(folder / "spin_density.cube")
                grid = spin_density(wfn, frame.analysis, _MOST_POINTS)
                temporary = stack.enter_context(atomic_path(paths[-1]))
                _write_grid(
                    temporary, frame, grid, "spin density", grid.isovalue(enclosed), enclosed
                )
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise
    return paths
