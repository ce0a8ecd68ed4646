"""A map of habitat quality, recovered from an invasion by gradients through the simulation.

One gradient gives the derivative with respect to every cell of the map. About twenty seconds:

    python -m experiments.fit_habitat_map
"""

from typing import Any

import jax
import numpy as np
import optax

import rdsim
from experiments._options import options
from experiments._panels import new_figure


def main() -> None:
    chosen = options(__doc__)
    cells = 12 if chosen.quick else 40
    x, y = np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 2, indexing="ij")
    true = 1 + 0.6 * np.sin(7 * x) * np.cos(5 * y) - 0.5 * (np.hypot(x - 0.6, y - 0.5) < 0.15)
    case = rdsim.Case(
        model="fisher-kpp",
        parameters={"D": 0.002, "r": true},
        domain={"x": [0, 1], "y": [0, 1], "cells": cells},
        initial={"u": "0.05 + 0.5*exp(-20*x^2)"},
        time={"end": 4, "frames": 5},
        solver={"method": "rkc", "dt": 0.1},
    )
    with jax.enable_x64():
        simulate, optimiser = (
            rdsim.simulator(case),
            optax.adam(optax.cosine_decay_schedule(0.1, 1000), b2=0.99),
        )
        observed, estimate, losses = simulate(), np.ones_like(true), []

        @jax.jit
        def improve(estimate: Any, state: Any) -> tuple:
            loss, gradient = jax.value_and_grad(lambda r: ((simulate({"r": r}) - observed) ** 2).sum())(
                estimate
            )
            update, state = optimiser.update(gradient, state)
            return estimate + update, state, loss

        state = optimiser.init(estimate)
        for _ in range(1000):
            estimate, state, loss = improve(estimate, state)
            losses.append(float(loss))
    error = np.linalg.norm(np.asarray(estimate) - true) / np.linalg.norm(true)
    print(f"Relative error of the recovered map: {error:.1e}")
    assert error < 0.01

    figure, ((history, *maps),) = new_figure(1, 3, (4, 3.5))
    history.semilogy(losses)
    history.set(xlabel="Adam step", ylabel="loss")
    for axes, title, values in zip(
        maps, ("True growth rate", "Recovered"), (true, np.asarray(estimate)), strict=True
    ):
        image = axes.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), vmin=true.min(), vmax=true.max())
        axes.set(title=title, xlabel="x", ylabel="y")
    figure.colorbar(image, ax=maps[1], shrink=0.8)
    figure.savefig(chosen.output / "fit_habitat_map.png", dpi=130)


if __name__ == "__main__":
    main()
