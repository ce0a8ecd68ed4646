"""The Turing regions of cross-diffusion and of the two linear diffusions that it is compared with.

Draws the three cases of the thesis's figure 7.1, and maps over (D1, mu). The region of cross-diffusion
lies inside that of the mean diffusivity, which lies inside that of the searching predators' diffusivity.

About 15 s: python -m experiments.turing_comparison
"""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import rdsim
from experiments._options import options
from experiments._panels import new_figure

COLOURS = ["#e69f00", "#009e73", "#0072b2"]


def models() -> dict[str, rdsim.Case]:
    """From the widest region to the narrowest."""
    mean = {"D2": 1, "D3": 0.5, "DP": "D2*(1 - 2*mu/Gamma) + D3*2*mu/Gamma"}
    linear = rdsim.Case(model="bd-linear", parameters=mean)
    return {
        "linear, DP = D2": rdsim.load_case(linear, {"D3": 1}),
        "linear, mean DP": linear,
        "cross-diffusion": rdsim.load_case("bd-cross"),
    }


def determinants(cases: dict[str, rdsim.Case]):
    figure, (row,) = new_figure(1, 3, panel=(4, 3.4), sharey=True)
    for axes, d1, reach, expected in zip(row, (0.08, 0.03, 0.01), (8, 18, 50), (0, 2, 3), strict=True):
        squares = np.linspace(0, reach, 300)
        states = [rdsim.analyze(case, overrides={"D1": d1}).equilibria[0] for case in cases.values()]
        assert sum(state.turing for state in states) == expected
        for label, colour, state in zip(cases, COLOURS, states, strict=True):
            matrices = state.jacobian - squares[:, None, None] * state.diffusion
            axes.plot(squares, np.linalg.det(matrices), color=colour, label=label)
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.set(title=f"D1 = {d1}", xlabel="k²", ylim=(-4.8, 2))
    row[0].set_ylabel("det(J − k² D)")
    row[0].legend(loc="lower left", frameon=False)
    return figure


def regions(cases: dict[str, rdsim.Case], side: int):
    vary = {"mu": np.linspace(3, 4.8, side), "D1": np.geomspace(1e-3, 0.2, side)}
    maps = [rdsim.linear_sweep(case, vary) for case in cases.values()]
    wide, middle, narrow = (result.turing.values for result in maps)
    assert (narrow <= middle).all() and (middle <= wide).all()
    assert 0 < narrow.sum() < middle.sum() < wide.sum()
    figure, ((axes,),) = new_figure(panel=(6, 4.4))
    depth = 1 * wide + middle + narrow
    axes.pcolormesh(*vary.values(), depth.T, cmap=ListedColormap(["white", *COLOURS]), vmin=0, vmax=3)
    axes.set(xlabel="mu", ylabel="D1", yscale="log", title="Turing regions")
    axes.legend(
        loc="upper right",
        handles=[Patch(color=colour, label=label) for label, colour in zip(cases, COLOURS, strict=True)],
    )
    return figure


def main() -> None:
    chosen, cases = options(__doc__), models()
    determinants(cases).savefig(chosen.output / "turing_determinants.png", dpi=150)
    regions(cases, 30 if chosen.quick else 600).savefig(chosen.output / "turing_regions.png", dpi=150)
    rdsim.plot_dispersion(cases, chosen.output / "turing_dispersion.png", overwrite=True)


if __name__ == "__main__":
    main()
