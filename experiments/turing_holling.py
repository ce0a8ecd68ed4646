"""With a Holling II response there is no Turing instability unless handling predators outrun searching ones.

Samples all parameters of holling-cross with D3 ≤ D2, and maps the region that opens above D3 = D2.

About 15 s: python -m experiments.turing_holling
"""

import numpy as np

import rdsim
from experiments._options import options


def main() -> None:
    chosen = options(__doc__)
    case = rdsim.Case(model="holling-cross", parameters={"D3": "ratio*D2", "ratio": 0.5})
    wide = dict.fromkeys(["nu", "c", "m"], (0.1, 20, "log")) | dict.fromkeys(["D1", "D2"], (1e-4, 100, "log"))
    sampled = rdsim.linear_sweep(case, {**wide, "ratio": (0, 1)}, samples=2000 if chosen.quick else 200_000)
    stable, turing = int(sampled.stable.sum()), int(sampled.turing.sum())
    print(f"D3 ≤ D2: {turing} of {stable:,} stable coexistence states are Turing-unstable.")
    assert turing == 0 and stable > 0.05 * sampled.sizes["sample"]

    side = 30 if chosen.quick else 500
    mapped = rdsim.linear_sweep(
        case, {"nu": np.linspace(0.8, 3.4, side), "ratio": np.geomspace(0.1, 100, side)}
    )
    least = float(mapped.ratio[mapped.turing.any("nu")].min())
    print(f"On the map, the Turing region begins at D3/D2 = {least:.3g}.")
    assert least > 1
    rdsim.plot(mapped, chosen.output / "turing_holling.png", overwrite=True)


if __name__ == "__main__":
    main()
