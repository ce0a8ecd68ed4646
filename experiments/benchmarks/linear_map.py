"""A 1000×1000 linear stability map of bd-cross, against loops over SciPy's fsolve and NumPy's eigvals.

Both axes (mu and r) change the equilibrium, so no solve is shared between points. The loops have
derivatives written by hand, start from the previous point's root, and are timed on a few rows of the map.
One scans 64 wavenumbers; the other takes the fastest mode from a two-species formula, and is the least
that such a loop can do.

About 30 s: python -m experiments.benchmarks.linear_map
"""

import math
import subprocess
import sys

import numpy as np
from scipy.optimize import fsolve

import rdsim
from experiments.benchmarks._timing import interleaved, table

NU, GAMMA, CONVERSION, D1, D2, D3 = 200, 4, 10, 0.01, 1, 0.5
SQUARES = np.linspace(0, 8, 64)[:, None, None] ** 2
COLD = """
import re, time, numpy as np, rdsim
start = time.perf_counter()
rdsim.linear_sweep("bd-cross", dict(mu=np.linspace(3, 4.8, {side}), r=np.linspace(0.5, 2, {side})))
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def handling(n: float, p: float) -> tuple[float, float, float]:
    """H, ∂H/∂N and ∂H/∂P."""
    b = GAMMA + n + p
    root = math.sqrt(b * b - 4 * n * p)
    h = 2 * n * p / (b + root)
    return h, (p - h) / root, (n - h) / root


def rates(state: np.ndarray, mu: float, r: float) -> tuple[float, float]:
    n, p = state.tolist()
    h = handling(n, p)[0]
    return r * (1 - n / NU) * n - GAMMA * h / 2, CONVERSION * h / 2 - mu * p


def peak(jacobian: np.ndarray, diffusion: np.ndarray) -> float:
    """k² at which the real branch of the dispersion relation is stationary, or 0."""
    ((j11, j12), (j21, j22)), ((d11, _), (d21, d22)) = jacobian.tolist(), diffusion.tolist()
    a, trace = d11 * d22, j11 + j22
    alpha, beta = 2 * a / (d11 + d22), (j11 * d22 + j22 * d11 - j12 * d21) / (d11 + d22)
    square, linear = alpha**2 - a, alpha * (trace - 2 * beta)
    discriminant = linear**2 - 4 * square * (beta**2 - trace * beta + j11 * j22 - j12 * j21)
    return max((-linear - math.sqrt(discriminant)) / (2 * square), 0) if discriminant > 0 else 0


def loop(mus: np.ndarray, rs: np.ndarray, starts: np.ndarray, scan: bool) -> np.ndarray:
    growth = np.empty((len(mus), len(rs)))
    for i, (mu, state) in enumerate(zip(mus.tolist(), starts, strict=True)):
        for j, r in enumerate(rs.tolist()):
            state = fsolve(rates, state, (mu, r))
            n, p = state.tolist()
            _, by_n, by_p = handling(n, p)
            prey = [r * (1 - 2 * n / NU) - GAMMA * by_n / 2, -GAMMA * by_p / 2]
            jacobian = np.array([prey, [CONVERSION * by_n / 2, CONVERSION * by_p / 2 - mu]])
            diffusion = np.array([[D1, 0], [(D3 - D2) * by_n, D2 + (D3 - D2) * by_p]])
            squares = SQUARES if scan else np.array([0, peak(jacobian, diffusion)])[:, None, None]
            growth[i, j] = np.linalg.eigvals(jacobian - squares * diffusion).real.max()
    return growth


def main(quick: bool = False) -> None:
    side, repeats = (100, 1) if quick else (1000, 5)
    case = rdsim.load_case("bd-cross")
    mus, rs = np.linspace(3, 4.8, side), np.linspace(0.5, 2, side)
    rows = slice(side // 10, None, side // 5)
    result = rdsim.linear_sweep(case, {"mu": mus, "r": rs})
    starts, expected = np.stack([result.N[rows, 0], result.P[rows, 0]], 1), result.growth_max.values[rows]
    np.testing.assert_allclose(loop(mus[rows], rs, starts, scan=False), expected, atol=1e-6)
    np.testing.assert_allclose(loop(mus[rows], rs, starts, scan=True), expected, atol=5e-3)

    contenders = {
        ("rdsim", side**2): lambda: rdsim.linear_sweep(case, {"mu": mus, "r": rs}),
        ("fsolve, eigvals at 64 wavenumbers", expected.size): lambda: loop(mus[rows], rs, starts, True),
        ("fsolve, eigvals at the formula's peak", expected.size): lambda: loop(mus[rows], rs, starts, False),
    }
    each = {key: seconds / key[1] for key, seconds in interleaved(contenders, repeats).items()}
    ours = each["rdsim", side**2]
    table(
        ["contender", "points timed", "µs a point", "ratio"],
        [
            (name, f"{points:,}", f"{1e6 * cost:.2f}", f"{cost / ours:.0f}")
            for (name, points), cost in each.items()
        ],
    )
    if not quick and sys.platform == "linux":
        seconds, kilobytes = subprocess.check_output([sys.executable, "-c", COLD.format(side=side)]).split()
        print(f"With imports and compilation: {float(seconds):.1f} s, {int(kilobytes) / 1e6:.2f} GB at most.")


if __name__ == "__main__":
    main()
