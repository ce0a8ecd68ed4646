"""Sphinx's settings for `make docs`. The pages are plain Markdown, which reads as well without this."""

import re
from pathlib import Path
from typing import Any

import rdsim
from rdsim._output import typesetting
from rdsim._problem import catalogue

project = html_title = "rdsim"
release = rdsim.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_scripts"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["manual.css"]
myst_heading_anchors = 3
highlight_language = "none"
default_role = "code"
autodoc_typehints = "none"
# The notebooks are run by the tests, and their figures are among the manual's pictures.
nb_execution_mode = "off"


def _typeset_gallery(text: str) -> str:
    """Replaces each model's equations, as typed, by MathML."""

    def typeset(found: re.Match[str]) -> str:
        return f"{found[1]}<div>{typesetting.model(catalogue.entry(found[2]))}</div>"

    return re.sub(r"(^## (\S+)\n.*?)```equations\n.*?```", typeset, text, flags=re.DOTALL | re.MULTILINE)


def _reference() -> str:
    """An entry for each public name, from its docstring. A class shows the members that api.md lists as public."""
    overview, entries = (Path(__file__).parent / "api.md").read_text(), []
    for name in sorted(rdsim.__all__, key=lambda name: (name[0].isupper(), name)):
        row = re.search(rf"^\| `{name}` \|.*\|(.*)\|$", overview.partition("## Objects")[2], re.MULTILINE)
        methods = re.findall(r"`([a-z]\w*)\(", row[1]) if row else []
        members = f"   :members: {', '.join(methods)}\n" if methods else ""
        directive = "autofunction" if name.islower() else "autoclass"
        signature = "" if name.islower() or name in ("Case", "Model") else "()"
        entries.append(f"```{{eval-rst}}\n.. {directive}:: rdsim.{name}{signature}\n{members}```\n")
    return "\n".join(entries)


def _navigation(index: str) -> str:
    """The side bar has the headings and the links of the index page."""
    trees = []
    for heading, body in re.findall(r"^## (.+)\n([\s\S]*?)(?=^## |\Z)", index, re.MULTILINE):
        links = re.findall(r"^\| \[(.+?)\]\((\w+)\.(?:md|ipynb)\)", body, re.MULTILINE)
        pages = "".join(f"{title} <{page}>\n" for title, page in links)
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}```\n")
    return "\n".join(trees)


def _complete(_app: Any, page: str, source: list[str]) -> None:
    if page == "gallery":
        source[0] = _typeset_gallery(source[0])
    elif page == "reference":
        source[0] += "\n" + _reference()
    elif page == "index":
        source[0] += "\n" + _navigation(source[0])


def setup(app: Any) -> None:
    app.connect("source-read", _complete)
