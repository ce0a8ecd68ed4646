"""Shim's two Hopf points in the protection q, and the one family of cycles that joins them.

Between them the kinetics are unstable, so no Turing instability lies there.
About 5 s: python -m experiments.bifurcation_protection
"""

import rdsim
from experiments._bifurcations import check, curves, values
from experiments._options import options


def main() -> None:
    chosen = options(__doc__)
    diagram = rdsim.continuation("holling-protection", {"q": (0.02, 0.88)}, modes=0 if chosen.quick else None)
    diagram.plot(chosen.output / "protection.png", overwrite=True)
    check("Hopf, q", values(diagram, "hopf", "q", mode=0), [0.12984379, 0.77015621])
    (cycles,) = curves(diagram, "cycle")
    check("ends of the cycles", sorted(cycles[0, [0, -1]]), [0.12984379, 0.77015621])
    check("steady bifurcations", values(diagram, "branch", "q"), [])


if __name__ == "__main__":
    main()
