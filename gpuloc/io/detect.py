"""A file's format, told by its content."""

import re
from pathlib import Path

from gpuloc.errors import InputError
from gpuloc.io.text import PathLike, open_bytes, read_chunks

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD = 2**18
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?"
_GAP = r"[ \t,;]+"
_ATOM = rf"[ \t]*[\w@:-]+{_GAP}{_NUMBER}{_GAP}{_NUMBER}{_GAP}{_NUMBER}"

# These are tried in order. A file's title could match a later signature by chance, but it can't
# match the whole layout that an earlier one describes.
_SIGNATURES = (
    ("xyz", rf"\A\s*\d+[ \t]*\n[^\n]*\n(?:[ \t]*\n)*{_ATOM}"),
    (
        "mmcif",
        r"\A(?:[ \t]*(?:#[^\n]*)?\n)*[ \t]*data_\S[^\n]*\n(?:[ \t]*(?:#[^\n]*)?\n)*\s*(?:_|loop_)",
    ),
    ("fchk", r"^[ \t]*number[ \t]+of[ \t]+atoms[ \t]+i[ \t]+\d"),
    ("molden", r"^[ \t]*\[[ \t]*(?:molden[ \t]+format|atoms|gto|mo)[ \t]*\]"),
    ("mkl", r"^[ \t]*\$(?:mkl|char_mult|coeff_alpha)\b"),
    ("wfx", r"^[ \t]*<(?:number[ \t]+of[ \t]+(?:nuclei|primitives)|keywords)>"),
    ("mwfn", r"^[ \t]*wfntype[ \t]*="),
    ("pdb", r"^(?:atom[ \t]|hetatm)[ \t\d*]|\A\s*header[ \t]"),
    ("fchk", r"^[ \t]*atomic[ \t]+numbers[ \t]+i[ \t]+n="),
    # This matches a damaged xyz file, or one with no header. Its reader names the fault.
    ("xyz", rf"\A\s*\d+[ \t]*(?:\n|\Z)|\A\s*{_ATOM}[ \t]*$"),
)
# Files that are often given by mistake, and what to give in their place.
_ADVICE = (
    (r"^[ \t]*\$coord", "a Turbomole coord file; convert it to xyz, or run tm2molden"),
    (r"\bmol orbitals\b.*\bprimitives\b", "a wfn file; write wfx or Molden instead"),
    (r"\* O   R   C   A \*", "an ORCA log; run `orca_2mkl NAME -molden` on its gbw file"),
    (r"entering gaussian system", "a Gaussian log; run `formchk` on its chk file"),
)
_BINARY_ADVICE = {
    ".gbw": "for ORCA's gbw file, run `orca_2mkl NAME -molden`",
    ".chk": "for Gaussian's chk file, run `formchk`",
}
_KNOWN = "Molden, fchk, mkl, wfx, mwfn, a PySCF checkpoint, xyz, PDB or mmCIF"


def sniff(path: PathLike) -> str:
    """One of "pyscf", "molden", "fchk", "mkl", "wfx", "mwfn", "xyz", "pdb" and "mmcif"."""
    with open_bytes(path) as stream:
        start = stream.read(1024)
    if start.startswith(_HDF5):
        return "pyscf"
    advice = _BINARY_ADVICE.get(Path(path).suffix.lower())
    if advice and b"\0\0\0\0" in start:
        raise InputError(f"{path}: not {_KNOWN}; {advice}")
    head = next(read_chunks(path, size=_HEAD), "")
    if not head.strip():
        raise InputError(f"{path}: the file is empty")
    flags = re.IGNORECASE | re.MULTILINE
    for name, pattern in _SIGNATURES:
        if re.search(pattern, head, flags):
            return name
    for pattern, advice in _ADVICE:
        if re.search(pattern, head[:8192], flags):
            raise InputError(f"{path}: this is {advice}")
    raise InputError(f"{path}: its content is not {_KNOWN}")
