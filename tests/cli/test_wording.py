import ast
import re
from pathlib import Path

import pytest

import rdsim
from rdsim._cli.wording import with_flags


@pytest.mark.parametrize(
    ("library", "command_line"),
    [
        ("output: it exists. Use `overwrite=True`.", "output: it exists. Use --overwrite."),
        ("vary D1: too narrow. Widen `vary`.", "--vary D1: too narrow. Widen --vary."),
        ('Use `rdsim.analyze` with `at={"x": 0, "t": 0}`.', "Use `rdsim analyze` with --at x=0 --at t=0."),
        ('List none: `overrides={"densities": []}`.', "List none: --set 'densities=[]'."),
        ("Give a range for D1, as in `within=(0, 1)`.", "Give a range for D1, as in --critical D1=0:1."),
        ("species: 'u' is named twice; see `densities`.", "species: 'u' is named twice; see `densities`."),
        ("vary.D1: expected numbers.", "vary.D1: expected numbers."),
    ],
)
def test_arguments_become_flags(library, command_line):
    assert with_flags(library) == command_line


def test_one_mistake_is_named_in_the_words_of_each_interface(cli):
    with pytest.raises(rdsim.InputError, match=r"^eps: "):
        rdsim.limit("searching-handling", [-1])
    assert cli("limit", "searching-handling", "--eps", "-1").err.startswith("error: --eps: ")


def test_only_the_command_line_speaks_of_flags():
    # A report prints the command line that makes its result again, and the explorer one that goes on from its state.
    exempt = ("_cli", "report", "saving.py")
    spoken = []
    for path in Path(rdsim.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and id(n) not in docstrings]
        if not set(exempt) & set(path.parts[-3:]):
            spoken += [text for text in texts if isinstance(text, str) and re.search(r"--[a-z]", text)]
    assert spoken == []
