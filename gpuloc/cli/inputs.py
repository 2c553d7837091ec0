"""The command's input files: read at once, and later made wavefunctions by an SCF if need be."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto

from gpuloc import io, scf
from gpuloc.cli import lists
from gpuloc.driver.selection import with_spins
from gpuloc.errors import GpulocError, GpulocWarning, InputError
from gpuloc.io.structure import Structure, read_structures
from gpuloc.wavefunction import Wavefunction

# In the title of a file that -o writes.
MARK = "localized by gpuloc"
_SCF_OPTIONS = ("charge", "spin", "scf", "xc", "basis", "flip_spin")


def read(args: Namespace) -> list[Any]:
    """The frames: all Structures, or all Wavefunctions."""
    bare = [io.sniff(path) in ("xyz", "pdb") for path in args.inputs]
    if all(bare):
        frames = [frame for path in args.inputs for frame in read_structures(path)]
        return _one_molecule(frames, args)
    if any(bare):
        raise InputError("the frames of a path must be all structures, or all wavefunctions")
    for name in _SCF_OPTIONS:
        if getattr(args, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} applies to an xyz or PDB structure, but "
                f"{args.inputs[0]} has its own orbitals"
            )
    return [_load(path) for path in args.inputs]


def _load(path: str) -> Wavefunction:
    wfn = io.load(path)
    if MARK not in wfn.title:
        return wfn
    # Σ_k U_ki² ε_k holds for canonical orbitals only.
    note = f"{path} holds localized orbitals, so the new orbitals' energies are unknown"
    warnings.warn(note, GpulocWarning, stacklevel=2)
    sets = [(coeff, occ, np.full(len(occ), np.nan)) for coeff, occ, _ in wfn.spins()]
    return with_spins(replace(wfn, notes=(*wfn.notes, note)), sets)


def _one_molecule(frames: list[Structure], args: Namespace) -> list[Structure]:
    """A charge or a spin that any frame states holds for all."""
    for number, frame in enumerate(frames, 1):
        if frame.symbols != frames[0].symbols:
            raise InputError(
                f"frame {number} doesn't have the atoms of frame 1 in the same order; several "
                "frames or files are taken as one reaction path"
            )
    common: dict[str, Any] = {}
    for name in ("charge", "spin"):
        stated = sorted({getattr(frame, name) for frame in frames} - {None})
        if len(stated) > 1 and getattr(args, name) is None:
            raise InputError(f"the frames state different {name}s, {stated}; give --{name}")
        common[name] = stated[0] if stated else None
    return [replace(frame, **common) for frame in frames]


def outline(frame: Structure | Wavefunction) -> Any:
    """A molecule with the frame's atoms, on which options can be tried before any SCF."""
    if isinstance(frame, Wavefunction):
        return frame.mol
    atoms = list(zip(frame.symbols, frame.coords.tolist(), strict=True))
    basis = {symbol: [[0, [1.0, 1.0]]] for symbol in frame.symbols}
    return gto.M(atom=atoms, basis=basis, spin=None, verbose=0, parse_arg=False)


def wavefunctions(
    frames: list[Any], args: Namespace, progress: Callable[[str, str], None]
) -> list[Wavefunction]:
    """Each frame's SCF starts from the one before, so that all stay in one state."""
    if isinstance(frames[0], Wavefunction):
        return frames
    flipped = []
    if args.flip_spin is not None:
        flipped = lists.atoms("--flip-spin", args.flip_spin, frames[0].symbols)
    done: list[Wavefunction] = []
    for number, frame in enumerate(frames, 1):
        place = f"frame {number}/{len(frames)}, " * (len(frames) > 1)

        def report(stage: str, detail: str, place: str = place) -> None:
            progress(place + stage, detail)

        try:
            wfn = scf.run(
                frame,
                charge=args.charge,
                spin=args.spin,
                scf=args.scf or "dft",
                xc=args.xc,
                basis=args.basis,
                flip_spin=flipped,
                device=args.device,
                max_memory=args.max_memory,
                allow_long=args.allow_long,
                guess=done[-1] if done else None,
                progress=report,
            )
        except GpulocError as error:
            raise type(error)(f"frame {number}: {error}" if done else str(error)) from error
        done.append(wfn)
    return done
