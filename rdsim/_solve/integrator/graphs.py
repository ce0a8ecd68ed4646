"""CUDA graphs keep a whole loop on the card, so that the host never waits. In some releases of XLA they crash."""

import time

import jax
import numpy as np

from rdsim._base import first_contact
from rdsim._problem.case import Case
from rdsim._solve.integrator.compiled import compiled_advance, graph_advance
from rdsim._solve.integrator.plan import Plan
from rdsim._solve.operator import Operator
from rdsim._solve.operator.trial import load_cuda_kernel

SLOWER = "are no quicker"
# The trial goes on with the run for this many evaluations.
_EVALUATIONS = np.float64(500)


def _trial(
    device: jax.Device, case: Case, plan: Plan, operator: Operator, state: np.ndarray, *progress: np.ndarray
) -> str:
    """Graphs launch the same kernels, so they must give the same bits."""
    if operator.backend == "cuda":
        load_cuda_kernel(operator, case.values, case.solver.dtype, device)
    results, seconds = [], []
    for program in (compiled_advance, graph_advance) * 2:  # The first calls compile.
        u, placed, values = operator.place(device, state, case.values)
        start = time.perf_counter()
        results.append(np.asarray(program(placed, values, plan.settings(case), u, *progress, _EVALUATIONS).u))
        seconds.append(time.perf_counter() - start)
    if not all(np.array_equal(result, results[0], equal_nan=True) for result in results):
        return "change the result"
    return SLOWER * (seconds[-1] >= seconds[-2])


def graph_objection(
    device: jax.Device, case: Case, plan: Plan, operator: Operator, state: np.ndarray, *progress: np.ndarray
) -> str:
    """Why this run should not use graphs; empty if it should. `progress` is the packed control and the times."""
    with jax.enable_x64():
        arguments = operator, case.values, plan.settings(case), state, *progress, _EVALUATIONS
        program = graph_advance.jitted.lower(*arguments).as_text()
    return first_contact.objection(program, _trial, device, case, plan, operator, state, *progress)
