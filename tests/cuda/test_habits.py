"""First contact with a card, and sharing it."""

import os

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsim
from rdsim._base import first_contact
from rdsim._cli import startup
from rdsim._solve.integrator import integrator
from rdsim._solve.operator import build_operator
from rdsim._solve.operator.build import for_gpu
from rdsim._studies.sweep import workers
from rdsim_kernels.xla.ordered_sums import ordered_sums, summing_tables
from tests.support import last, rate

LINE = {"model": "fisher-kpp", "domain": {"cells": 33}, "time": {"end": 1, "frames": 2}}


@pytest.mark.slow
def test_a_crash_in_the_trial_is_survived_and_remembered(monkeypatch):
    def crash(device):
        os.abort()

    assert first_contact.objection("a subject", crash, jax.devices()[0]) == "crashed in its trial (Aborted)"
    monkeypatch.setattr(first_contact, "_verdicts", {})
    monkeypatch.setattr(first_contact, "in_child", None)
    assert first_contact.objection("a subject", crash, jax.devices()[0]) == "crashed in its trial (Aborted)"


@pytest.mark.slow
def test_a_kernel_that_fails_its_trial_is_not_used(emulated):
    """The child has no emulator, and so no card."""
    with pytest.warns(
        rdsim.RdsimWarning, match="XLA back end, because the CUDA kernel failed in its trial.*NVIDIA"
    ):
        assert rdsim.run(LINE).attrs["backend"] == "xla"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_long_run_takes_up_graphs_only_if_they_pass(monkeypatch):
    case, verdicts = {**LINE, "solver": {"backend": "xla"}, "time": {"end": 1, "frames": 40}}, []
    expected, ask, calls = last(rdsim.run(case)), integrator.graph_objection, []
    monkeypatch.setattr(integrator, "is_gpu", lambda device: True)
    monkeypatch.setattr(integrator, "_WORTH_GRAPHS", 0)
    monkeypatch.setattr(
        integrator, "graph_advance", lambda *given: calls.append(1) or integrator.compiled_advance(*given)
    )
    monkeypatch.setattr(
        integrator, "graph_objection", lambda *given: verdicts.append(ask(*given)) or "crashed"
    )
    with pytest.warns(rdsim.RdsimWarning, match="without CUDA graphs, which crashed"):
        rdsim.run(case)
    assert verdicts in ([""], [integrator.SLOWER]) and not calls
    monkeypatch.setattr(integrator, "graph_objection", lambda *given: "")
    np.testing.assert_allclose(last(rdsim.run(case)), expected, rtol=1e-9)
    assert calls


@pytest.mark.parametrize(
    "arguments", ["run --device cpu", "sweep --device=cpu", "run --set solver.device=cpu", "run"]
)
def test_the_command_line_takes_no_more_of_a_card_than_it_needs(monkeypatch, arguments):
    monkeypatch.setattr(os, "environ", {"JAX_COMPILATION_CACHE_DIR": ""})
    startup.configure(arguments.split())
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert os.environ.get("JAX_PLATFORMS") == ("cpu" if "cpu" in arguments else None)


def test_workers_on_a_host_take_its_cards_in_turn(monkeypatch, tmp_path):
    monkeypatch.setenv("RDSIM_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    monkeypatch.setattr(workers, "card_count", lambda: 2)
    shown = []
    monkeypatch.setattr(jax.config, "update", lambda key, value: shown.append((key, value)))
    for _ in range(3):
        workers.local_rank.cache_clear()
        workers.worker_device.__wrapped__("auto")
    assert shown == [("jax_cuda_visible_devices", card) for card in "010"]


@given(st.lists(st.sampled_from([0, 0, 0, 0, 2, 3]), max_size=150))
def test_summing_tables_add_each_term_once_to_its_group(groups):
    groups, terms = np.array(groups, int), np.arange(1.0, len(groups) + 1)
    expected = np.bincount(groups, terms, 5)
    for table in summing_tables(groups, 5):
        terms = np.append(terms, 0)[table].sum(axis=0)
    np.testing.assert_array_equal(terms, expected)


def test_a_network_on_a_gpu_scatters_nothing(x64):
    edges = [[0, patch] for patch in range(1, 20)] + [[3, 4]]
    case = rdsim.Case(equations={"u": "laplace(u*v)", "v": "div(u*grad(v))"}, network={"edges": edges})
    u, system = np.random.default_rng(0).uniform(1, 2, (2, 20)), for_gpu(build_operator(case)).bind({}, float)
    np.testing.assert_allclose(jax.jit(system.rate)(u, 0.0), rate(case, u), atol=1e-12)
    assert "scatter" not in jax.jit(system.rate).lower(u, 0.0).as_text()
    assert ordered_sums(np.ones(2), summing_tables(np.array([1, 1]), 2)).tolist() == [0, 2]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_gpu_s_loops_can_be_differentiated(x64, monkeypatch):
    def slopes():
        simulate = rdsim.simulator(LINE, overrides={"solver.backend": "xla", "solver.method": "rkc3"})
        return [float(mode(lambda r: simulate({"r": r})[-1].sum())(1.0)) for mode in (jax.grad, jax.jacfwd)]

    expected = slopes()
    monkeypatch.setattr("rdsim._solve.operator.build.is_gpu", lambda device: True)
    monkeypatch.setattr("rdsim._solve.operator.build.GPU_TURNS", (2, 2))  # A CPU compiles long ones slowly.
    assert slopes() == pytest.approx(expected, rel=1e-8)
