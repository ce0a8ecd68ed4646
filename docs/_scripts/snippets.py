"""Runs a page of the manual in the working folder: its Python blocks and its `rdsim` command lines, in order.

A TOML block that starts with `# name.toml` is saved under that name first.
"""

import json
import re
import shlex
from pathlib import Path
from typing import Any

from rdsim._cli import execute


def run_page(page: Path) -> None:
    namespace: dict[str, Any] = {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", block)):
            Path(named[1]).write_text(block)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith("rdsim ") and (code := execute(shlex.split(line, comments=True)[1:])):
                    raise RuntimeError(f"{page.name}: `{line}` ended with the exit code {code}.")


def run_notebook(path: Path, skip: int = 0) -> dict[str, Any]:
    """Gives the names that its cells of code define."""
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    namespace: dict[str, Any] = {}
    for cell in cells[skip:]:
        exec(compile("".join(cell["source"]), path.name, "exec"), namespace)
    return namespace
