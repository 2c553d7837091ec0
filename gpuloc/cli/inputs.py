"""The command's input files: read at once, and later made wavefunctions by an SCF if need be."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from pyscf import gto

from gpuloc import io, scf
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.cli import lists, prepare
from gpuloc.errors import GpulocError, InputError
from gpuloc.io.structure import Ion, Structure, read_structures
from gpuloc.structure import spins
from gpuloc.wavefunction import Wavefunction

_SCF_OPTIONS = ("charge", "spin", "scf", "xc", "basis", "dielectric", "flip_spin")
_ENTRIES = ("pdb", "mmcif")


def read(args: Namespace) -> list[Any]:
    """The frames: all Structures, or all Wavefunctions."""
    kinds = [io.sniff(path) for path in args.inputs]
    bare = [kind in ("xyz", *_ENTRIES) for kind in kinds]
    if any(bare) and not all(bare):
        raise InputError("the frames of a path must be all structures, or all wavefunctions")
    for path, kind in zip(args.inputs, kinds, strict=True):
        if kind not in _ENTRIES:
            _refuse(args, prepare.OPTIONS, f"a PDB or mmCIF entry, and {path} is none")
    frames: list[Any] = []
    if all(bare):
        for path, kind in zip(args.inputs, kinds, strict=True):
            frames += read_structures(path) if kind == "xyz" else [prepare.model(path, args)]
        frames = _one_molecule(frames, args)
    else:
        _refuse(
            args,
            _SCF_OPTIONS,
            f"an xyz or PDB structure, but {args.inputs[0]} has its own orbitals",
        )
        frames = [io.load(path, virtuals=_uses_virtuals(args)) for path in args.inputs]
    return frames if args.structure is None else _named(frames, args.structure)


def _uses_virtuals(args: Namespace) -> bool:
    """Whether the job localizes a file's empty orbitals, or copies them to an output."""
    occupied = (args.orbitals or "occupied").lower() in ("occupied", "valence")
    return not occupied or any([args.occupation, args.output, args.show, args.active])


def _refuse(args: Namespace, options: Sequence[str], scope: str) -> None:
    for name in options:
        if getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} applies to {scope}")


def _named(frames: list[Any], path: str) -> list[Any]:
    """The frames with the names that their first finds in the structure at `path`."""
    from gpuloc.structure.matching import names_from

    mol = outline(frames[0])
    sites, note = names_from(path, mol.elements, mol.atom_coords(unit="Angstrom"))
    return [replace(frame, sites=sites, notes=(*frame.notes, note)) for frame in frames]


def atom_names(frame: Structure | Wavefunction) -> lists.Atoms:
    mol = outline(frame)
    return lists.Atoms(
        symbols=mol.elements, names=Skeleton(mol, frame.sites).names, sites=frame.sites
    )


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


def assumed_ions(frame: Structure | Wavefunction, args: Namespace) -> Sequence[Ion]:
    """The metals' states that the frame's SCF starts from, if it is a prepared model."""
    if isinstance(frame, Wavefunction) or not frame.ions or None in (frame.charge, frame.spin):
        return ()
    return spins.adjusted(frame, args.charge, args.spin, parallel=False).ions


def wavefunctions(
    frames: list[Any], args: Namespace, progress: Callable[[str, str], None]
) -> list[Wavefunction]:
    """Each frame's SCF starts from the one before, so that all stay in one state."""
    if isinstance(frames[0], Wavefunction):
        return frames
    flipped = []
    if args.flip_spin is not None:
        flipped = lists.atoms("--flip-spin", args.flip_spin, atom_names(frames[0]))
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
                dielectric=args.dielectric,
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
