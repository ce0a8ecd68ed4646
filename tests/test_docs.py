"""Runs the manual: each page's Python blocks and `rdsim` command lines, in order, in an empty folder.

A TOML block that starts with `# name.toml` is saved under that name first.
"""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support import python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.optimised
def test_the_snippets_run(page, cli):
    namespace = {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", block)):
            Path(named[1]).write_text(block)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith("rdsim "):
                    done = cli(*shlex.split(line, comments=True)[1:])
                    assert done.code == 0, f"{line}\n{done.err}"


@pytest.mark.slow
@pytest.mark.optimised
def test_the_notebook_runs(cli, monkeypatch):
    """All but its first cell of code, which installs."""
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(Image=lambda filename: None))
    cells, namespace = json.loads((ROOT / "docs/colab.ipynb").read_text())["cells"], {}
    for cell in [cell for cell in cells if cell["cell_type"] == "code"][1:]:
        exec("".join(cell["source"]), namespace)
    assert Path("spots.gif").exists() and {"spots", "uniform"} <= set(namespace["atlas"].outcome.values.flat)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_page_model_and_public_name():
    import rdsim

    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])
    assert all(f"`{name}`" in (ROOT / "docs/catalogue.md").read_text() for name in rdsim.models())
    assert all(f"`{name}" in (ROOT / "docs/api.md").read_text() for name in rdsim.__all__)


@pytest.mark.slow
def test_the_recipes_for_contributors_are_complete(tmp_path):
    shutil.copytree(ROOT / "rdsim", tmp_path / "rdsim")
    page = (ROOT / "docs/contributing.md").read_text()
    for path, source in re.findall(r"^```python\n# (\S+\.py)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        (tmp_path / path).write_text(source)
    entries = {
        "case/schema.py": ("Method = Literal[", '"midpoint", '),
        "expression/functions.py": ("FUNCTIONS = {", re.search(r'^"logistic".*', page, re.MULTILINE)[0]),
    }
    for name, (table, entry) in entries.items():
        path = tmp_path / "rdsim/_problem" / name
        path.write_text(path.read_text().replace(table, table + entry))
    script = """if True:
        import rdsim
        from rdsim._cli import execute
        keys = {"domain": {"x": [0, 1], "cells": 4}, "initial": {"u": 1}, "time": {"end": 2}}
        keys["solver"] = {"method": "midpoint"}
        result = rdsim.run({"equations": {"u": "laplace(u) + 2*u*logistic(0*u)"}, **keys})
        print(result.attrs["statistics"]["method"], result.attrs["backend"], f"{float(result.u[-1, 0]):.2f}")
        execute(["species", "bd-cross"])
    """
    done = python("-c", script, cwd=tmp_path)
    assert done.stdout.split() == ["midpoint", "native", "7.39", "N", "P"], done.stderr
