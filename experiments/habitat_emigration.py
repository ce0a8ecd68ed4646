"""Predators emigrate to a patch without prey: Namba, chapter V.

Migration ends the cycle at Dv = 0.4728, and the predator at Dv = 2. Ten seconds:

    python -m experiments.habitat_emigration
"""

import numpy as np

import rdsim
from experiments._options import options
from experiments._panels import new_figure


def main() -> None:
    chosen = options(__doc__)
    case = rdsim.Case(model="emigration", initial={"u": 4, "v1": 2, "v2": 0.5}, solver={"rtol": 1e-8})
    case = case.changed({"time.end": 1500, "time.frames": 3001})
    rates = np.array([0.2, 0.4, 0.55, 1.5, 2.3]) if chosen.quick else np.arange(0.05, 2.5, 0.1)
    late = [rdsim.run(case, overrides={"Dv": rate}).isel(time=slice(-400, None)) for rate in rates]
    lowest, highest = np.array([(result.v1.min(), result.v1.max()) for result in late]).T
    assert np.array_equal(highest - lowest > 0.1, rates < 0.47277) and np.array_equal(
        highest > 1e-3, rates < 2
    )

    figure, ((extremes, orbits),) = new_figure(1, 2)
    extremes.plot(rates, highest, "C0.-", rates, lowest, "C0.-")
    for critical in (0.47277, 2):
        extremes.axvline(critical, color="0.6", linestyle=":")
    extremes.set(xlabel="migration rate Dv", ylabel="v1, lowest and highest", title="After the transient")
    for rate, result in list(zip(rates, late, strict=True))[:6]:
        orbits.plot(result.u, result.v1, ".", markersize=3, label=f"Dv = {rate:.2f}")
    orbits.set(xlabel="u", ylabel="v1", title="The cycle shrinks to a point")
    orbits.legend(fontsize="small", markerscale=3)
    figure.savefig(chosen.output / "habitat_emigration.png", dpi=130)


if __name__ == "__main__":
    main()
