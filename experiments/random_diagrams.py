"""Bifurcation diagrams of seeded random predator-prey models, against simulations with SciPy.

Whatever stable cycle or equilibrium a simulation reaches must lie on a stable part of a branch. No cycle may lie on two
branches, and no branch may fail its own check.
About five minutes: python -m experiments.random_diagrams
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import rdsim
from experiments._options import options

PREY = ["1 - u/K", "(1 - u/K)*(u - A)", "1 - (u/K)^2"]
RESPONSES = ["1/(1 + h*u)", "u/(1 + h*u^2)", "1/(1 + h*u + w*v)", "1/(1 + h*u + w*u^2)"]
RANGE = (1, 6)


def model(generator: np.random.Generator) -> tuple[dict, Callable]:
    """The case, and its rates per capita for SciPy."""
    growth, response = generator.choice(PREY), generator.choice(RESPONSES)
    per_capita = f"{growth} - a*v*{response}", f"a*u*{response} - m - q*v"
    ranges = {
        "a": (1, 3),
        "h": (0.4, 1.2),
        "w": (0.02, 0.3),
        "m": (0.3, 0.8),
        "A": (0.05, 0.3),
        "q": (0, 0.1),
    }
    numbers = {name: generator.uniform(*span) for name, span in ranges.items()}
    used = {name: value for name, value in numbers.items() if name in "".join(per_capita)}
    equations = {name: f"{name}*({rate})" for name, rate in zip("uv", per_capita, strict=True)}
    rates = eval(f"lambda u, v, K: ({', '.join(per_capita)})".replace("^", "**"), used.copy())
    return {"equations": equations, "parameters": {**used, "K": 3}, "densities": ["u", "v"]}, rates


def attractor(rates: Callable, capacity: float, start: np.ndarray) -> np.ndarray | None:
    """The least and the greatest of each species, if those have settled."""
    times = np.linspace(1000, 1600, 30_000)
    path = solve_ivp(
        lambda _, w: rates(*np.exp(w), capacity),
        (0, 1600),
        np.log(start),
        "LSODA",
        times,
        rtol=1e-8,
        atol=1e-8,
    )
    earlier, later = (
        np.array([half.min(axis=1), half.max(axis=1)]) for half in np.split(np.exp(path.y), 2, axis=1)
    )
    return later if np.abs(later - earlier).max() < 2e-3 else None


def branches_through(diagram: rdsim.Diagram, capacity: float, extremes: np.ndarray) -> int:
    count = 0
    for index in range(len(diagram.branches)):
        branch = diagram.branch(index)
        own, k = np.stack([branch.minimum, branch.maximum], axis=1), branch.K.values
        for i in np.flatnonzero((k[:-1] < capacity) != (k[1:] < capacity)):
            near = np.abs(own[i] - extremes) <= np.abs(own[i + 1] - own[i]) + 0.02
            count += bool(near.all() and branch.stable[i : i + 2].any())
    return count


def main() -> None:
    chosen, failures, compared = options(__doc__), [], 0
    for seed in range(3 if chosen.quick else 50):
        case, rates = model(generator := np.random.default_rng(seed))
        with warnings.catch_warnings(
            action="ignore", category=rdsim.RdsimWarning
        ):  # They count as failures below.
            diagram = rdsim.continuation(case, {"K": RANGE})
        failures += [f"seed {seed}: {message}" for message in diagram.warnings]
        for capacity in generator.uniform(*RANGE, 3):
            if (extremes := attractor(rates, capacity, generator.uniform(0.2, 2, 2))) is not None:
                compared += 1
                if (count := branches_through(diagram, capacity, extremes)) != 1:
                    failures.append(
                        f"seed {seed}: the attractor at K = {capacity:.4g} lies on {count} branches"
                    )
    diagram.plot(chosen.output / "random_diagram.png", overwrite=True)
    print(f"{compared} attractors were compared.", *failures, sep="\n")
    assert compared and not failures


if __name__ == "__main__":
    main()
