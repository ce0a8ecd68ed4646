"""Every experiment asserts its own numbers. Here each runs in its quick form, and must leave a figure."""

import re
import runpy
from pathlib import Path

import pytest

NAMES = sorted(path.stem for path in (Path(__file__).parents[1] / "experiments").glob("[a-z]*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.optimised
@pytest.mark.sampled(6)
def test_quick_experiment(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "--quick", "--output", str(tmp_path)])
    runpy.run_module(f"experiments.{name}", run_name="__main__")
    assert list(tmp_path.glob("*.png"))


def test_experiments_use_the_public_interface_alone():
    scripts = (Path(__file__).parents[1] / "experiments").glob("*.py")
    assert [path.name for path in scripts if re.search(r"rdsim(\._|_kernels)", path.read_text())] == []
