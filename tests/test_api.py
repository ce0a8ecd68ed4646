"""docs/api.md and the code name the same functions, arguments and members."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import rdsim
from rdsim._problem.case import keys, schema

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text()
OBJECTS = re.search(r"^## Objects\n.*?(?=^## )", PAGE, re.DOTALL | re.MULTILINE)[0]
NAMES = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` ", PAGE.replace(OBJECTS, ""), re.MULTILINE))
MEMBERS = {
    name: dict(re.findall(r"`(\w+)(\(.*?\))?`", cells))
    for name, cells in re.findall(r"^\| `(\w+)` (.*)", OBJECTS, re.MULTILINE)
}
CLASSES = [getattr(rdsim, name) for name in MEMBERS]
FUNCTIONS = sorted(name for name in rdsim._HOMES if name.islower())


def check_arguments(function, text):
    """The page explains `overrides` and `overwrite` once for all. An ellipsis stands for further keywords."""
    implied = ("self", "overrides", "overwrite")
    actual = [name for name in inspect.signature(function).parameters if name not in implied]
    listed = [name for name in re.findall(r"(\w+)(?:=\w+)?", text) if name not in implied]
    assert listed == (actual[: len(listed)] if "…" in text else actual)


def test_the_public_names():
    assert sorted({*NAMES, *MEMBERS}) == sorted(rdsim.__all__) == dir(rdsim)
    for_type_checkers = re.findall(r"(\w+) as \1", inspect.getsource(rdsim))
    assert sorted(for_type_checkers) == sorted(rdsim._HOMES)
    assert sorted(MEMBERS) == sorted(rdsim._HOMES.keys() - set(FUNCTIONS))


@pytest.mark.parametrize("name", [*FUNCTIONS, "Model"])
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


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_explains_every_argument_and_the_result(name):
    function = getattr(rdsim, name)
    text = inspect.getdoc(function)
    explained = re.findall(r"^    (\w+): ", text.partition("Returns:")[0], re.MULTILINE)
    assert explained == list(inspect.signature(function).parameters)
    assert "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, "Case", "Model"])
@pytest.mark.optimised
@pytest.mark.sampled(3)
def test_the_example_in_help_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(getattr(rdsim, name)), {"rdsim": rdsim}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize(
    ("typed", "checked"),
    [
        (keys.CaseKeys, schema.Document),
        (keys.DomainKeys, schema.GridSection),
        (keys.NetworkKeys, schema.NetworkSection),
        (keys.ConditionKeys, schema.Condition),
        (keys.TimeKeys, schema.Time),
        (keys.EventKeys, schema.EventSection),
        (keys.SolverKeys, schema.Solver),
        (keys.LimitKeys, schema.Limit),
    ],
)
def test_editors_are_offered_exactly_the_keys_of_a_case(typed, checked):
    assert tuple(typed.__annotations__) == checked.__struct_fields__
