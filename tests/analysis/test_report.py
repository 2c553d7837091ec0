import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest
from pyscf import scf

import gpuloc
from gpuloc.wavefunction import Site
from tests.analysis.cases import analysis, as_given, state


def rows(found):
    return list(csv.DictReader(io.StringIO(found.to_csv())))


def test_the_dict_survives_strict_json_with_no_energies():
    localized = state("AgCl")
    wfn = replace(localized.wavefunction, mo_energy=np.nan * localized.mo_energy)
    data = gpuloc.analyze(replace(localized, wavefunction=wfn)).to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    assert (data["version"], data["metals"][0]["d_count"]) == (1, [5, 5])
    assert {o["energy"] for o in data["orbitals"]} == {None}


def test_the_csv_holds_the_numbers_of_the_orbitals():
    found = analysis("methyl", scf.UHF, orbitals="valence")
    for row, o in zip(rows(found), found.orbitals, strict=True):
        assert (int(row["spin"]), int(row["index"]), row["label"]) == (o.spin, o.index, o.label)
        numbers = [float(row[name]) for name in ("energy_hartree", "p", "y_bohr", "spread_bohr2")]
        assert numbers == pytest.approx([o.energy, o.character.p, o.centre[1], o.spread], abs=1e-6)


@pytest.mark.parametrize("residue", ["=1+1", "+a", "-a", "@a", "\t=a", 'a",=b\n', "\x1b[2J"])
def test_names_from_a_file_stay_text(residue):
    localized = state("water")
    sites = tuple(Site(residue, "1", "", name) for name in ("O", "H1", "H2"))
    wfn = replace(localized.wavefunction, sites=sites)
    found = gpuloc.analyze(replace(localized, wavefunction=wfn))
    assert len(rows(found)) == 5
    assert all(
        row[key][0] not in "=+-@\t" for row in rows(found) for key in ("label", "atom_names")
    )
    assert all(line.isprintable() for line in found.table().split("\n"))


def test_a_molecules_table_has_every_orbital_and_the_metal():
    found = analysis("MnF2")
    lines = found.table().splitlines()
    assert all(o.label in line for o, line in zip(found.orbitals, lines[1:], strict=False))
    assert "Mn1: oxidation state +2, d5 (5 α, 0 β); bound to F2, F3" in lines
    assert found.highlights() == tuple(o for o in found.orbitals if o.kind != "core")


def test_a_large_system_shows_its_metal_site_or_its_frontier():
    site, bond = analysis("AgCl"), analysis("water").orbitals[-1]
    bond = replace(bond, shares=(1.0,))
    rest = tuple(replace(bond, index=20 + i, atoms=(2 + i,), energy=-i) for i in range(200))
    names = site.names + tuple(f"O{i}" for i in range(3, 203))
    protein = replace(site, orbitals=site.orbitals + rest, names=names)
    assert protein.highlights() == site.highlights()
    assert len(protein.table().splitlines()) < 20 < 200 < len(protein.table(full=True).splitlines())
    assert replace(protein, orbitals=rest, metals=()).highlights() == rest[:20]


def test_no_orbitals_give_an_empty_analysis():
    mol = state("water").mol
    found = gpuloc.analyze(as_given(mol, np.zeros((mol.nao, 0))))
    assert (found.highlights(), rows(found), found.table()) == ((), [], "no orbitals")
