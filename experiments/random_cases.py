"""Default runs of 129 seeded random cases, against independent SciPy solutions on the same grids.

Each run must be within 2%, or warn, and at most one in ten may warn. The error is the L2 norm of the difference
over that species' largest norm during the run, for the worst species and frame. Cycles must instead have the
same peaks, in every cell and species, at times within 1% of the time elapsed. About five minutes:

    python -m experiments.random_cases

`--only doses,3,17` picks families or numbers. `--cache FOLDER` keeps the references for the next run.
`--verify` runs no rdsim, but checks that each reference is converged and not chaotic.
"""

import argparse
import signal
import sys
import time
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import find_peaks, peak_widths

import rdsim
from experiments._options import options
from experiments._random_cases import FAMILY_NAMES, RandomCase, generate
from experiments._reference import ATOL, RTOL, Solution, solve

# These three are the requirement.
L2_LIMIT = 0.02
PEAK_LIMIT = 0.01
WARNING_SHARE = 0.1

# A sound run takes seconds, with its compilation. One that has gone astray can crawl on for hours.
CPU_SECONDS = 60

# These are cheap cases of six families: cycle, seasonal, doses, fed, gap_front and drift_ring.
QUICK = (6, 47, 62, 79, 105, 114)

# A peak stands out by a share of its series' range. A clear peak in one solution needs at least a faint one in
# the other; with a single threshold, the smallest error could change the count.
CLEAR_PEAK = 0.2
FAINT_PEAK = 0.05
# A peak that ends in this last share of the run is not clear, since an allowed delay could hide it.
END_MARGIN = 3 * PEAK_LIMIT

# A reference is converged if looser tolerances move it by less than a tenth of the smaller limit.
CONVERGENCE_LIMIT = 1e-3
# It is not chaotic if this relative change of the start moves it by less than half the smaller limit.
PERTURBATION = 1e-6
SENSITIVITY_LIMIT = 5e-3


class Row(NamedTuple):
    """The outcome of one case. `error` is what `limit` applies to, and is infinite if the run failed."""

    number: int
    family: str
    error: float
    limit: float
    l2_error: float
    same_peaks: bool
    warnings: tuple[str, ...]
    failure: str | None
    seconds: float

    @property
    def verdict(self) -> str:
        """One of "ok", "warns", "WRONG" and "FAILED". A warning excuses an error, but not a failed run."""
        if self.failure is not None:
            return "FAILED"
        if self.warnings:
            return "warns"
        return "ok" if self.error <= self.limit and self.same_peaks else "WRONG"

    @property
    def passed(self) -> bool:
        return self.verdict in ("ok", "warns")

    def __str__(self) -> str:
        notes = [
            self.failure or "",
            "" if self.same_peaks else "The number of peaks differs.",
            *self.warnings,
        ]
        numbers = f"{self.error:8.1e} {self.limit:5.0%} {self.l2_error:8.1e} {self.seconds:7.1f}"
        return f"{self.number:4} {self.family:16} {numbers} {self.verdict:7} {' '.join(filter(None, notes))}"


HEADER = f"case {'family':16} {'error':>8} limit {'L2':>8} seconds verdict"


def peak_times(times: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times of a series' clear peaks, and those of all its peaks.

    A peak's time is midway between the interpolated crossings of a level just below it. The maximum itself would
    be ill-defined where a species rests at its capacity.
    """
    scaled = series / (np.ptp(series) or 1)
    peaks, found = find_peaks(scaled, prominence=FAINT_PEAK)
    drop = np.full(len(peaks), FAINT_PEAK), found["left_bases"], found["right_bases"]
    crossings = peak_widths(scaled, peaks, rel_height=1, prominence_data=drop)[2:]
    rise, fall = np.interp(crossings, np.arange(len(times)), times)
    clear = (found["prominences"] >= CLEAR_PEAK) & (fall < (1 - END_MARGIN) * times[-1])
    # Equal maxima on one flat top give the same time, and count once.
    middle = (rise + fall) / 2
    return np.unique(middle[clear]), np.unique(middle)


def peak_error(times: np.ndarray, found: np.ndarray, expected: np.ndarray) -> tuple[float, bool]:
    """The largest relative shift from a clear peak to the other solution's nearest, and whether counts agree."""
    error, same_count = 0.0, True
    for pair in zip(found.reshape(len(times), -1).T, expected.reshape(len(times), -1).T, strict=True):
        first, second = (peak_times(times, series) for series in pair)
        for (clear, _), (_, partners) in ((first, second), (second, first)):
            # A peak with no partner at all counts as 100% off.
            shifts = np.abs(partners / clear[:, None] - 1).min(axis=1, initial=1)
            error = max(error, shifts.max(initial=0))
            same_count &= len(clear) <= len(partners)
    return error, same_count


def errors(case: RandomCase, frames: np.ndarray, expected: Solution) -> tuple[float, float, bool]:
    """The error that the case is judged by, its L2 error, and whether the numbers of peaks agree."""
    l2_error = (np.linalg.norm(frames - expected.frames, axis=2) / expected.largest_norms).max()
    if not case.is_cycle:
        return l2_error, l2_error, True
    error, same_peaks = peak_error(case.problem.times, frames, expected.frames)
    return error, l2_error, same_peaks


def reference(number: int, case: RandomCase, cache: Path | None) -> Solution:
    if cache is None:
        return solve(case.problem)
    # The checksum keeps a case whose ranges have changed from being compared with its old solution.
    path = cache / f"{number:03}-{zlib.crc32(repr((case.document, RTOL, ATOL)).encode()):08x}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **solve(case.problem)._asdict())
    with np.load(path) as saved:
        return Solution(**saved)


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """Raises TimeoutError after this much processor time, which a busy machine does not use up any sooner."""

    def interrupt(*_: object) -> None:
        raise TimeoutError(f"Stopped after {seconds:g} s of processor time.")

    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def check(number: int, cache: Path | None = None) -> Row:
    """Runs one case with rdsim's default solver settings, and compares it with its reference."""
    case = generate(number)
    expected, failure, start = reference(number, case, cache), None, time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rdsim.RdsimWarning)
        try:
            with cpu_limit(CPU_SECONDS):
                result = rdsim.run(case.document)
        except (rdsim.ComputationError, TimeoutError) as problem:
            failure = str(problem)
    seconds = time.perf_counter() - start
    messages = tuple(str(each.message) for each in caught if issubclass(each.category, rdsim.RdsimWarning))
    error, l2_error, same_peaks = np.inf, np.inf, True
    if failure is None:
        frames = np.stack([result[name].values / unit for name, unit in case.units.items()], axis=1)
        error, l2_error, same_peaks = errors(case, frames.reshape(expected.frames.shape), expected)
    limit = PEAK_LIMIT if case.is_cycle else L2_LIMIT
    return Row(number, case.family, error, limit, l2_error, same_peaks, messages, failure, seconds)


def verify(number: int, cache: Path | None = None) -> bool:
    """Prints how far looser tolerances and a perturbed start move a reference, and says if both are small."""
    case = generate(number)
    expected, problem = reference(number, case, cache), case.problem
    looser = solve(problem, 10 * RTOL, 1e10 * ATOL)
    signs = np.random.default_rng(number).choice([-1, 1], problem.initial.shape)
    perturbed = solve(replace(problem, initial=problem.initial * (1 + PERTURBATION * signs)))
    # Cycles are held to the limits in L2 as well as in the times of their peaks.
    convergence, sensitivity = (
        max(errors(case, other.frames, expected)[:2]) for other in (looser, perturbed)
    )
    print(f"{number:4} {case.family:16} tolerances {convergence:.1e}, start {sensitivity:.1e}", flush=True)
    return convergence < CONVERGENCE_LIMIT and sensitivity < SENSITIVITY_LIMIT


def draw(rows: list[Row], path: Path) -> None:
    families = list(dict.fromkeys(row.family for row in rows))
    figure = Figure(figsize=(8, 1.8 + 0.3 * len(families)), layout="constrained")
    axes = figure.subplots()
    # Errors beyond this range, and failed runs, are drawn at its ends.
    smallest, largest = 1e-8, 10
    styles = {
        "ok": ("within the limit", "o", "tab:blue"),
        "warns": ("warns", "^", "tab:orange"),
        "WRONG": ("wrong, with no warning", "s", "tab:red"),
        "FAILED": ("run failed", "x", "black"),
    }
    for verdict, (label, marker, colour) in styles.items():
        if chosen := [row for row in rows if row.verdict == verdict]:
            values = np.clip([row.error for row in chosen], smallest, largest)
            heights = [families.index(row.family) for row in chosen]
            axes.scatter(values, heights, marker=marker, color=colour, alpha=0.7, label=label)
    limits, heights = list({row.family: row.limit for row in rows}.values()), np.arange(len(families))
    axes.vlines(limits, heights - 0.5, heights + 0.5, color="black", linewidth=1, label="limit")
    axes.set_yticks(heights, [family.replace("_", " ") for family in families])
    axes.set(xscale="log", xlim=(smallest / 2, largest * 2), ylim=(len(families) - 0.5, -0.5))
    axes.set(
        xlabel="relative error (L2; for cycles, in the times of peaks)", title="Default runs against SciPy"
    )
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(styles) + 1, frameon=False)
    figure.savefig(path, dpi=130)


def selection(text: str) -> list[int]:
    """The cases meant by a comma-separated list of families and numbers."""
    numbers = []
    for word in map(str.strip, text.split(",")):
        matches = [number for number, family in enumerate(FAMILY_NAMES) if word in (family, str(number))]
        if not matches:
            known = ", ".join(dict.fromkeys(FAMILY_NAMES))
            raise argparse.ArgumentTypeError(
                f"'{word}' is not 0 to {len(FAMILY_NAMES) - 1}, or one of: {known}"
            )
        numbers += matches
    return sorted(set(numbers))


def main() -> None:
    # The shared parser refuses options that it does not know, so this experiment's own are taken out first.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--only", type=selection)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--verify", action="store_true")
    own, sys.argv[1:] = parser.parse_known_args()
    chosen = options(__doc__)
    numbers = own.only or (QUICK if chosen.quick else range(len(FAMILY_NAMES)))
    if own.verify:
        unsound = [number for number in numbers if not verify(number, own.cache)]
        assert not unsound, f"These cases have no meaningful answer: {unsound}"
        return

    print(HEADER)
    rows = []
    for number in numbers:
        rows.append(check(number, own.cache))
        print(rows[-1], flush=True)
    draw(rows, chosen.output / "random_cases.png")
    warned = [row.number for row in rows if row.verdict == "warns"]
    missed = [row.number for row in rows if not row.passed]
    accurate = len(rows) - len(warned) - len(missed)
    print(
        f"Of {len(rows)} cases, {accurate} are within the limit, {len(warned)} warn and {len(missed)} miss it."
    )
    assert not missed, f"These cases failed, or are wrong with no warning: {missed}"
    # A selection of fewer than ten cases may still hold one that warns.
    assert len(warned) <= max(1, WARNING_SHARE * len(rows)), f"Too many cases warn: {warned}"


if __name__ == "__main__":
    main()
