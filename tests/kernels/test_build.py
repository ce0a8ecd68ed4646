"""Compiling, caching, and doing without."""

import logging
import platform
import re
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import rdsim
from rdsim._solve.operator import build_operator
from rdsim_kernels import cache
from rdsim_kernels.cpu.emit import emit_sweep
from rdsim_kernels.cpu.writer import Writer
from tests.support import last, python

SMALL = {
    "model": "fisher-kpp",
    "domain": {"cells": 50},
    "time": {"end": 1, "frames": 2},
    "solver": {"method": "rkc"},
}
BUILD = """
import rdsim, jax
from rdsim._solve.operator import build_operator
print(build_operator(rdsim.load_case("fisher-kpp", {"solver.backend": "native"}), device=jax.devices()[0]).backend)
"""


@pytest.mark.slow
def test_a_second_parameter_value_compiles_nothing(caplog):
    first = rdsim.run(SMALL)

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = rdsim.run(SMALL, overrides={"D": 2, "r": 0.5, "time.end": 2, "solver.rtol": 1e-5})
    assert caplog.messages == []
    assert first.attrs["backend"] == second.attrs["backend"] == "native"
    assert np.abs(last(first) - last(second)).max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("compiler", "reason"), [("no-such-compiler", "was not found"), ("false", "failed")])
def test_no_compiler_still_runs_and_says_so_once(monkeypatch, compiler, reason):
    expected = last(rdsim.run(SMALL))
    monkeypatch.setenv("CC", compiler)
    with pytest.warns(rdsim.RdsimWarning, match=f"XLA back end, because the C compiler .* {reason}") as said:
        result, _ = rdsim.run(SMALL), rdsim.run(SMALL)
    assert len(said) == 1 and result.attrs["backend"] == "xla"
    np.testing.assert_allclose(last(result), expected, atol=1e-12)
    with pytest.raises(rdsim.InputError, match='"native" cannot be used'):
        rdsim.run(SMALL, overrides={"solver.backend": "native"})


def test_an_operation_without_a_c_form_falls_back(x64):
    model = rdsim.Model(["u"], reaction=lambda u, p: -jax.scipy.special.gammaln(u))
    with pytest.warns(rdsim.RdsimWarning, match="operation 'lgamma'"):
        assert (
            build_operator(rdsim.Case(model=model, domain={"x": [0, 1]}), device=jax.devices()[0]).backend
            == "xla"
        )


def test_no_name_of_the_user_reaches_the_source(x64):
    case = rdsim.Case(
        equations={"system": "abort*laplace(system)"}, parameters={"abort": 1}, domain={"x": [0, 1]}
    )
    text = emit_sweep(
        Writer(build_operator(case).stencil(case.values), ["x"], ["abort", "spacing 0"], "float64")
    ).text
    assert "scalars[0]" in text and "abort" not in text and "system" not in text


@pytest.mark.slow
def test_the_cache_survives_concurrent_builds_and_a_truncated_entry(tmp_path):
    def build(_):
        return python("-c", BUILD, RDSIM_CACHE_DIR=str(tmp_path / "cache")).stdout

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(build, range(2))) == ["native\n"] * 2
    assert stat.S_IMODE((tmp_path / "cache").stat().st_mode) == 0o700
    entry = max((tmp_path / "cache/kernels").iterdir(), key=lambda path: path.stat().st_size)
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    assert build(None) == "native\n" and entry.read_bytes() == whole


def test_a_cache_that_others_can_write_to_is_not_used(monkeypatch, tmp_path):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("RDSIM_CACHE_DIR", str(tmp_path))
    with pytest.warns(UserWarning, match="other users can write"):
        assert tmp_path not in cache.folder("kernels").parents


@pytest.mark.slow
@pytest.mark.parametrize("version", range(14, 20))
def test_the_kernel_builds_with_clang_and_has_vector_maths(tmp_path, version):
    if not shutil.which(compiler := f"clang-{version}"):
        pytest.skip(f"{compiler} is not installed")
    script = """if True:
        import numpy as np
        from tests.support import rate
        case = {"equations": {"u": "laplace(u) + exp(-u)"}, "domain": {"x": [0, 9], "y": [0, 7], "cells": [9, 70]}}
        u = np.random.default_rng(0).uniform(0, 1, (1, 9, 70))
        np.testing.assert_allclose(rate(case, u, backend="native"), rate(case, u), atol=1e-12)
    """
    done = python("-c", script, cwd=Path(__file__).parents[2], CC=compiler, RDSIM_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr
    if platform.machine() == "x86_64" and platform.libc_ver()[0] == "glibc":
        assert re.search(rb"_ZGV\w+_exp", next(tmp_path.glob("kernels/*.so")).read_bytes())


def test_a_typed_number_keeps_all_its_digits_in_the_kernel():
    case = {"equations": {"u": "laplace(u) + 0.1"}, "domain": {"x": [0, 1], "cells": 3}, "initial": {"u": 0}}
    result = rdsim.run(
        {**case, "time": {"end": 0.01, "frames": 2}, "solver": {"method": "euler", "dt": 0.01}}
    )
    assert result.attrs["backend"] == "native"
    np.testing.assert_allclose(result.u[-1], 0.001, rtol=1e-14)
