"""docs/api.md and the code name the same functions, arguments and members."""

import inspect
import re
from pathlib import Path

import pytest

import rdsim
from rdsim._studies.continuation.diagram import Diagram
from rdsim._studies.fit.api import Fit
from rdsim._studies.limit.study import LimitStudy
from rdsim._studies.simulator import Simulator
from rdsim._studies.stability.results import Analysis, Equilibrium
from rdsim._studies.stability.turing_search import Found, TuringSearch
from rdsim._studies.verify import Verification

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text()
OBJECTS = re.search(r"^## Objects\n.*?(?=^## )", PAGE, re.DOTALL | re.MULTILINE)[0]
NAMES = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` ", PAGE.replace(OBJECTS, ""), re.MULTILINE))
MEMBERS = {
    name: dict(re.findall(r"`(\w+)(\(.*?\))?`", cells))
    for name, cells in re.findall(r"^\| `(\w+)` (.*)", OBJECTS, re.MULTILINE)
}
CLASSES = [
    rdsim.Case,
    rdsim.Model,
    Analysis,
    Equilibrium,
    Found,
    TuringSearch,
    Diagram,
    LimitStudy,
    Fit,
    Verification,
    Simulator,
]


def check_arguments(function, text):
    """The page explains `overrides` and `overwrite` once for all. An ellipsis stands for further keywords."""
    implied = ("self", "overrides", "overwrite")
    actual = [name for name in inspect.signature(function).parameters if name not in implied]
    listed = [name for name in re.findall(r"(\w+)(?:=\w+)?", text) if name not in implied]
    assert listed == (actual[: len(listed)] if "…" in text else actual)


def test_the_public_names():
    assert sorted(NAMES) == sorted(rdsim.__all__) == dir(rdsim)
    for_type_checkers = re.findall(r"import (\w+) as \1", inspect.getsource(rdsim))
    assert sorted(for_type_checkers) == sorted(rdsim._HOMES)
    assert list(MEMBERS) == [kind.__name__ for kind in CLASSES]


@pytest.mark.parametrize("name", sorted(rdsim._HOMES.keys() - {"Case"}))
def test_the_arguments(name):
    check_arguments(getattr(rdsim, name), NAMES[name])


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_the_members(kind):
    found = {
        *dir(kind),
        *getattr(kind, "__dataclass_fields__", ()),
        *re.findall(r"self\.(\w+)", inspect.getsource(kind)),
    }
    listed = MEMBERS[kind.__name__]
    assert listed.keys() <= found
    if kind is not rdsim.Case:  # The solvers read more of a case than users may rely on.
        assert {name for name in found if not name.startswith("_")} <= listed.keys()
    for name, arguments in listed.items():
        if arguments:
            check_arguments(getattr(kind, name), arguments)
