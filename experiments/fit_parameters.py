"""Three parameters of bd-cross, from observations with 2% noise and a start 30% off.

About half a minute:

    python -m experiments.fit_parameters
"""

import numpy as np

import rdsim
from experiments._options import options

TRUE, START = {"D1": 0.01, "D3": 0.5, "mu": 4}, {"D1": 0.013, "D3": 0.35, "mu": 2.8}


def main() -> None:
    chosen = options(__doc__)
    plane = {"x": [0, 6], "y": [0, 4], "cells": [48, 32]}
    case = rdsim.Case(
        model="bd-cross",
        domain={"x": [0, 6], "cells": 32} if chosen.quick else plane,
        initial={
            "N": f"28*(1 + 0.4*cos(pi*x){'' if chosen.quick else '*cos(pi*y/2)'})",
            "P": "15 + 3*cos(pi*x/2)",
        },
        time={"end": 8, "frames": 9},
        solver={"method": "rkc", "rtol": 1e-6},
    )
    generator = np.random.default_rng(0)
    data = rdsim.run(case).map(lambda field: field * generator.normal(1, 0.02, field.shape))
    found = rdsim.fit(case, data, list(TRUE), overrides=START)
    for name, true in TRUE.items():
        print(f"{name} = {found.parameters[name]:.5g} ± {found.standard_errors[name]:.2g}; truly {true}")
        assert abs(found.parameters[name] - true) < 3 * found.standard_errors[name]
    figure = found.plot()
    figure.savefig(chosen.output / "fit_parameters.png", dpi=130)


if __name__ == "__main__":
    main()
