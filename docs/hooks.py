"""What MkDocs needs to make a site of the README, these pages, and the code's own descriptions.

The README is the home page. Every page of docs/ is listed, in the order of the README's links.
The pages of docs/reference are filled in from `gpuloc.__all__` and from the argument parser.
"""

import argparse
import html
import inspect
import re
from pathlib import Path

from markdown.extensions import Extension
from markdown.inlinepatterns import SimpleTextInlineProcessor
from mkdocs.structure.files import File

import gpuloc
from gpuloc.cli.arguments import parser
from gpuloc.lo.base import Localizer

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
    ]


def on_files(files, config):
    notebooks = sorted(path.relative_to(ROOT) for path in ROOT.glob("notebooks/*.ipynb"))
    for path in [Path("LICENSE"), *notebooks]:
        files.append(File.generated(config, path.as_posix(), abs_src_path=str(ROOT / path)))
    listing = "\n".join(f"- [{path.stem}]({path.as_posix()})" for path in notebooks)
    files.append(File.generated(config, "notebooks.md", content=f"# Notebooks\n\n{listing}\n"))
    files.append(File.generated(config, "index.md", content=README.read_text("utf-8")))
    return files


def on_page_markdown(markdown, page, **unused):
    markdown = markdown.replace("<!-- python -->", _python()).replace(
        "<!-- command -->", _command()
    )
    if "/" in page.file.src_uri:
        return markdown
    # On the site, the README, the notebooks and the licence lie beside the pages.
    markdown = re.sub(r"\]\((?:docs/|\.\./)", "](", markdown).replace("](README.md", "](index.md")
    markdown = re.sub(r"\]\(reference/?\)", "](reference/python.md)", markdown)
    return re.sub(r"\]\(notebooks/?\)", "](notebooks.md)", markdown)


def _python():
    """A directive of mkdocstrings for each public function and class."""
    public = [getattr(gpuloc, name) for name in gpuloc.__all__]
    classes = [each for each in public if inspect.isclass(each)]
    localizers = [each for each in classes if issubclass(each, Localizer)]
    errors = [each for each in classes if issubclass(each, Exception)]
    sections = {
        "Functions": [each for each in public if inspect.isfunction(each)],
        "Results": [each for each in classes if each not in localizers + errors],
        "In the place of pyscf.lo": [Localizer, *localizers, gpuloc.ibo.ibo],
        "Errors and warnings": errors,
    }
    lines = []
    for title, members in sections.items():
        lines.append(f"## {title}")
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
    return "\n\n".join([*lines, "## Examples and exit status", f"```text\n{root.epilog}\n```"])
