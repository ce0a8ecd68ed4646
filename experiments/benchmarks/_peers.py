"""Euler steps of bd-cross and Keller–Segel in rdsim and its peers, on one stencil, in float64.

Each function takes a state and a step, and gives `advance(steps)`, which steps on from that state. All cells
are `SPACING` wide and walls are no-flux.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rdsim
from rdsim._solve.integrator import Integrator
from rdsim._solve.operator import build_operator
from rdsim._solve.operator.build import thread_count
from rdsim._solve.stepper import METHODS
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.controller import RADIUS_MARGIN

SPACING = 20 / 256
Advance = Callable[[int], Any]

_KELLER_SEGEL = {
    "equations": {"n": "div(D*grad(n) - chi*n*grad(c)) + r*n*(1 - n)", "c": "laplace(c) + n - c"},
    "parameters": {"D": 1, "chi": 5, "r": 1},
}
TYPED = {
    "bd-cross": {"model": "bd-cross"},
    "bd-cross, typed": {
        "equations": {
            "N": "D1*laplace(N) + r*(1 - N/nu)*N - gamma*H/2",
            "P": "laplace(D2*(P - H) + D3*H) + Gamma*H/2 - mu*P",
        },
        "definitions": {"B": "gamma + N + P", "H": "2*N*P/(B + sqrt(B^2 - 4*N*P))"},
        "parameters": {"r": 1, "nu": 200, "gamma": 4, "Gamma": 10, "mu": 4, "D1": 0.01, "D2": 1, "D3": 0.5},
    },
    "Keller–Segel, typed, central": {**_KELLER_SEGEL, "densities": []},
    "Keller–Segel, typed, bounded": {**_KELLER_SEGEL, "densities": ["n", "c"]},
}


def grid(shape: tuple[int, ...]) -> dict[str, Any]:
    return {
        **{axis: [0, count * SPACING] for axis, count in zip("xyz", shape, strict=False)},
        "cells": list(shape),
    }


def ours(case: dict[str, Any], state: np.ndarray, dt: float, backend: str = "native") -> Advance:
    """The kernel that `method = "euler"` runs."""
    domain = {**grid(state.shape[1:]), **case.get("domain", {})}
    loaded = rdsim.load_case({**case, "domain": domain, "solver": {"backend": backend}})

    @jax.jit
    def euler(operator: Any, values: Any, u: jax.Array, steps: int) -> jax.Array:
        return operator.bind(values, u.dtype).kernel.euler(u, jnp.zeros(()), jnp.array(dt), steps)

    device = jax.devices("cpu")[0]
    u, operator, values = build_operator(loaded, device=device).place(device, state, loaded.values)
    return lambda steps: euler(operator, values, u, steps).block_until_ready()


def handling(n: Any, p: Any, sqrt: Callable[[Any], Any]) -> Any:
    return 2 * n * p / (4 + n + p + sqrt((4 + n + p) ** 2 - 4 * n * p))


def _devito_grid(shape: tuple[int, ...]) -> tuple[Any, Any, Callable[..., list[Any]]]:
    """The module, a grid, and a function that gives the equations of fields' no-flux walls."""
    os.environ.update(DEVITO_LANGUAGE="openmp", DEVITO_LOGGING="ERROR")
    import devito as dv

    mesh = dv.Grid(shape, extent=tuple((count - 1) * SPACING for count in shape), dtype=np.float64)
    ends = [
        (axis, pair) for axis, n in zip(mesh.dimensions, shape, strict=True) for pair in ((-1, 0), (n, n - 1))
    ]

    def mirror(*fields: Any) -> list[Any]:
        return [dv.Eq(*(f.indexify().subs(axis, i) for i in pair)) for axis, pair in ends for f in fields]

    return dv, mesh, mirror


class _StepByStep(Integrator):
    _budget = np.float64(2)


def devito_stabilised(case: rdsim.Case) -> Callable[[], np.ndarray]:
    """bd-cross by the very steps and stages that rdsim takes. It is spared their choice, and the error estimates."""
    integrator, schedule = _StepByStep.start(case), []
    state = np.array(integrator.state)

    def note(t: float) -> None:
        control = integrator.control
        if control.accepted > len(schedule):
            step = Step(*jnp.array([0.0, control.last_step, RADIUS_MARGIN * control.bounds.total]))
            recurrence = METHODS["rkc3"].recurrence(state, step)
            # A first row finds the rate at the start of the step.
            schedule.append(
                np.vstack([[0, 0, 0, 1, 0], np.asarray(recurrence.rows)[: int(recurrence.length) - 1, 1:]])
            )

    list(integrator.frames(case.times[1:], note))
    dv, mesh, mirror = _devito_grid(state.shape[1:])
    longest = max(map(len, schedule))
    sigma, a, b, c, d = columns = [
        dv.Function(name=name, dimensions=(mesh.time_dim,), shape=(longest,), dtype=np.float64)
        for name in "sabcd"
    ]
    u, f = ([dv.Function(name=f"{name}{i}", grid=mesh) for i in (0, 1)] for name in "uf")
    z = [dv.TimeFunction(name=f"z{i}", grid=mesh, time_order=2) for i in (0, 1)]
    n, h, phi = (
        dv.TimeFunction(name=name, grid=mesh, space_order=2, time_order=0) for name in ("n", "h", "phi")
    )
    p = u[1] + sigma * z[1]
    stage = [dv.Eq(n, u[0] + sigma * z[0]), dv.Eq(h, handling(n, p, dv.sqrt)), dv.Eq(phi, p - 0.5 * h)]
    rates = 0.01 * n.laplace + (1 - n * 0.005) * n - 2 * h, phi.laplace + 3 * h - 4 * phi
    updates = [dv.Eq(z[i].forward, a * z[i] + b * z[i].backward + c * rates[i] + d * f[i]) for i in (0, 1)]
    operator = dv.Operator([*stage, *mirror(n, phi), *updates], subs=mesh.spacing_map)
    prepared = dict(operator.arguments(time_M=0, nthreads=thread_count()))
    states, slopes, stages, tables = (
        [np.asarray(each.data) for each in fields] for fields in (u, f, z, columns)
    )

    def take(first: int, last: int) -> None:
        """`operator.apply` would spend milliseconds on its arguments."""
        arguments = prepared | {"time_m": first, "time_M": last}
        operator.cfunction(*(arguments[each.name] for each in operator.parameters))

    def solve() -> np.ndarray:
        states[0][:], states[1][:] = state
        for rows in schedule:
            for table, values in zip(tables, rows.T, strict=True):
                table[: len(rows)] = values
            take(0, 0)
            for i in (0, 1):
                slopes[i][:] = stages[i][0] = stages[i][1]
            take(1, len(rows) - 1)
            for i in (0, 1):
                states[i] += stages[i][len(rows) % 3]
        return np.array(states)

    return solve


def devito(model: str, state: np.ndarray, dt: float, stored: str = "H") -> Advance:
    """OpenMP on every core, with constants folded in. For bd-cross it keeps either H or the potential too."""
    dv, mesh, mirror = _devito_grid(state.shape[1:])
    u, v = (dv.TimeFunction(name=name, grid=mesh, space_order=2) for name in "uv")
    # With a plain Function, Devito would hoist the equation out of the time loop.
    h, phi = (dv.TimeFunction(name=name, grid=mesh, space_order=2, time_order=0) for name in ("h", "phi"))
    if model.startswith("Keller"):
        shifted = [(axis, axis + side * axis.spacing) for axis in mesh.dimensions for side in (-1, 1)]
        taxis = sum((u + u.subs(*to)) * (v.subs(*to) - v) for to in shifted) / (2 * SPACING**2)
        before, rates = mirror(u, v), (u.laplace - 5 * taxis + u * (1 - u), v.laplace + u - v)
    else:
        before, spread = [dv.Eq(h, handling(u, v, dv.sqrt)), *mirror(u, v, h)], v.laplace - 0.5 * h.laplace
        if stored == "potential":
            before, spread = [before[0], dv.Eq(phi, v - 0.5 * h), *mirror(u, phi)], phi.laplace
        rates = 0.01 * u.laplace + (1 - u * 0.005) * u - 2 * h, spread + 5 * h - 4 * v
    updates = [dv.Eq(field.forward, field + dt * rate) for field, rate in zip((u, v), rates, strict=True)]
    operator = dv.Operator(before + updates, subs=mesh.spacing_map)

    def advance(steps: int) -> Any:
        u.data[0], v.data[0] = state
        operator.apply(time_M=steps - 1, nthreads=thread_count())
        return u.data[steps % 2], v.data[steps % 2]

    return advance


def py_pde(state: np.ndarray, dt: float, backend: str, threaded: bool = False) -> Advance:
    """bd-cross as a hand-written rate, compiled together with its time loop."""
    import pde

    pde.config["backend.numba.multithreading"] = "always" if threaded else "never"
    pde.config["backend.jax.dtype_downcasting"] = False
    mesh = pde.CartesianGrid([[0, count * SPACING] for count in state.shape[1:]], state.shape[1:])
    xp = np if backend == "numba" else jnp

    class Equation(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            raise NotImplementedError("only the compiled rate is used")

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplace = mesh.make_operator("laplace", bc={"derivative": 0}, backend=backend, dtype=state.dtype)

            def rate(data: Any, t: float = 0) -> Any:
                n, p = data[0], data[1]
                h = 2 * n * p / (4 + n + p + xp.sqrt((4 + n + p) ** 2 - 4 * n * p))
                return xp.stack(
                    (0.01 * laplace(n) + (1 - n * 0.005) * n - 2 * h, laplace(p - 0.5 * h) + 5 * h - 4 * p)
                )

            return rate

    fields = pde.FieldCollection([pde.ScalarField(mesh, field) for field in state])
    stepper = pde.EulerSolver(Equation(), backend=backend, adaptive=False).make_stepper(fields, dt)

    def advance(steps: int) -> np.ndarray:
        fields.data[:] = state
        stepper(fields, 0.0, steps * dt)
        return fields.data

    return advance


def laplace(a: Any, spacing: float = SPACING) -> Any:
    padded = jnp.pad(a, 1, "edge")
    return (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * a) / spacing**2


def bd_cross_field(t: Any, state: Any, parameters: Any = (0.01, 0.5, 4.0)) -> Any:
    """As a Diffrax user would write it, in 2D. The parameters are D1, D3 and mu."""
    (n, p), (d1, d3, mu) = state, parameters
    h = handling(n, p, jnp.sqrt)
    return d1 * laplace(n) + (1 - n * 0.005) * n - 2 * h, laplace(p + (d3 - 1) * h) + 5 * h - mu * p


def diffrax(state: np.ndarray, dt: float) -> Advance:
    """Euler is its cheapest here: Tsit5, just as bound by stability, needs 3.4 times the evaluations."""
    import diffrax as dx

    @jax.jit
    def solve(start: Any, steps: Any) -> Any:
        term = dx.ODETerm(lambda t, y, _: bd_cross_field(t, y))
        return jnp.concatenate(dx.diffeqsolve(term, dx.Euler(), 0, steps * dt, dt, start, max_steps=None).ys)

    return lambda steps: solve(tuple(state), steps).block_until_ready()
