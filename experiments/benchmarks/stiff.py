"""searching-handling on 128²: cost as ε → 0, and beside SciPy's BDF and Diffrax at ε = 1e-4. About three minutes.

Each peer gets the loosest tolerance, from a ladder, at which its error is no larger than the goal. Diffrax's
implicit solvers factorise a dense Jacobian by default, which would take 19 GB here, so they get a Krylov
solver; a run is given up once it has taken as long as SciPy.
"""

import multiprocessing
import queue
import time
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import rdsim
from experiments.benchmarks._timing import final_state, interleaved, relative_error, table

CELLS, END, EPS, GOAL = 128, 2.0, 1e-4, 1e-4
DIFFUSIVITIES = np.array([0.05, 1, 0.2])
CASE = {
    "model": "searching-handling",
    "domain": {"x": [0, 4], "y": [0, 4], "cells": CELLS},
    "initial": {"N": "2 + cos(pi*x/4)*cos(pi*y/4)", "ps": "1 + 0.5*cos(pi*x/2)*cos(pi*y/4)", "ph": 0},
    "time": {"end": END, "frames": 2},
}


def ours(eps: float, method: str = "stiff", rtol: float = 1e-4) -> Any:
    return rdsim.run(CASE, overrides={"eps": eps, "solver.method": method, "solver.rtol": rtol})


def reactions(n: Any, ps: Any, ph: Any) -> tuple:
    capture = n * ps / (1 + 0.5 * ps)
    switch = (capture - ph) / EPS
    return (1 - 0.2 * n) * n - capture, -switch + 1.5 * ph - 0.5 * ps, switch - 0.5 * ph


def scipy_bdf(start: np.ndarray, rtol: float) -> np.ndarray:
    line = sparse.diags([1.0, [-1.0, *[-2.0] * (CELLS - 2), -1.0], 1.0], [-1, 0, 1], (CELLS, CELLS))
    diffusion = sparse.kron(np.diag(DIFFUSIVITIES), sparse.kronsum(line, line) * (CELLS / 4) ** 2, "csr")
    diffusion.eliminate_zeros()

    def jacobian(_: float, y: np.ndarray) -> Any:
        u = y.reshape(3, -1)  # The complex step gives exact derivatives.
        columns = [np.imag(reactions(*(u + 1e-30j * unit[:, None]))) * 1e30 for unit in np.eye(3)]
        return (
            diffusion + sparse.bmat([[sparse.diags(column[i]) for column in columns] for i in range(3)])
        ).tocsc()

    def rate(_: float, y: np.ndarray) -> np.ndarray:
        return diffusion @ y + np.ravel(reactions(*y.reshape(3, -1)))

    solution = solve_ivp(
        rate, (0, END), start.ravel(), "BDF", [END], rtol=rtol, atol=rtol * 1e-2, jac=jacobian
    )
    return solution.y.reshape(start.shape)


def diffrax_implicit(name: str, start: np.ndarray, results: Any) -> None:
    """Reports once when it has compiled, and again with the answer."""
    import diffrax as dx
    import jax
    import jax.numpy as jnp
    import lineax
    import optimistix

    from experiments.benchmarks._peers import laplace

    jax.config.update("jax_enable_x64", True)
    spread = dx.ODETerm(
        lambda t, y, _: jnp.stack([d * laplace(u, 4 / CELLS) for d, u in zip(DIFFUSIVITIES, y, strict=True)])
    )
    react = dx.ODETerm(lambda t, y, _: jnp.stack(reactions(*y)))
    whole = dx.ODETerm(lambda *given: spread.vf(*given) + react.vf(*given))
    newton = optimistix.Newton(1e-4, 1e-6, linear_solver=lineax.BiCGStab(1e-3, 1e-7, max_steps=500))
    controller, term = (
        dx.PIDController(1e-4, 1e-6),
        dx.MultiTerm(spread, react) if "KenCarp" in name else whole,
    )

    def solve(y: Any) -> Any:
        solver = getattr(dx, name)(root_finder=newton)
        return dx.diffeqsolve(
            term, solver, 0, END, EPS / 10, y, stepsize_controller=controller, max_steps=None
        ).ys[0]

    compiled = jax.jit(solve).lower(start).compile()
    results.put(None)
    results.put(np.asarray(compiled(start)))


def diffrax_row(name: str, start: np.ndarray, expected: np.ndarray, patience: float, own: float) -> tuple:
    context = multiprocessing.get_context("spawn")
    results = context.Queue()
    process = context.Process(target=diffrax_implicit, args=(name, start, results))
    process.start()
    results.get(timeout=40)
    began = time.perf_counter()
    try:
        error, seconds = relative_error(results.get(timeout=patience), expected), time.perf_counter() - began
        return f"Diffrax, {name}", f"{error:.1e}", f"{seconds:.1f}", f"{seconds / own:.0f}"
    except queue.Empty:
        return f"Diffrax, {name}", "", f"over {patience:.0f}", f"over {patience / own:.0f}"
    finally:
        process.kill()


def main() -> None:
    runs = {
        (method, eps): partial(ours, eps, method)
        for method in ("stiff", "auto")
        for eps in (1e-2, 1e-4, 1e-8)
    }
    converged = {eps: ours(eps, rtol=1e-6) for eps in (1e-2, 1e-4, 1e-8)}
    results = {key: run() for key, run in runs.items()}
    errors = {key: relative_error(final_state(results[key]), final_state(converged[key[1]])) for key in runs}
    seconds = interleaved(runs, 3)
    rows = [
        (
            method,
            results[method, eps].attrs["statistics"]["method"],
            f"{eps:.0e}",
            f"{errors[method, eps]:.1e}",
            f"{t:.2f}",
        )
        for (method, eps), t in seconds.items()
    ]
    table(["method", "ended as", "ε", "error", "seconds"], rows)
    assert errors["stiff", EPS] <= GOAL

    start, expected = converged[EPS].isel(time=0).to_dataarray().values, final_state(converged[EPS])
    for rtol in (3e-4, 1e-4, 1e-5):
        began = time.perf_counter()
        error, bdf = relative_error(scipy_bdf(start, rtol), expected), time.perf_counter() - began
        if error <= GOAL:
            break
    own = seconds["stiff", EPS]
    rows = [("rdsim, stiff", f"{errors['stiff', EPS]:.1e}", f"{own:.2f}", "1")]
    rows.append((f"SciPy, BDF, rtol {rtol:g}", f"{error:.1e}", f"{bdf:.1f}", f"{bdf / own:.0f}"))
    print(f"SciPy took {bdf:.1f} s for an error of {error:.1e}; now Diffrax.\n", flush=True)
    rows += [diffrax_row(name, start, expected, bdf, own) for name in ("Kvaerno3", "KenCarp4")]
    table(["ε = 1e-4", "error", "seconds", "times rdsim's"], rows)


if __name__ == "__main__":
    main()
