"""What only a real card can show. `make test-cuda` runs these where there is one."""

import os

import jax
import numpy as np
import pytest

import rdsim
from rdsim._solve.operator import build_operator
from tests.cuda.test_emulated import CASES, exercise, on_cuda
from tests.kernels.test_backends import assert_same, random_state
from tests.support import last

pytestmark = [pytest.mark.cuda, pytest.mark.skipif(not os.getenv("RDSIM_ON_CARD"), reason="there is no GPU")]

SHORT = {"domain.cells": [70, 45], "time.end": 5, "time.frames": 3, "solver.rtol": 1e-6}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(3)
def test_the_kernel_agrees_with_xla(x64, name):
    case = CASES[name]()
    operators = on_cuda(case), build_operator(case)
    assert_same(*(jax.jit(exercise)(operator, case.values, random_state(case)) for operator in operators))


@pytest.mark.parametrize("backend", ["auto", "xla", "cuda"])
def test_runs_and_sweeps_agree_with_the_cpu(backend):
    on_card, on_cpu = (
        SHORT | {"solver.backend": backend, "solver.device": "gpu"},
        SHORT | {"solver.device": "cpu"},
    )
    np.testing.assert_allclose(
        *(last(rdsim.run("bd-cross", overrides=each)) for each in (on_card, on_cpu)), rtol=1e-5
    )
    sweeps = (rdsim.sweep("bd-cross", {"mu": [3.9, 4, 4.1]}, overrides=each) for each in (on_card, on_cpu))
    np.testing.assert_allclose(*(each.N for each in sweeps), rtol=1e-5)


def test_a_network_gives_the_same_bits_every_time():
    edges = {"network.edges": [[0, patch] for patch in range(1, 3000)], "time.end": 1}
    np.testing.assert_array_equal(*(last(rdsim.run("bd-cross", overrides=edges)) for _ in range(2)))
