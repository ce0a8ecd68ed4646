"""Two parameters: finds bifurcations on a few lines across the plane, and follows each as a curve."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from rdsim._numerics.arclength import Ended, Sample, both_ways, correct, lies_on, locate, steps, unit
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.loci import TAKENS, BranchPoints, Folds, Hopfs, Locus, TuringOnsets
from rdsim._studies.continuation.modes import Modes
from rdsim._studies.continuation.normal_forms import balanced
from rdsim._studies.continuation.records import Branch, Mode, Row
from rdsim._studies.continuation.setting import ZERO, ContinuationContext
from rdsim._studies.continuation.steady import EXTINCT, UNBOUNDED

# This bounds the work on a model with endless bifurcations. Reaching it gives a warning.
MOST_CURVES = 120
# The scan of k² starts this far below the balance of kinetics and diffusion.
_LEAST_SQUARE = 1e-7
# A curve that fails where a density has fallen from above the second size to below the first ends in extinction.
_VANISHED, _PRESENT = 1e-5, 1e-3
# A curve starts this far from a Bogdanov–Takens point.
_OFFSET = 1e-3
# A species takes part in a mode if its entry in the unit vector exceeds this.
_INVOLVED = 1e-6


@dataclass
class Seed:
    kind: str
    z: np.ndarray
    mode: Mode | None
    details: dict  # Its "axis" is the parameter that was varied to find it.


def _least_determinant(setting: ContinuationContext, field: Field, z: np.ndarray) -> tuple[float, float]:
    """The least of det(J − k²D)/det J over k², and that k²."""
    scale = setting.scale(z)
    kinetics, diffusion = (
        balanced(field.jacobian(z) + field.pull, scale),
        balanced(field.transport(z)[0], scale),
    )
    if not (np.isfinite(kinetics + diffusion).all() and diffusion.any()):
        return 1.0, 0.0
    squares = np.abs(kinetics).max() / np.abs(diffusion).max() * np.geomspace(_LEAST_SQUARE, 1e9, 480)
    signs, sizes = np.linalg.slogdet(kinetics - squares[:, None, None] * diffusion)
    ratios = (-1) ** field.size * signs * np.exp(np.clip(sizes - np.median(sizes[:30]), -300, 300))
    return ratios.min(), squares[ratios.argmin()]


def seeds_on(
    setting: ContinuationContext, field: Field, branch: Branch, axis: int, diffuses: bool
) -> Iterator[Seed]:
    for row in branch.rows:
        if row.kind and not row.negative:
            yield Seed(row.kind, setting.unknowns(row), row.mode, {**row.details, "axis": axis})
    if diffuses:
        places = [setting.unknowns(row) for row in branch.rows if not (row.negative or row.kind)]
        least = [_least_determinant(setting, field, z) for z in places]
        for pair in pairwise(zip(least, places, strict=True)):
            (inside, square), z = min(pair, key=lambda item: item[0])
            if inside < 0 < max(pair[0][0][0], pair[1][0][0]):
                yield Seed("turing", z, None, {"square": square, "axis": axis})


def _follow(problem: Locus, start: Sample) -> tuple[list[Sample], Ended]:
    setting, n = problem.setting, problem.n
    sizes, samples = setting.spread(setting.sizes), [start]

    def negative(sample: Sample, slack: float = 1) -> np.ndarray:
        return setting.below_zero(sample.x[:n] / slack, setting.declared)

    try:
        for a, b in steps(problem, start, setting.steps or 2000):
            events, ended = [], None
            try:
                for sample, kind in problem.events(a, b):
                    events.append(Sample(sample.x, sample.tangent, notes={**sample.notes, "kind": kind}))
            except Ended as stop:
                ended = stop
            events.sort(key=lambda event: (event.x - a.x) @ (a.tangent / problem.scale(a.x) ** 2))
            samples += [event for event in events if not negative(event, 1000).any()]
            if ended is None or (events and negative(events[-1], 1000).any()):
                if (lost := negative(b)).any():
                    samples.append(locate(problem, a, b, lambda s: (s.x[:n] / sizes)[lost].min()))
                    raise Ended(EXTINCT)
                if (np.abs(b.x[:n]) > 1e7 * sizes).any():
                    raise Ended(UNBOUNDED)
            if ended is not None:
                raise ended
            samples.append(b)
    except Ended as stop:
        vanishing = (
            setting.spread(setting.declared)
            & (samples[-1].x[:n] < _VANISHED * sizes)
            & (start.x[:n] > _PRESENT * sizes)
        )
        return samples, Ended(EXTINCT) if vanishing.any() and not stop.complete else stop
    except np.linalg.LinAlgError:
        return samples, Ended("the equations are singular", complete=False)
    raise AssertionError


def _start(problem: Locus, seed: Seed) -> Sample | None:
    x = problem.first_guess(seed.z, seed.details)
    if "axis" in seed.details:
        return correct(problem, x, unit(len(x), problem.n + 1 - seed.details["axis"]), 25)
    # A Bogdanov–Takens point. The curve starts a little way off, where the frequency is not zero.
    scale = problem.scale(x)
    matrix = problem.linearise(x)[1] * scale
    tangent = np.linalg.svd(matrix / np.abs(matrix).max(axis=1, keepdims=True))[2][-1]
    for sign in (1, -1):
        found = correct(problem, x + sign * _OFFSET * tangent * scale, sign * tangent / scale)
        if found is not None and (problem.kind != "hopf" or problem.row(found).details["frequency"] > 0):
            return found
    return None


def trace_curves(setting: ContinuationContext, field: Field, modes: Modes, seeds: list[Seed]) -> list[Branch]:
    waiting, branches = deque(seeds), list[Branch]()
    known: dict[tuple[str, int], list[tuple[Locus, list[Sample]]]] = {}
    failed = []

    def is_known(key: tuple[str, int], z: np.ndarray) -> bool:
        return any(lies_on(problem, samples, z) for problem, samples in known.get(key, []))

    while waiting:
        seed = waiting.popleft()
        block = modes.block_of(seed.mode)
        key, weights = (seed.kind, block), modes.weights[block]
        if weights.imag.any():
            setting.note("Curves of the modes that a drift carries along were not followed.")
            continue
        if seed.kind != "turing" and is_known(key, seed.z):
            continue
        if len(branches) == MOST_CURVES:
            setting.warn(f"Only the first {MOST_CURVES} curves were followed. Narrow the ranges.")
            break
        build = {
            "fold": Folds,
            "hopf": Hopfs,
            "turing": TuringOnsets,
            "branch": Folds if block else BranchPoints,
        }
        problem = build[seed.kind](setting, field, seed.z, weights.real)
        try:
            start = _start(problem, seed)
        except np.linalg.LinAlgError:
            start = None
        if start is None:
            failed.append((key, seed))
            continue
        n, z = field.size, start.x[: field.size + 2]
        if not setting.inside(z[n:]) or setting.below_zero(z[:n], setting.declared).any() or is_known(key, z):
            continue
        if isinstance(problem, TuringOnsets):
            absent = (setting.declared | setting.presumed) & (z[:n] < ZERO * setting.sizes)
            if problem.growth(start) >= 0 or (np.abs(start.x[n + 3 : 2 * n + 3])[absent] > _INVOLVED).any():
                continue
        problem.anchor(start)
        samples, ends = both_ways(start, partial(_follow, problem))
        known.setdefault(key, []).append((problem, samples))
        rows: list[Row] = [problem.row(sample, sample.notes.get("kind", "")) for sample in samples]
        if len(rows) > 1 or not all(end.complete for end in ends):
            branches.append(Branch(seed.kind, rows, ends, None if seed.kind == "turing" else seed.mode))
        for row in rows:
            if (
                row.kind == "bogdanov-takens"
                and not row.negative
                and TAKENS not in (end.reason for end in ends)
            ):
                waiting.append(Seed("hopf", setting.unknowns(row), seed.mode, {}))
    for key, seed in failed:
        kinetics = field.jacobian(seed.z)
        if seed.kind == "turing" and not np.linalg.eigvals(kinetics).real.max() < 0:
            continue
        if not is_known(key, seed.z) and not (seed.kind == "turing" and key in known):
            setting.note(
                f"No {seed.kind} curve could be started at {setting.where(seed.z[-2:])}: it is degenerate."
            )
    return branches
