"""The command on entries: preparing, running a model, and atoms by their names."""

import json

import pytest
from pyscf import gto

import gpuloc
from gpuloc.analysis.skeleton import Skeleton
from gpuloc.cli import inputs, lists, workflow
from tests.structure import builders
from tests.structure.builders import CYS, HIS, WATER, complex_of

AQUA = [("HOH", "O", 1.95)] * 4


def test_prepare_writes_a_model_that_runs_as_its_entry_does(command, folder):
    builders.write(folder / "entry.cif", complex_of("LI", AQUA))
    made = command("prepare entry.cif --site Li -o model.pdb")
    assert made.status == 0 and "H8LiO4, 13 atoms, charge 1, spin 0" in made.out
    assert "REMARK charge=1 spin=0" in (folder / "model.pdb").read_text()
    first, second = command("entry.cif HF -m boys"), command("model.pdb HF -m boys --around Hoh2")
    assert (first.status, second.status) == (0, 0)
    assert "assumed, not found: Li(I)" in first.out and "Hoh2 O" in first.out
    assert "saved as" in first.out and "read from" in second.out

    (saved,) = (folder.parent / "saved").iterdir()
    assert command(f"{saved} -m boys --structure entry.cif --json named.json").status == 0
    assert "B:Hoh2 O" in json.loads((folder / "named.json").read_text())["molecule"]["names"]
    assert "overwrite the input" in command(f"{saved} --structure entry.cif --json entry.cif").err


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("prepare", 2, "give a PDB or mmCIF file"),
        ("prepare entry.pdb -o entry.pdb", 1, "would overwrite the input"),
        ("prepare entry.pdb -o model.mol2", 1, "as .pdb or .xyz"),
        ("prepare entry.pdb --oxidation Fe", 1, "NAME=VALUE"),
        ("prepare entry.pdb --oxidation Fe=two", 1, "not an oxidation state"),
        ("prepare entry.pdb --spin 4 -o model.pdb", 1, "need an odd spin"),
        ("prepare water.xyz", 1, "not PDB or mmCIF"),
        ("prepare cut.cif", 1, "has no atoms"),
        ("water.xyz --site Fe", 1, "--site applies to a PDB or mmCIF entry"),
        ("entry.pdb --around Cys9", 1, "no atom or residue is called Cys9"),
        ("entry.pdb --dielectric 0", 1, "--dielectric must be"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(command, folder, line, status, cause):
    builders.write(folder / "entry.pdb", complex_of("FE", [CYS] * 4))
    (folder / "cut.cif").write_text("data_1ABC\n_entry.id 1ABC\n")
    outcome = command(line)
    assert outcome.status == status and cause in outcome.err
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(
    "atoms", [builders.cubane, lambda: complex_of("ZN", [CYS, HIS, WATER, WATER])]
)
def test_every_printed_name_is_accepted_in_a_list(folder, atoms):
    model = gpuloc.prepare(builders.write(folder / "entry.pdb", atoms()))
    known, printed = inputs.atom_names(model), Skeleton(inputs.outline(model), model.sites).names
    for atom, name in enumerate(printed):
        assert lists.atoms("--around", name, known) == [atom]
    assert lists.atoms("--around", f"{printed[3]},{printed[5]} 1 {printed[9]}", known) == [
        0,
        3,
        5,
        9,
    ]
    cysteine, rest = lists.fragments("cys2/rest", known)
    assert len(cysteine) == 5 and len(rest) == len(printed) - 5


def test_a_failed_analysis_does_not_cost_the_orbitals(command, folder, monkeypatch):
    def fail(_):
        raise gpuloc.InputError("no reference atom")

    monkeypatch.setattr(workflow, "analyze", fail)
    alone = command("water.xyz HF -m boys -o a.molden")
    assert alone.status == 0 and "no labels: no reference atom" in alone.err
    assert command("water.xyz HF -m boys -o b.molden --csv b.csv").status == 1
    for name in ("a.molden", "b.molden"):
        assert gpuloc.load(folder / name).mo_occ.sum() == 10


def test_an_oxidation_state_other_than_the_one_assumed_is_reported():
    from gpuloc.io.structure import Ion

    mf = gto.M(atom="Li 0 0 0; F 0 0 1.56", verbose=0).RHF().run()
    analysis = gpuloc.analyze(gpuloc.localize_scf(mf, method="boys"))
    with pytest.warns(gpuloc.GpulocWarning, match=r"state \+1, where \+0 was assumed"):
        workflow._compare_with_assumption(analysis, [Ion(0, 0, 0)])
