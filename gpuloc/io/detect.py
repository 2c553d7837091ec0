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
    ("orca_json", r'\A\s*\{[\s\S]*?"molecule"\s*:\s*\{[\s\S]*?"atoms"\s*:'),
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
    (r"\$gennbo\b", "an NBO archive (.47); give the Molden or fchk file of the same calculation"),
    (r"basis set information needed for plotting", "an NBO plot file; give a Molden or fchk file"),
    (r"^[ \t]*\$molecule\b|welcome to q-chem", "a Q-Chem input or log; give its fchk file"),
    (r"^[ \t]*\$(?:data|contrl|vec)\b|gamess version", "a GAMESS file; convert it to Molden"),
    (r"^[ \t]*\$(?:scfmo|uhfmo_\w+|symmetry)\b", "a Turbomole file; run tm2molden beside it"),
    (r"^[ \t]*\$coord", "a Turbomole coord file; convert it to xyz, or run tm2molden"),
    (r"@<tripos>", "a mol2 file; convert it to xyz"),
    (r"\bv[23]000[ \t]*$", "a mol or SDF file; convert it to xyz"),
    (r"^[ \t]*(?:cp2k\||&(?:global|force_eval))", "a CP2K input or log; have it print MO_MOLDEN"),
    (r'\A\s*\{[\s\S]*"qc_?schema', "a QCSchema file; give a Molden or fchk file"),
    (r'\A\s*\{\s*"', "a JSON file, but not one of orbitals from ORCA's orca_2json"),
    (
        rf"\A(?:.*\n){{2}}(?:[ \t]*-?\d+(?:[ \t]+{_NUMBER}){{3,4}}[ \t]*\n){{5}}",
        "a cube file, which holds values on a grid; give a Molden or fchk file",
    ),
    (r"\bmol orbitals\b.*\bprimitives\b", "a wfn file; write wfx or Molden instead"),
    (r"\* O   R   C   A \*", "an ORCA log; run `orca_2mkl NAME -molden` on its gbw file"),
    (r"entering gaussian system", "a Gaussian log; run `formchk` on its chk file"),
)
_BINARY_ADVICE = {
    ".gbw": "for ORCA's gbw file, run `orca_2mkl NAME -molden`",
    ".chk": "for Gaussian's chk file, run `formchk`",
    ".wfn": "for CP2K's restart file, have CP2K print MO_MOLDEN",
}
_KNOWN = "Molden, fchk, mkl, wfx, mwfn, ORCA's JSON, a PySCF checkpoint, xyz, PDB or mmCIF"


def sniff(path: PathLike) -> str:
    """The format's name, which is "pyscf" or one of those in `_SIGNATURES`."""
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
