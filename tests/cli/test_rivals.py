"""The command says which orbitals differ at a maximum close to the one found."""

import json
import re
from pathlib import Path

from pyscf.tools import molden

from tests.molecules import rhf


def test_benzenes_other_kekule_structure_is_printed_and_stored(command):
    molden.from_scf(rhf("benzene"), "benzene.molden")
    outcome = command("benzene.molden --orbitals valence --json run.json")
    (line,) = [line for line in outcome.out.splitlines() if "differs in orbitals" in line]
    run = json.loads(Path("run.json").read_text("utf-8"))
    pi = [orbital["index"] for orbital in run["orbitals"] if "π" in orbital["label"]]
    assert [rival["orbitals"] for rival in run["blocks"][0]["rivals"]] == [pi] and len(pi) == 3
    assert re.search(f"orbitals {', '.join(str(i + 1) for i in pi)} \\(C.*π\\)", line)
