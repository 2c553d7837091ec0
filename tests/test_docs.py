"""The manual's examples run, its commands parse, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from gpuloc.cli import SUBCOMMANDS, arguments

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONTRIBUTING = ROOT / "CONTRIBUTING.md"
ALL_PAGES = [*PAGES, CONTRIBUTING, *sorted((ROOT / "docs" / "reference").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    """The words after `gpuloc` or `./run`, in each line that begins with either."""
    pattern = r"^(?:    |\$ )(?:mpirun -n \d+ )?(?:gpuloc|\./run) (?!test|doctor)(.*)"
    lines = re.findall(pattern, page.read_text(), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def slug(heading):
    kept = (c for c in heading.lower() if c.isalpha() or c.isdecimal() or c in " -_")
    return "".join(kept).replace(" ", "-")


def marked(page):
    """Examples that draw pictures take several seconds."""
    draws = any("write_png" in example for example in examples(page))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * draws)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert len(names) > 1


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page)], ids=lambda page: page.name
)
def test_the_parser_accepts_a_pages_commands(page):
    for words in commands(page):
        if words[0] == "prepare":
            assert arguments.parse_prepare(words[1:], print)
        elif words[0] in SUBCOMMANDS:
            assert import_module(f"gpuloc.cli.{words[0]}").parser().parse_intermixed_args(words[1:])
        else:
            assert arguments.parse(words, print)


def test_the_contributors_recipe_adds_a_method_to_the_library_and_the_command(tmp_path):
    for folder in ("gpuloc", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    module, line, test = examples(CONTRIBUTING)
    (tmp_path / "gpuloc/functionals/softcore.py").write_text(module)
    table = tmp_path / "gpuloc/functionals/__init__.py"
    table.write_text(table.read_text().replace("\n}\n", f"\n    {line}}}\n"))
    (tmp_path / "tests/functionals/test_softcore.py").write_text(test)

    def run(*words):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path), "GPULOC_CACHE": str(tmp_path)}
        command = [sys.executable, "-m", *words]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert b"1 passed" in run("pytest", "tests/functionals/test_softcore.py")
    assert b"SOFTCORE, 15 orbitals" in run(
        "gpuloc", "--example", "--xc", "hf", "--basis", "sto-3g", "-m", "softcore"
    )


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/([^/]*\.md)\)", PAGES[0].read_text(), re.MULTILINE)
    assert sorted(listed) == [page.name for page in PAGES[1:]]


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in map(slug, headings)
