"""What MkDocs needs to make a site of the README, these pages, and the code's own descriptions.

The README is the home page. Every page of docs/ is listed, in the order of the README's links.
The pages of docs/reference are filled in from `gpuloc.__all__` and from the argument parsers.
There, a line "Docstring: LINK" or "Source: LINK" is replaced by that module's docstring or code.
"""

import argparse
import ast
import html
import inspect
import io
import re
from contextlib import redirect_stdout
from pathlib import Path

from markdown.extensions import Extension
from markdown.inlinepatterns import SimpleTextInlineProcessor
from mkdocs.structure.files import File

import gpuloc
from gpuloc import result
from gpuloc.analysis import environment, records
from gpuloc.cli import batch, compare, doctor, spins
from gpuloc.cli.arguments import parser, prepare_parser
from gpuloc.lo.base import Localizer
from gpuloc.reaction import path

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"


class _Brackets(Extension):
    """Keeps <i|o|j> and <r²> from being taken for HTML tags, which would hide them."""

    def extendMarkdown(self, md):
        md.inlinePatterns.register(SimpleTextInlineProcessor(r"(<)(?=\w+[|²]|r>)", md), "bra", 95)


def _slug(heading, separator):
    """A heading's anchor as GitHub makes it, so that one link serves in both places."""
    kept = (c for c in heading.lower() if c.isalpha() or c.isdecimal() or c in " -_")
    return "".join(kept).replace(" ", separator)


def on_config(config):
    config.markdown_extensions.append(_Brackets())
    config.mdx_configs.setdefault("toc", {})["slugify"] = _slug
    docs, readme = Path(config.docs_dir), README.read_text("utf-8")
    pages = sorted(page.relative_to(docs).as_posix() for page in docs.rglob("*.md"))
    reference = [page for page in pages if page.startswith("reference/")]
    guide = [page for page in pages if page not in reference]
    guide.sort(key=lambda page: readme.rfind(f"(docs/{page})") % (len(readme) + 1))
    config.nav = [
        {"Home": "index.md"},
        {"Guide": [*guide, "notebooks.md"]},
        {"Reference": reference},
        {"Contributing": "CONTRIBUTING.md"},
    ]


def on_files(files, config):
    notebooks = sorted(file.relative_to(ROOT) for file in ROOT.glob("notebooks/*.ipynb"))
    for file in [Path("LICENSE"), Path("CONTRIBUTING.md"), *notebooks]:
        files.append(File.generated(config, file.as_posix(), abs_src_path=str(ROOT / file)))
    listing = "\n".join(f"- [{file.stem}]({file.as_posix()})" for file in notebooks)
    files.append(File.generated(config, "notebooks.md", content=f"# Notebooks\n\n{listing}\n"))
    files.append(File.generated(config, "index.md", content=README.read_text("utf-8")))
    return files


def on_page_markdown(markdown, page, **unused):
    markdown = markdown.replace("<!-- python -->", _python()).replace(
        "<!-- command -->", _command()
    )
    if "/" in page.file.src_uri:
        return re.sub(r"(?m)^(Docstring|Source): \[(.*?)\].*", _included, markdown)
    # On the site, the README, the notebooks and the licence lie beside the pages.
    markdown = re.sub(r"\]\((?:docs/|\.\./)", "](", markdown).replace("](README.md", "](index.md")
    markdown = re.sub(r"\]\(reference/?\)", "](reference/python.md)", markdown)
    return re.sub(r"\]\(notebooks/?\)", "](notebooks.md)", markdown)


def _included(match):
    source = (ROOT / match[2]).read_text("utf-8")
    if match[1] == "Source":
        return f"```{Path(match[2]).suffix[1:]}\n{source}```"
    return ast.get_docstring(ast.parse(source))


def _python():
    """A directive of mkdocstrings for each public function and class."""
    public = [getattr(gpuloc, name) for name in gpuloc.__all__]
    classes = [each for each in public if inspect.isclass(each)]
    localizers = [each for each in classes if issubclass(each, Localizer)]
    errors = [each for each in classes if issubclass(each, Exception)]
    compared = [inspect.getmodule(each) for each in (gpuloc.Comparison, gpuloc.SpinStates)]
    parts = [
        each
        for module in (result, records, environment, path, *compared)
        for name, each in vars(module).items()
        if inspect.isclass(each) and each.__module__ == module.__name__ and name[0] != "_"
    ]
    sections = {
        "Functions": [each for each in public if inspect.isfunction(each)],
        "Results": [each for each in classes if each not in localizers + errors],
        "Parts of results": [each for each in parts if each not in classes],
        "In the place of pyscf.lo": [Localizer, *localizers, gpuloc.ibo.ibo],
        "Errors and warnings": errors,
    }
    lines = []
    for title, members in sections.items():
        lines.append(f"## {title}")
        if Localizer in members:
            lines.append(inspect.getdoc(gpuloc.lo))
        for each in members:
            lines.append(
                f"::: {each.__module__}.{each.__name__}\n    options:\n      heading_level: 3"
            )
    return "\n\n".join(lines)


def _command():
    """The parser's description, a table for each group of options, and its examples."""
    root = parser()
    lines = [f"```text\n{root.format_usage()}\n{root.description}\n```"]
    for group in root._action_groups:  # argparse has no public way to list its options.
        rows = []
        for action in group._group_actions:
            if action.help != argparse.SUPPRESS:
                values = action.metavar if isinstance(action.metavar, tuple) else [action.metavar]
                words = " ".join(filter(None, [", ".join(action.option_strings), *values]))
                meaning = html.escape((action.help or "") % vars(action)).replace("|", "&#124;")
                rows.append(f"| `{words}` | {meaning} |")
        if rows:
            table = "\n".join(["| option | meaning |", "|---|---|", *rows])
            lines += [f"## {group.title[0].upper()}{group.title[1:]}", table]
    with redirect_stdout(io.StringIO()) as doctors_help:
        doctor.main(["--help"])
    for title, text in [
        ("Examples and exit status", root.epilog),
        ("gpuloc prepare", prepare_parser().format_help()),
        *((x.prog, x.format_help()) for x in (compare.parser(), spins.parser(), batch.parser())),
        ("gpuloc doctor", doctors_help.getvalue()),
    ]:
        lines += [f"## {title}", f"```text\n{text.rstrip()}\n```"]
    return "\n\n".join(lines)
