"""Dispersal driven by crowding: Namba, chapter II.

The range has a sharp edge, and a habitat below a critical size lets the population explode. Ten seconds:

    python -m experiments.habitat_crowding
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure


def main() -> None:
    chosen = options(__doc__)
    figure, ((profiles, sizes),) = new_figure(1, 2)
    u = rdsim.run("gurney-nisbet").u
    steady = np.maximum(4 - u.x**2, 0) ** 2 / 16
    assert abs(u[-1] - steady).max() < 1e-3
    for frame in (0, 3, 10, 100):
        profiles.plot(u.x, u[frame], label=f"t = {float(u.time[frame]):g}")
    profiles.plot(u.x, steady, "k:", label="exact steady state")
    profiles.set(xlabel="x", ylabel="u", title="A range with a sharp edge")
    profiles.legend(fontsize="small")

    lengths = np.linspace(1.2, 1.55, 8 if chosen.quick else 36)
    for label, diffusion, critical in [
        ("crowding", {"mu": 1, "d": 0}, 1.3093),
        ("linear", {"mu": 0, "d": 1}, 1.440961),
    ]:
        overrides = {
            **diffusion,
            "initial.u": 1e4,
            "time.end": 10,
            "time.frames": 3,
            "solver.method": "stiff",
        }
        totals = np.array(
            [rdsim.run("gurney-nisbet", overrides={**overrides, "L": L}).u.sum("x") for L in lengths]
        )
        growth = np.log(totals[:, 2] / totals[:, 1]) / 5
        found = np.interp(0, growth[::-1], lengths[::-1])
        print(f"Critical half-length with {label} dispersal: {found:.4f}; in theory {critical}")
        assert abs(found - critical) < 1e-3
        sizes.plot(lengths, growth, ".-", label=f"{label}: L = {found:.3f}")
    sizes.axhline(0, color="0.5", linewidth=0.8)
    sizes.set(
        xlabel="half-length L", ylabel="growth rate of a large population", title="Critical habitat size"
    )
    sizes.legend(title="dispersal", fontsize="small")
    figure.savefig(chosen.output / "habitat_crowding.png", dpi=130)


if __name__ == "__main__":
    main()
