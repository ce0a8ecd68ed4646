"""Programs are shared between cell counts and between processes, and give the same numbers for it."""

import logging

import jax
import numpy as np
import pytest

import rdsim
from rdsim._solve.integrator import Integrator, plan
from tests.support import last, python

PLANE = {"x": [0, 9], "y": [1, 8], "cells": [19, 11]}
BASE = {
    "equations": {"a": "laplace((0.3 + b^2)*a) + a*(1 - a - b)", "b": "0.1*laplace(b) + b*(a - 0.4)"},
    "initial": {"a": "1 + 0.5*cos(x)", "b": "0.5 + 0.01*x"},
    "domain": PLANE,
    "time": {"end": 2, "frames": 5},
}
KINDS = {
    "walls": {"boundary": {"a": {"x_max": {"value": 1}, "y_min": {"flux": "0.01*x"}}}},
    "periodic line": {"domain": {"x": [0, "2*pi"], "cells": 45, "periodic": True}},
    "mask and map": {
        "domain": {**PLANE, "mask": "(x - 4)^2 + (y - 3)^2 > 5"},
        "equations": {**BASE["equations"], "b": "div(K*grad(b) - 0.1*b*grad(a))"},
        "parameters": {"K": np.linspace(0.1, 0.2, 19 * 11).reshape(19, 11)},
    },
    "box": {"domain": {**PLANE, "z": [0, 1], "cells": [19, 5, 3], "periodic": ["y"]}},
    "eighth order": {"solver": {"space": "eighth-order"}, "domain": {"x": [0, "2*pi"], "cells": 40}},
}


def finish(case):
    integrator = Integrator.start(rdsim.load_case(case))
    return integrator.advance(2), integrator.plan, integrator.statistics


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sampled(2)
def test_a_shared_program_gives_what_a_grid_s_own_gives(monkeypatch, kind):
    shared, first_plan, cost = finish(BASE | KINDS[kind])
    monkeypatch.setattr("rdsim._solve.integrator.integrator.may_resize", lambda *_: False)
    own, second_plan, same_cost = finish(BASE | KINDS[kind])
    assert first_plan.resizable and not second_plan.resizable and cost == same_cost
    np.testing.assert_allclose(shared, own, atol=1e-11, rtol=0)


def test_other_cells_compile_no_loop(caplog):
    rdsim.run(BASE)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert rdsim.run(BASE, overrides={"domain.cells": [23, 14]}).a.shape == (5, 23, 14)
    assert not [message for message in caplog.messages if "advance" in message]


@pytest.mark.slow
def test_a_long_run_gets_its_own_program_and_resumes_bit_for_bit(monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "_SHORT_RUN", 12)
    whole = rdsim.run(BASE, tmp_path / "whole.zarr")
    early = rdsim.run(BASE, tmp_path / "parts.zarr", overrides={"time.end": 0.5, "time.frames": 2})
    assert (
        early.attrs["checkpoint"]["plan"]["resizable"] and not whole.attrs["checkpoint"]["plan"]["resizable"]
    )
    np.testing.assert_array_equal(last(rdsim.run(BASE, tmp_path / "parts.zarr", resume=True)), last(whole))


SCRIPT = """
import jax, rdsim
before, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: compiled.append((event, more)))
case = {"model": "fisher-kpp", "domain": {"cells": 90}, "time": {"end": 1, "frames": 2}}
print(float(rdsim.run(case).u.sum()), dict(jax.config.values) == before)
print(any("backend_compile" in event and "advance" in str(more) for event, more in compiled))
"""


@pytest.mark.slow
def test_a_later_process_compiles_nothing_and_jax_keeps_its_settings(tmp_path):
    def answer():
        done = python("-c", SCRIPT, RDSIM_CACHE_DIR=str(tmp_path / "cache"))
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    total, *first = answer()
    assert first == ["True", "True"] and answer() == [total, "True", "False"]
    for entry in (tmp_path / "cache/programs").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert answer() == [total, "True", "True"]
