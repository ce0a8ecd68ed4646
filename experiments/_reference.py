"""Independent solutions for `random_cases`, from NumPy and SciPy alone. Nothing here comes from rdsim.

Each species solves du/dt = A u + u g(t, u) + s(t), where the matrix A moves it between cells or patches, g is
its growth rate per head, and s is its supply. All quantities are dimensionless.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import odeint
from scipy.sparse.csgraph import reverse_cuthill_mckee

# This is five decades below rdsim's default, so that errors which add up over a run still do not count.
RTOL = 1e-9
# What starts at zero has no logarithm. No such case grows by more than about 1e45, so this never shows.
ATOL = 1e-60
# The largest norm of a species is sought at this many times, besides the frames and the restarts.
NORM_SAMPLES = 1001
# The forcing is read this share of an interval away from its ends, to be on the right side of each switch.
SWITCH_MARGIN = 1e-9
# LSODA's default of 500 steps between outputs is too few to climb from ATOL.
MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Problem:
    """`growth(t, *species)` and `supply(t)` return one array or number for each species.

    `initial` is indexed [species, cell]. `restarts` are the times at which the forcing switches or a narrow
    pulse needs attention. Without `transport` the problem is an ODE.
    """

    initial: np.ndarray
    times: np.ndarray
    growth: Callable[..., Sequence]
    transport: Sequence[sparse.sparray] = ()
    supply: Callable[[float], Sequence] | None = None
    restarts: Sequence[float] = ()


class Solution(NamedTuple):
    """The frames are indexed [time, species, cell]; each species has one largest L2 norm over the run."""

    frames: np.ndarray
    largest_norms: np.ndarray


def centres(cells: int) -> np.ndarray:
    """The cell centres of the unit interval."""
    return (np.arange(cells) + 0.5) / cells


def exchange(
    count: int, first: np.ndarray, second: np.ndarray, forth: np.ndarray | float, back: np.ndarray | float
) -> sparse.sparray:
    """The matrix that moves a density from `first` to `second` at the rate `forth`, and back at `back`."""
    matrix = np.zeros((count, count))
    np.add.at(matrix, (second, first), forth)
    np.add.at(matrix, (first, second), back)
    return sparse.csr_array(matrix - np.diag(matrix.sum(axis=0)))


def line(cells: int, D: float, v: float = 0, periodic: bool = False) -> sparse.sparray:
    """Three-point finite volumes for D u'' − v u' on the unit interval, with a central drift flux.

    Unless the interval is periodic, nothing crosses its walls.
    """
    left = np.arange(cells if periodic else cells - 1)
    diffusion, drift = D * cells**2, v * cells / 2
    return exchange(cells, left, (left + 1) % cells, diffusion + drift, diffusion - drift)


def fixed_walls(cells: int, D: float, v: float, inlet: float) -> tuple[sparse.sparray, np.ndarray]:
    """The matrix and the supply for a line that is held at `inlet` on the left and at zero on the right.

    A wall counts as a neighbour half a cell away, so drift carries the mean of its value and the cell's.
    """
    diffusion, drift = 2 * D * cells**2, v * cells / 2
    loss, supply = np.zeros((2, cells))
    loss[0], loss[-1] = diffusion - drift, diffusion + drift
    supply[0] = (diffusion + drift) * inlet
    return line(cells, D, v) - sparse.diags_array(loss), supply


def solve(problem: Problem, rtol: float = RTOL, atol: float = ATOL) -> Solution:
    """Integrates with LSODA and a banded Jacobian, in logarithms if every density starts above ATOL."""
    species, cells = problem.initial.shape
    size, end = species * cells, problem.times[-1]
    transport = sparse.block_diag(problem.transport or [sparse.csr_array((size, size))], format="csr")

    # Renumbering the unknowns gives the Jacobian a narrow band, even on a ring or a network.
    pattern = (abs(transport) + sparse.kron(np.ones((species, species)), sparse.eye_array(cells))).tocsr()
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.argsort(order)
    rows, columns = pattern.nonzero()
    band = int(np.abs(position[rows] - position[columns]).max())
    # The far tails of a Gaussian count as zero: their logarithms would change almost infinitely fast.
    logarithms = bool(problem.initial.min() > ATOL)

    def rate(elapsed: float, y: np.ndarray, start: float, span: float) -> np.ndarray:
        t = start + min(max(elapsed, SWITCH_MARGIN * span), (1 - SWITCH_MARGIN) * span)
        u = (np.exp(y) if logarithms else y)[position].reshape(species, cells)
        change = (transport @ u.ravel()).reshape(species, cells) + u * np.array(problem.growth(t, *u))
        if problem.supply is not None:
            for row, supply in zip(change, problem.supply(t), strict=True):
                row += supply
        return (change / u if logarithms else change).ravel()[order]

    # An absolute error in a logarithm is a relative error in the density.
    tolerances = {"rtol": 0, "atol": rtol} if logarithms else {"rtol": rtol, "atol": atol}
    breaks = np.unique([0, end, *(t for t in problem.restarts if 0 < t < end)])
    times = np.unique([*problem.times, *breaks, *np.linspace(0, end, NORM_SAMPLES)])
    states = np.empty((len(times), size))
    states[0] = (np.log(problem.initial) if logarithms else problem.initial).ravel()[order]
    for first, last in pairwise(np.searchsorted(times, breaks)):
        # Each interval has its own clock, since its first steps can be shorter than the round-off in t.
        elapsed = times[first : last + 1] - times[first]
        states[first : last + 1], report = odeint(
            rate,
            states[first],
            elapsed,
            args=(times[first], elapsed[-1]),
            tfirst=True,
            ml=band,
            mu=band,
            h0=SWITCH_MARGIN * elapsed[-1] if logarithms else atol * elapsed[-1],
            mxstep=MAX_STEPS,
            full_output=True,
            **tolerances,
        )
        if report["message"] != "Integration successful." or not np.isfinite(states[last]).all():
            raise RuntimeError(f"The reference failed after t = {times[first]:g}: {report['message']}")
    u = (np.exp(states) if logarithms else states)[:, position].reshape(-1, species, cells)
    return Solution(u[np.searchsorted(times, problem.times)], np.linalg.norm(u, axis=2).max(axis=0))
