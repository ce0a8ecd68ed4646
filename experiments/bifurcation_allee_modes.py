"""Examples 5.7 and 5.8 of Wang, Shi and Wei, and their prey-only patterns, all of which are unstable.

The source prints 0.6123 for the loop of example 5.8; it lies at 0.616404.
About 20 s: python -m experiments.bifurcation_allee_modes
"""

import numpy as np

import rdsim
from experiments._bifurcations import check, values
from experiments._options import options

STEADY = [0.584671, 0.698474, 0.713498, 0.698398, 0.665976, 0.613066, 0.512640]


def main() -> None:
    chosen = options(__doc__)
    first = rdsim.continuation("allee-holling", {"lam": (0.5, 0.8)}, patterns=0 if chosen.quick else 7)
    first.plot(chosen.output / "allee_example_5_7.png", overwrite=True)
    check("5.7, Hopf", values(first, "hopf", "lam", on="equilibrium"), [0.729150, 0.760131, 0.769783])
    check("5.7, steady", values(first, "branch", "lam", on="equilibrium"), sorted(STEADY))
    check("5.7, loop", values(first, "heteroclinic", "lam"), [0.767013])
    if chosen.quick:
        return

    second = rdsim.continuation("allee-holling", {"lam": (0.1, 0.7)}, overrides={"b": 0.1}, patterns=0)
    second.plot(chosen.output / "allee_example_5_8.png", overwrite=True)
    check(
        "5.8, Hopf and steady points",
        [len(values(second, kind, "lam")) for kind in ("hopf", "branch")],
        [5, 17],
    )
    check("5.8, loop", values(second, "heteroclinic", "lam"), [0.616404])

    prey = rdsim.continuation("allee-holling", {"d1": (0.025, 0.6)}, patterns=4)
    prey.plot(chosen.output / "allee_prey_only.png", overwrite=True)
    check("prey only", values(prey, "branch", "d1", on="equilibrium"), 0.5 / np.arange(4, 0, -1) ** 2)
    patterns = [branch for branch in prey.branches if branch["kind"] == "pattern"]
    assert len(patterns) >= 4 and not any(any(branch["stable"]) for branch in patterns)


if __name__ == "__main__":
    main()
