"""Runs the manual: each page's Python blocks and `rdsim` command lines, in order, in an empty folder.

A TOML block that starts with `# name.toml` is saved under that name first.
"""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_page_model_and_public_name():
    import rdsim

    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])
    assert all(f"`{name}`" in (ROOT / "docs/catalogue.md").read_text() for name in rdsim.models())
    assert all(f"`{name}" in (ROOT / "docs/api.md").read_text() for name in rdsim.__all__)
