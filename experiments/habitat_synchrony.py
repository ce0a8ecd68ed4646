"""Lotka–Volterra patches joined by migration: Namba, chapter IV.

They fall into step and go on oscillating, unless one patch is held at the equilibrium. Five seconds:

    python -m experiments.habitat_synchrony
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure


def main() -> None:
    chosen = options(__doc__)
    case = rdsim.Case(
        model="lotka-volterra",
        parameters={"K": 0},
        network={"weights": {"u": [1, 0, 2, 0, 1, 0], "v": [0, 1, 0, 3, 0, 1]}},
        initial={"u": [1, 2.5, 0.4, 1.8, 3], "v": [1, 0.5, 2, 0.3, 1.2]},
        time={"end": 80, "frames": 81 if chosen.quick else 801},
        solver={"rtol": 1e-10},
    )
    figure, ((*series, lyapunov),) = new_figure(1, 3)
    for axes, (label, fixed) in zip(series, [("all patches free", []), ("patch 0 held", [0])], strict=True):
        result = rdsim.run(case, overrides={"network.fixed": fixed})
        function = sum(field - 1 - np.log(field) for field in (result.u, result.v)).sum("patch")
        assert function.diff("time").max() < 1e-9
        assert (function[-1] < 1e-2) == bool(fixed)
        axes.plot(result.time, result.u, linewidth=0.9)
        axes.set(xlabel="t", ylabel="prey in each patch", title=label)
        lyapunov.semilogy(result.time, function, label=label)
    lyapunov.set(xlabel="t", title="The Lyapunov function never increases")
    lyapunov.legend()
    figure.savefig(chosen.output / "habitat_synchrony.png", dpi=130)


if __name__ == "__main__":
    main()
