"""The cases of `random_cases`, each made from its number alone.

A family draws a dimensionless problem and states it twice: as NumPy functions for the reference, and as an
rdsim case in random units. U, V and W are the units of the species, T that of time, and L that of length.
Units enter through parameters only, so each family is compiled once.

The ranges keep the solutions resolved by their grids, above 1e-250 in their troughs, and free of chaos. After
changing one, run `python -m experiments.random_cases --verify`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from experiments._reference import Problem, centres, exchange, fixed_walls, line

CASES_PER_FAMILY = 8
# Ten cycles then have 80 frames each, which is enough to interpolate the times of their peaks.
CYCLE_FRAMES = 801
# This bounds the estimate of -log(density) in a trough. The estimate is high, so troughs reach about 1e-100.
DEEPEST_TROUGH = 300
# The networks are a ring of twelve patches with three short cuts.
PATCHES = 12
EDGES = np.array([*([i, (i + 1) % PATCHES] for i in range(PATCHES)), [0, 5], [2, 9], [3, 7]])


class Units(NamedTuple):
    U: float
    V: float
    W: float
    T: float
    L: float


class RandomCase(NamedTuple):
    """`units` maps each species to the factor between rdsim's values and the reference's."""

    family: str
    document: dict[str, Any]
    problem: Problem
    units: dict[str, float]
    is_cycle: bool


# A family returns the rdsim case, still without its [time], and the same problem for the reference.
Draw = tuple[dict[str, Any], Problem]


def log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rates(rng: Generator, count: int) -> np.ndarray:
    """Independent rates from a range of three decades."""
    return log_uniform(rng, 0.03, 30, count)


def diffusivity(rng: Generator, rate: float, cells: int) -> float:
    """A diffusivity for which sqrt(D/rate) is 1.5 to 4 cells. A Fisher front is nine times as wide."""
    return rate * (log_uniform(rng, 1.5, 4) / cells) ** 2


def interval(cells: int, periodic: bool = False) -> dict[str, Any]:
    return {"x": [0, "L"], "cells": cells, "periodic": periodic}


def network(rng: Generator) -> tuple[dict[str, Any], Any]:
    """A network with random weights, as a section of a case and as its Laplacian."""
    weights = log_uniform(rng, 0.3, 3, len(EDGES))
    section = {"edges": EDGES.tolist(), "weights": weights.tolist()}
    return section, exchange(PATCHES, *EDGES.T, weights, weights)


COLONY = "height*where(compact > 0, x < width*L, exp(-(x/(width*L))^2))"


def founders(rng: Generator, cells: int, unit: float) -> tuple[dict[str, float], np.ndarray]:
    """A compact or Gaussian colony at the left wall: the parameters of COLONY, and its values."""
    x, height = centres(cells), log_uniform(rng, 1e-3, 1)
    # The edge lies on a face, so that round-off cannot move a cell across it.
    width = rng.integers(6, 16) / cells
    compact = rng.random() < 0.5
    shape = x < width if compact else np.exp(-((x / width) ** 2))
    return {"height": height * unit, "width": width, "compact": float(compact)}, height * shape


def competitors(
    units: Units, r: float, s: float, alpha: float, beta: float, Du: float, Dv: float
) -> dict[str, float]:
    """The parameters of two Lotka–Volterra competitors on a line, in the case's units."""
    U, V, _, T, L = units
    growth = {"r": r / T, "s": s / T, "Ku": U, "Kv": V, "alpha": alpha * U / V, "beta": beta * V / U}
    return {**growth, "Du": Du * L**2 / T, "Dv": Dv * L**2 / T, "L": L}


class Oscillator(NamedTuple):
    """Rosenzweig–MacArthur kinetics beyond their Hopf point, with a start and a rough period."""

    r: float
    b: float
    m: float
    h: float
    start: np.ndarray
    period: float

    def growth(self, N: np.ndarray, P: np.ndarray, mortality: Any = 1) -> list[np.ndarray]:
        return [self.r * (1 - N - P / (N + self.h)), self.b * N / (N + self.h) - self.m * mortality]

    def parameters(self, units: Units) -> dict[str, float]:
        U, V, _, T, _ = units
        prey = {"r": self.r / T, "K": U, "a": self.r * U / (V * T), "h": self.h * U}
        return {**prey, "b": self.b / T, "m": self.m / T, "N0": self.start[0] * U, "P0": self.start[1] * V}


PREY = "r*N*(1 - N/K) - a*N*P/(N + h)"
PREDATOR = "b*N*P/(N + h) - m*P"


def oscillator(rng: Generator) -> Oscillator:
    """Draws until the troughs, as estimated from a relaxation cycle, have a randomly chosen depth."""
    # Without a lower bound, nearly all draws would have shallow troughs.
    deepest = rng.uniform(0.1, 1) * DEEPEST_TROUGH
    while True:
        (r, m), h = rates(rng, 2), log_uniform(rng, 0.05, 0.5)
        # The prey's equilibrium lies below its value at the Hopf point, (1 - h)/2.
        equilibrium = log_uniform(rng, 0.05, 0.8) * (1 - h) / 2
        b = m * (1 + h / equilibrium)
        # Predators peak at the top of the prey's nullcline plus what they gain by eating all the prey.
        peak = (1 + h) ** 2 / 4 + (b / (1 + h) - m) / r
        prey_depth = r * peak / (h * m)
        predator_depth = np.log(peak / h) + m * prey_depth / r
        if 0.7 * deepest < max(prey_depth, predator_depth) < deepest:
            period = predator_depth * (1 / m + 1 / (b / (1 + h) - m))
            return Oscillator(r, b, m, h, rng.uniform([0.3, 0.2 * h], [1, h]), period)


def cycle(rng: Generator, units: Units) -> Draw:
    """Predator–prey cycles without space, from mild ones to those with very deep troughs."""
    model = oscillator(rng)
    document = {
        "equations": {"N": PREY, "P": PREDATOR},
        "parameters": model.parameters(units),
        "initial": {"N": "N0", "P": "P0"},
    }
    times = np.linspace(0, rng.uniform(4, 10) * model.period, CYCLE_FRAMES)
    return document, Problem(model.start[:, None], times, lambda t, N, P: model.growth(N, P))


def cycle_line(rng: Generator, units: Units) -> Draw:
    """Cycles with weak diffusion and a gradient in mortality, so that each place has its own troughs."""
    cells, (*_, T, L) = 128, units
    model, slope = oscillator(rng), rng.uniform(0.05, 0.4)
    DN, DP = (diffusivity(rng, max(model.r, model.b), cells) for _ in range(2))
    transport = {"DN": DN * L**2 / T, "DP": DP * L**2 / T, "L": L}
    document = {
        "equations": {"N": f"DN*laplace(N) + {PREY}", "P": f"DP*laplace(P) + {PREDATOR}*(1 - slope*x/L)"},
        "parameters": {**model.parameters(units), **transport, "slope": slope},
        "domain": interval(cells),
        "initial": {"N": "N0", "P": "P0"},
    }
    mortality = 1 - slope * centres(cells)
    return document, Problem(
        np.outer(model.start, np.ones(cells)),
        np.linspace(0, rng.uniform(3, 5) * model.period, CYCLE_FRAMES),
        lambda t, N, P: model.growth(N, P, mortality),
        [line(cells, DN), line(cells, DP)],
    )


def cycle_network(rng: Generator, units: Units) -> Draw:
    """Cycles on weakly coupled patches that differ in mortality."""
    model, (section, laplacian) = oscillator(rng), network(rng)
    # Predators much faster than their prey have outbreaks that set each other off chaotically.
    while model.m > 3 * model.r:
        model = oscillator(rng)
    DN, DP = log_uniform(rng, 1e-3, 1, 2) / model.period
    mortality = rng.uniform(0.8, 1, PATCHES)
    local = {"DN": DN / units.T, "DP": DP / units.T, "mortality": mortality.tolist()}
    document = {
        "equations": {"N": f"DN*laplace(N) + {PREY}", "P": f"DP*laplace(P) + {PREDATOR}*mortality"},
        "parameters": {**model.parameters(units), **local},
        "network": section,
        "initial": {"N": "N0", "P": "P0"},
    }
    return document, Problem(
        np.outer(model.start, np.ones(PATCHES)),
        np.linspace(0, rng.uniform(3, 4) * model.period, CYCLE_FRAMES),
        lambda t, N, P: model.growth(N, P, mortality),
        [DN * laplacian, DP * laplacian],
    )


def may_leonard(rng: Generator, units: Units) -> Draw:
    """Three competitors that displace each other in turn, mostly with ever deeper troughs."""
    U, V, W, T, _ = units
    # While the slowest species invades, the fastest declines, so rates far apart would underflow.
    r = rates(rng, 1) * log_uniform(rng, 0.5, 2, 3)
    beta = rng.uniform(1.3, 1.9)
    alpha = 1 - (beta - 1) / rng.uniform(0.95, 1.5)
    start = log_uniform(rng, 0.01, 1, 3)
    document = {
        "equations": {
            "u": "ru*u*(1 - u/Ku - alpha*v/Kv - beta*w/Kw)",
            "v": "rv*v*(1 - v/Kv - alpha*w/Kw - beta*u/Ku)",
            "w": "rw*w*(1 - w/Kw - alpha*u/Ku - beta*v/Kv)",
        },
        "parameters": {
            **dict(zip(["ru", "rv", "rw"], r / T, strict=True)),
            **dict(zip(["u0", "v0", "w0"], start * [U, V, W], strict=True)),
            **{"Ku": U, "Kv": V, "Kw": W, "alpha": alpha, "beta": beta},
        },
        "initial": {"u": "u0", "v": "v0", "w": "w0"},
    }
    matrix = np.array([[1, alpha, beta], [beta, 1, alpha], [alpha, beta, 1]])
    times = np.linspace(0, rng.uniform(150, 400) / ((beta - 1) * r.mean()), CYCLE_FRAMES)
    return document, Problem(start[:, None], times, lambda t, *u: r[:, None] * (1 - matrix @ np.array(u)))


def competition(rng: Generator, units: Units) -> Draw:
    """A resident and a rare competitor on a gradient; they coexist, or one excludes the other."""
    cells = 64
    x, (r, s) = centres(cells), rates(rng, 2)
    alpha, beta, slope = log_uniform(rng, 0.4, 2.5), rng.uniform(0.2, 0.8), rng.uniform(0, 0.5)
    Du, Dv = (diffusivity(rng, max(r, s), cells) for _ in range(2))
    rarity = log_uniform(rng, 1e-20, 0.1)
    document = {
        "equations": {
            "u": "Du*laplace(u) + r*u*(1 - slope*x/L - (u + alpha*v)/Ku)",
            "v": "Dv*laplace(v) + s*v*(1 - (v + beta*u)/Kv)",
        },
        "parameters": {**competitors(units, r, s, alpha, beta, Du, Dv), "slope": slope, "rarity": rarity},
        "domain": interval(cells),
        "initial": {"u": "Ku", "v": "rarity*Kv*(1 + 0.5*cos(pi*x/L))"},
    }
    invasion_time = (3 - np.log(rarity)) / (s * (1 - beta * (1 - slope / 2)))
    return document, Problem(
        np.array([np.ones(cells), rarity * (1 + 0.5 * np.cos(np.pi * x))]),
        np.linspace(0, rng.uniform(1, 2) * invasion_time, 21),
        lambda t, u, v: [r * (1 - slope * x - u - alpha * v), s * (1 - v - beta * u)],
        [line(cells, Du), line(cells, Dv)],
    )


def seasonal(rng: Generator, units: Units) -> Draw:
    """Two competitors on a ring that grow in different seasons, and may all but vanish in between."""
    cells = 48
    x, (r, s) = centres(cells), rates(rng, 2)
    (alpha, beta), mean, lag = rng.uniform(0.2, 0.9, 2), rng.uniform(0.05, 0.4), rng.uniform(0, np.pi)
    Du, Dv = (diffusivity(rng, max(r, s), cells) for _ in range(2))
    year = log_uniform(rng, 5, 500) / max(r, s)
    seasons = {"mean": mean, "lag": lag, "year": year * units.T}
    document = {
        "equations": {
            "u": "Du*laplace(u) + r*u*(quality - sin(2*pi*t/year) - (u + alpha*v)/Ku)",
            "v": "Dv*laplace(v) + s*v*(quality - sin(2*pi*t/year - lag) - (v + beta*u)/Kv)",
        },
        "definitions": {"quality": "mean*(1 + 0.5*sin(2*pi*x/L))"},
        "parameters": {**competitors(units, r, s, alpha, beta, Du, Dv), **seasons},
        "domain": interval(cells, periodic=True),
        "initial": {"u": "0.5*Ku", "v": "0.2*Kv"},
    }
    quality = mean * (1 + 0.5 * np.sin(2 * np.pi * x))
    return document, Problem(
        np.outer([0.5, 0.2], np.ones(cells)),
        np.linspace(0, rng.uniform(2, 6) * year, 31),
        lambda t, u, v: [
            r * (quality - np.sin(2 * np.pi * t / year) - u - alpha * v),
            s * (quality - np.sin(2 * np.pi * t / year - lag) - v - beta * u),
        ],
        [line(cells, Du, periodic=True), line(cells, Dv, periodic=True)],
    )


def switched(rng: Generator, units: Units) -> Draw:
    """Predators and prey on a network, where the prey is harvested during the last part of each year."""
    U, V, _, T, _ = units
    (r, b), (section, laplacian) = rates(rng, 2), network(rng)
    m, year = b * rng.uniform(0.1, 0.5), log_uniform(rng, 3, 100) / max(r, b)
    closed = 1 - log_uniform(rng, 0.01, 0.5)
    # A season's harvest undoes 20 to 90% of a year's unchecked growth.
    harvest = r * rng.uniform(0.2, 0.9) / (1 - closed) * rng.uniform(0.7, 1, PATCHES)
    DN, DP = log_uniform(rng, 1e-3, 1, 2) / year
    document = {
        "equations": {
            "N": "DN*laplace(N) + r*N*(1 - N/K) - a*N*P - harvest*N*(mod(t, year) > closed*year)",
            "P": "DP*laplace(P) + b*N*P - m*P",
        },
        "parameters": {
            **{"r": r / T, "K": U, "a": r / (V * T), "b": b / (U * T), "m": m / T, "P0": 0.2 * V},
            **{"DN": DN / T, "DP": DP / T, "year": year * T, "closed": closed},
            "harvest": (harvest / T).tolist(),
        },
        "network": section,
        "initial": {"N": "0.7*K", "P": "P0"},
    }
    years = rng.uniform(3, 8)
    return document, Problem(
        np.outer([0.7, 0.2], np.ones(PATCHES)),
        np.linspace(0, years * year, 21),
        lambda t, N, P: [r * (1 - N - P) - harvest * (t % year > closed * year), b * N - m],
        [DN * laplacian, DP * laplacian],
        restarts=[(count + part) * year for count in np.arange(years) for part in (closed, 1)],
    )


def doses(rng: Generator, units: Units) -> Draw:
    """A train of short doses of a poison, which starts at zero, and a population that regrows in between."""
    cells, (U, V, _, T, L) = 32, units
    x, (r, k) = centres(cells), rates(rng, 2)
    period = log_uniform(rng, 1, 40) / r
    # This keeps the poison from underflowing between doses.
    k = min(k, DEEPEST_TROUGH / period)
    delay, width = rng.uniform(0.1, 0.8) * period, log_uniform(rng, 1e-3, 0.1) * period
    # Over its lifetime, a dose undoes 30 to 100% of a period's unchecked growth.
    kill = rng.uniform(0.3, 1) * r * period * k
    DN, DC = (diffusivity(rng, r, cells) for _ in range(2))
    document = {
        "equations": {
            "N": "DN*laplace(N) + r*N*(1 - N/K) - kill*C*N",
            "C": "DC*laplace(C) + dose/width*(delay < mod(t, period) < delay + width)*(1 + 0.3*cos(pi*x/L)) - k*C",
        },
        "parameters": {
            **{"r": r / T, "K": U, "kill": kill / (V * T), "k": k / T, "dose": V},
            **{"period": period * T, "delay": delay * T, "width": width * T},
            **{"DN": DN * L**2 / T, "DC": DC * L**2 / T, "L": L},
        },
        "domain": interval(cells),
        "initial": {"N": "K", "C": 0},
    }
    count, profile = rng.uniform(3, 10), (1 + 0.3 * np.cos(np.pi * x)) / width
    return document, Problem(
        np.outer([1, 0], np.ones(cells)),
        np.linspace(0, count * period, 101),
        lambda t, N, C: [r * (1 - N) - kill * C, np.full(cells, -k)],
        [line(cells, DN), line(cells, DC)],
        supply=lambda t: [0, profile * (delay < t % period < delay + width)],
        restarts=[dose * period + delay + offset for dose in np.arange(count) for offset in (0, width)],
    )


def pulse(rng: Generator, units: Units) -> Draw:
    """A competitor is released into a resident at rest, in one narrow Gaussian pulse."""
    cells, (_, V, _, T, _) = 64, units
    x, (r, s) = centres(cells), rates(rng, 2)
    alpha, beta = rng.uniform(0.3, 1.5), rng.uniform(0.2, 0.8)
    Du, Dv = (diffusivity(rng, max(r, s), cells) for _ in range(2))
    end, amount = rng.uniform(5, 25) / (s * (1 - beta)), log_uniform(rng, 1e-3, 1)
    when, width = rng.uniform(0.2, 0.7) * end, log_uniform(rng, 1e-4, 1e-2) * end
    release = {"amount": amount * V, "when": when * T, "width": width * T}
    document = {
        "equations": {
            "u": "Du*laplace(u) + r*u*(1 - (u + alpha*v)/Ku)",
            "v": "Dv*laplace(v) + s*v*(1 - (v + beta*u)/Kv) + release",
        },
        "definitions": {"release": "amount/width*exp(-((t - when)/width)^2 - (5*x/L)^2)"},
        "parameters": {**competitors(units, r, s, alpha, beta, Du, Dv), **release},
        "domain": interval(cells),
        "initial": {"u": "Ku", "v": 0},
    }
    return document, Problem(
        np.outer([1, 0], np.ones(cells)),
        np.linspace(0, end, 11),
        lambda t, u, v: [r * (1 - u - alpha * v), s * (1 - v - beta * u)],
        [line(cells, Du), line(cells, Dv)],
        supply=lambda t: [0, amount / width * np.exp(-(((t - when) / width) ** 2) - (5 * x) ** 2)],
        # Twelve widths from its centre, the pulse is below the reference's absolute tolerance.
        restarts=when + width * np.array([-12, 0, 12]),
    )


def fed(rng: Generator, units: Units) -> Draw:
    """A resource and its consumer both start at zero; one is supplied, and the other trickles in."""
    cells, (U, V, _, T, L) = 48, units
    x, (k, b) = centres(cells), rates(rng, 2)
    m, immigration = b * rng.uniform(0.1, 0.5), b * log_uniform(rng, 1e-12, 1e-2)
    DR, DC = (diffusivity(rng, max(k, b), cells) for _ in range(2))
    document = {
        "equations": {
            "R": "DR*laplace(R) + supply*(1 + 0.5*cos(pi*x/L)) - k*R - a*R*C",
            "C": "DC*laplace(C) + immigration + b*R*C - m*C",
        },
        "parameters": {
            **{"supply": k * U / T, "k": k / T, "a": k / (V * T), "b": b / (U * T), "m": m / T},
            **{"immigration": immigration * V / T, "DR": DR * L**2 / T, "DC": DC * L**2 / T, "L": L},
        },
        "domain": interval(cells),
        "initial": {"R": 0, "C": 0},
    }
    supply = [k * (1 + 0.5 * np.cos(np.pi * x)), immigration]
    settling_time = 1 / k + np.log(b / immigration) / (b - m)
    return document, Problem(
        np.zeros((2, cells)),
        np.linspace(0, rng.uniform(1, 3) * settling_time, 41),
        lambda t, R, C: [-k * (1 + C), b * R - m],
        [line(cells, DR), line(cells, DC)],
        supply=lambda t: supply,
    )


def front_times(rng: Generator, D: float, rate: float) -> np.ndarray:
    """Frames until a front at the speed 2 sqrt(D rate) has crossed most of the line."""
    return np.linspace(0, rng.uniform(0.6, 0.9) / (2 * np.sqrt(D * rate)), 11)


def fisher_front(rng: Generator, units: Units) -> Draw:
    """A population spreads into empty space."""
    cells, (U, _, _, T, L) = 400, units
    (r,) = rates(rng, 1)
    D, (colony, start) = diffusivity(rng, r, cells), founders(rng, cells, U)
    document = {
        "equations": {"u": "D*laplace(u) + r*u*(1 - u/K)"},
        "parameters": {"r": r / T, "K": U, "D": D * L**2 / T, "L": L, **colony},
        "domain": interval(cells),
        "initial": {"u": COLONY},
    }
    return document, Problem(
        start[None], front_times(rng, D, r), lambda t, u: [r * (1 - u)], [line(cells, D)]
    )


def predator_front(rng: Generator, units: Units) -> Draw:
    """Predators invade their prey. Coexistence is stable, since a wake of cycles would be chaotic."""
    cells, (U, V, _, T, L) = 256, units
    r, b = rates(rng, 2)
    m = b * rng.uniform(0.2, 0.6)
    DN, DP = (diffusivity(rng, b - m, cells) for _ in range(2))
    colony, start = founders(rng, cells, V)
    document = {
        "equations": {"N": "DN*laplace(N) + r*N*(1 - N/K) - a*N*P", "P": "DP*laplace(P) + b*N*P - m*P"},
        "parameters": {
            **{"r": r / T, "K": U, "a": r / (V * T), "b": b / (U * T), "m": m / T},
            **{"DN": DN * L**2 / T, "DP": DP * L**2 / T, "L": L, **colony},
        },
        "domain": interval(cells),
        "initial": {"N": "K", "P": COLONY},
    }
    return document, Problem(
        np.array([np.ones(cells), start]),
        front_times(rng, DP, b - m),
        lambda t, N, P: [r * (1 - N - P), b * N - m],
        [line(cells, DN), line(cells, DP)],
    )


def competitor_front(rng: Generator, units: Units) -> Draw:
    """A competitor invades a resident, which it joins or displaces."""
    cells, (r, s) = 256, rates(rng, 2)
    alpha, beta = rng.uniform(0.5, 2), rng.uniform(0.2, 0.7)
    Du, Dv = diffusivity(rng, max(r, s), cells), diffusivity(rng, s, cells)
    colony, start = founders(rng, cells, units.V)
    document = {
        "equations": {
            "u": "Du*laplace(u) + r*u*(1 - (u + alpha*v)/Ku)",
            "v": "Dv*laplace(v) + s*v*(1 - (v + beta*u)/Kv)",
        },
        "parameters": {**competitors(units, r, s, alpha, beta, Du, Dv), **colony},
        "domain": interval(cells),
        "initial": {"u": "Ku", "v": COLONY},
    }
    return document, Problem(
        np.array([np.ones(cells), start]),
        front_times(rng, Dv, s * (1 - beta)),
        lambda t, u, v: [r * (1 - u - alpha * v), s * (1 - v - beta * u)],
        [line(cells, Du), line(cells, Dv)],
    )


def gap_front(rng: Generator, units: Units) -> Draw:
    """A front meets a hostile gap, and the very few who cross it found the population beyond."""
    cells, (U, _, _, T, L) = 300, units
    x, (r,) = centres(cells), rates(rng, 1)
    m = r * log_uniform(rng, 0.3, 10)
    D, (colony, start) = diffusivity(rng, max(r, m), cells), founders(rng, cells, U)
    near, far = rng.integers([30, 90], [60, 200]) / cells
    document = {
        "equations": {"u": "D*laplace(u) + where(near < x < far, -m*u, r*u*(1 - u/K))"},
        "parameters": {
            **{"r": r / T, "K": U, "m": m / T, "near": near * L, "far": far * L},
            **{"D": D * L**2 / T, "L": L, **colony},
        },
        "domain": interval(cells),
        "initial": {"u": COLONY},
    }
    # The density falls by exp(-sqrt(m/D) width) across the gap, and must grow back by as much.
    crossing_time = (far - near) * np.sqrt(m / D) / r + (1 - far + near) / (2 * np.sqrt(D * r))
    hostile = (near < x) & (x < far)
    return document, Problem(
        start[None],
        np.linspace(0, rng.uniform(1, 1.2) * crossing_time, 21),
        lambda t, u: [np.where(hostile, -m, r * (1 - u))],
        [line(cells, D)],
    )


def drift_ring(rng: Generator, units: Units) -> Draw:
    """Two competitors drift round a ring of good and bad habitat, at cell Péclet numbers below 2."""
    cells, (*_, T, L) = 200, units
    x, (r, s), (alpha, beta) = centres(cells), rates(rng, 2), rng.uniform(0.3, 1.3, 2)
    Du, Dv = (diffusivity(rng, max(r, s), cells) for _ in range(2))
    cu, cv = rng.uniform(0.3, 1.9, 2) * [Du, rng.choice([-1, 1]) * Dv] * cells
    drift = {"cu": cu * L / T, "cv": cv * L / T}
    document = {
        "equations": {
            "u": "Du*laplace(u) - dx(cu*u) + r*u*(quality - (u + alpha*v)/Ku)",
            "v": "Dv*laplace(v) - dx(cv*v) + s*v*(quality - (v + beta*u)/Kv)",
        },
        "definitions": {"quality": "0.3 + sin(2*pi*x/L)"},
        "parameters": {**competitors(units, r, s, alpha, beta, Du, Dv), **drift},
        "domain": interval(cells, periodic=True),
        "initial": {"u": "Ku*exp(-((x/L - 0.3)/0.04)^2)", "v": "Kv*exp(-((x/L - 0.6)/0.04)^2)"},
    }
    quality = 0.3 + np.sin(2 * np.pi * x)
    return document, Problem(
        np.exp(-(((x - np.array([[0.3], [0.6]])) / 0.04) ** 2)),
        np.linspace(0, rng.uniform(1, 3) / max(cu, abs(cv)), 11),
        lambda t, u, v: [r * (quality - u - alpha * v), s * (quality - v - beta * u)],
        [line(cells, Du, cu, periodic=True), line(cells, Dv, cv, periodic=True)],
    )


def drift_stream(rng: Generator, units: Units) -> Draw:
    """Prey and a few predators are washed into an empty stream, whose two ends are held fixed."""
    cells, (U, V, _, T, L) = 200, units
    r, b = rates(rng, 2)
    # The layer at the outlet is thinner than both D/c and sqrt(D/r). Resolving it takes more diffusion than a
    # front needs, and a cell Péclet number well below 2.
    m, D = b * rng.uniform(0.2, 0.6), 4 * diffusivity(rng, max(r, b), cells)
    c = rng.uniform(0.05, 0.3) * D * cells
    N_in, P_in = rng.uniform(0.3, 1), log_uniform(rng, 1e-8, 0.1)
    document = {
        "equations": {
            "N": "D*laplace(N) - dx(c*N) + r*N*(1 - N/K) - a*N*P",
            "P": "D*laplace(P) - dx(c*P) + b*N*P - m*P",
        },
        "parameters": {
            **{"r": r / T, "K": U, "a": r / (V * T), "b": b / (U * T), "m": m / T},
            **{"D": D * L**2 / T, "c": c * L / T, "L": L, "N_in": N_in * U, "P_in": P_in * V},
        },
        "domain": interval(cells),
        "boundary": {name: {"x_min": {"value": f"{name}_in"}, "x_max": {"value": 0}} for name in "NP"},
        "initial": {"N": 0, "P": 0},
    }
    transport, supply = zip(*(fixed_walls(cells, D, c, inlet) for inlet in (N_in, P_in)), strict=True)
    return document, Problem(
        np.zeros((2, cells)),
        np.linspace(0, rng.uniform(0.8, 2) / (c + 2 * np.sqrt(D * min(r, b - m))), 11),
        lambda t, N, P: [r * (1 - N - P), b * N - m],
        transport,
        supply=lambda t: supply,
    )


def allee_holling() -> RandomCase:
    """The catalogue's case with two frames, so that no saved time shortens the steps of a long oscillation."""
    cells, a, b, d, d1, d2, lam = 128, 0.8, 0.5, 0.2, 0.01, 0.02, 0.768
    m = d * (a + lam) / lam
    prey = lam * (1.02 + 0.06 * np.cos(np.pi * centres(cells)))
    predators = np.full(cells, (1 - lam) * (lam / b - 1) * (a + lam) / m)
    problem = Problem(
        np.array([prey, predators]),
        np.array([0.0, 1200.0]),
        lambda t, u, v: [(1 - u) * (u / b - 1) - m * v / (a + u), m * u / (a + u) - d],
        # The catalogue's line is pi long.
        [line(cells, d1 / np.pi**2), line(cells, d2 / np.pi**2)],
    )
    document = {"model": "allee-holling", "time": {"frames": 2}}
    return RandomCase("allee_holling", document, problem, {"u": 1, "v": 1}, is_cycle=False)


CYCLES = (cycle, cycle_line, cycle_network, may_leonard)
FAMILIES: tuple[Callable[[Generator, Units], Draw], ...] = (
    *CYCLES,
    *(competition, seasonal, switched, doses, pulse, fed),
    *(fisher_front, predator_front, competitor_front, gap_front, drift_ring, drift_stream),
)
# This is the family of each case, by its number.
FAMILY_NAMES = ("allee_holling", *(family.__name__ for family in FAMILIES for _ in range(CASES_PER_FAMILY)))


def generate(number: int) -> RandomCase:
    """Case 0 is `allee-holling`; the others follow family by family, each seeded by its number."""
    if not 0 <= number < len(FAMILY_NAMES):
        raise ValueError(f"There is no case {number}; choose from 0 to {len(FAMILY_NAMES) - 1}.")
    if number == 0:
        return allee_holling()
    family, rng = FAMILIES[(number - 1) // CASES_PER_FAMILY], np.random.default_rng(number)
    units = Units(*log_uniform(rng, 1e-9, 1e9, len(Units._fields)))
    document, problem = family(rng, units)
    document["time"] = {"end": problem.times[-1] * units.T, "frames": len(problem.times)}
    species_units = dict(zip(document["equations"], units, strict=False))
    return RandomCase(family.__name__, document, problem, species_units, family in CYCLES)
