"""A gradient through bd-cross on 128², beside the forward solve and Diffrax's gradient. About a minute.

The loss is the mean square of the last frame at t = 3, differentiated in D1, D3 and mu. Errors are of the
gradient, against one at a tolerance of 1e-8. rdsim's tolerance is set to be at least as accurate as Diffrax.
"""

from functools import partial
from typing import Any

import diffrax as dx
import jax
import jax.numpy as jnp
import numpy as np

import rdsim
from experiments.benchmarks._peers import bd_cross_field, grid
from experiments.benchmarks._timing import interleaved, table
from experiments.benchmarks.w1 import CASE

END, POINT = 3.0, np.array([0.01, 0.5, 4.0])


SOLVE = "rdsim, the solve on the native kernel"


def overrides(**solver: Any) -> dict[str, Any]:
    settings = {f"solver.{key}": value for key, value in {"method": "rkc3", **solver}.items()}
    return {"domain": grid((128, 128)), "time.end": END, **settings}


def simulator(**solver: Any) -> Any:
    return rdsim.simulator(CASE, overrides=overrides(**solver))


def our_loss(simulate: Any, point: Any) -> Any:
    return jnp.mean(simulate(dict(zip(("D1", "D3", "mu"), point, strict=True)))[-1] ** 2)


def diffrax_loss(start: Any, solver: Any, dt: float, point: Any) -> Any:
    """At a fixed step near the stability limit, with Diffrax's default checkpointing."""
    solution = dx.diffeqsolve(
        dx.ODETerm(bd_cross_field), solver, 0, END, dt, tuple(start), point, max_steps=2**14
    )
    return jnp.mean(jnp.stack(solution.ys) ** 2)


def main() -> None:
    with jax.enable_x64():
        native, xla = simulator(rtol=1e-5), simulator(rtol=1e-5, backend="xla")
        expected = jax.grad(partial(our_loss, simulator(rtol=1e-8)))(POINT)
        functions = {
            "rdsim, gradient": jax.grad(partial(our_loss, native)),
            "rdsim, gradient on XLA alone": jax.grad(partial(our_loss, xla)),
            "Diffrax, gradient, Euler": jax.grad(
                partial(diffrax_loss, native.initial(), dx.Euler(), END / 1350)
            ),
        }
        compiled = {name: jax.jit(function) for name, function in functions.items()}
        answers = {name: function(POINT) for name, function in compiled.items()}
        calls = {name: lambda f=f: f(POINT).block_until_ready() for name, f in compiled.items()}
        forward = partial(rdsim.run, CASE, overrides=overrides(rtol=1e-5))
        assert forward().attrs["backend"] == "native"
        seconds = interleaved({SOLVE: forward, **calls}, 7)
    rows = []
    for name, t in seconds.items():
        error = (
            f"{np.abs(np.asarray(answers[name]) / np.asarray(expected) - 1).max():.1e}"
            if name in answers
            else ""
        )
        rows.append(
            (name, error, f"{t:.3f}", f"{t / seconds[SOLVE]:.1f}", f"{t / seconds['rdsim, gradient']:.1f}")
        )
    table(["", "error", "seconds", "times the forward solve", "times rdsim's gradient"], rows)


if __name__ == "__main__":
    main()
