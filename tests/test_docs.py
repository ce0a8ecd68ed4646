"""The manual runs, links up, and builds as a site."""

import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from docs._scripts.gallery import gallery_page
from docs._scripts.snippets import run_notebook, run_page
from tests.support import python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.optimised
@pytest.mark.sampled(3)
def test_the_snippets_run(page, cli):
    run_page(page)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_notebook_runs(cli, monkeypatch):
    """All but its first cell of code, which installs."""
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(Image=lambda filename: None))
    namespace = run_notebook(ROOT / "docs/colab.ipynb", skip=1)
    assert Path("spots.gif").exists() and {"spots", "uniform"} <= set(namespace["atlas"].outcome.values.flat)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_notebook_makes_a_papers_figure(cli):
    namespace = run_notebook(ROOT / "docs/paper.ipynb")
    assert (
        Path("figure.pdf").exists()
        and namespace["check"].tuned_error < 1e-4
        and 0.7 < namespace["population"] < 0.9
    )


@pytest.mark.slow
def test_the_site_builds_with_no_warning(tmp_path):
    done = python("-m", "sphinx", "-q", "--fail-on-warning", ROOT / "docs", tmp_path / "site")
    assert done.returncode == 0, done.stderr
    assert "Simulates a case." in (tmp_path / "site/reference.html").read_text()
    assert "<mfrac>" in (tmp_path / "site/gallery.html").read_text()


def test_the_gallery_is_up_to_date_and_the_pictures_are_small_and_used():
    assert (ROOT / "docs/gallery.md").read_text() == gallery_page()
    pictures = list((ROOT / "docs/images").rglob("*.*"))
    text = "".join(page.read_text() for page in [*PAGES, ROOT / "docs/paper.ipynb"])
    assert [path for path in pictures if f"{path.relative_to(ROOT / 'docs')})" not in text] == []
    assert sum(path.stat().st_size for path in pictures) < 5e6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_page_model_and_public_name():
    import rdsim

    assert all(f"({page.name})" in (ROOT / "docs/index.md").read_text() + "(index.md)" for page in PAGES[1:])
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
