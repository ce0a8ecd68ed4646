"""NAME_eq at very many parameter values, wherever it is beyond doubt.

A full search takes tens of milliseconds. Here Newton's method takes the same starts at all values at once.
"""

import itertools

import numpy as np

from rdsim._base.errors import InputError, collect_warnings
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._solve.equilibria.newton import VANISHING, Newton
from rdsim._solve.equilibria.reference import reference_equilibrium
from rdsim._solve.equilibria.roots import distance
from rdsim._solve.equilibria.search import VARIANTS, scattered

# With more species than this, there are too many sets of them to try.
_MOST_SPECIES = 5
# Every point gets the first number of starts. One that shows no root gets the second, as in a full search.
_FEW_STARTS, _MANY_STARTS = 18, 126
# At most this many starts are held at a time.
_HELD = 2**15
# A regular root leaves a step below the first, and starts that lead to it agree to the second.
_CONVERGED, _SAME = 1e-13, 1e-10
# A species below this may be what rounding left of a zero, or be on its way there.
_TINY = 1e-11
# A full search checks the result at this many points.
_AUDITED = 3


def _select(values: Parameters, index: object) -> dict:
    return {name: value[index] if np.ndim(value) else value for name, value in values.items()}


def _roots(
    model: AbstractModel, values: Parameters, points: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each point, the first root that the starts lead to, and 0 for no root, 1 for one, or 2 if in doubt."""
    if len(points) * len(starts) > _HELD and len(points) > 1:
        halves = (_roots(model, values, half, starts) for half in np.array_split(points, 2))
        return tuple(map(np.concatenate, zip(*halves, strict=True)))
    variants = np.tile(np.resize(VARIANTS, len(starts)), len(points))
    found = Newton(model, _select(values, points.repeat(len(starts))))(
        np.tile(starts, (len(points), 1)), variants
    )
    closed = ((found.state != 0) | (np.abs(found.rate) < VANISHING)).all(axis=1)
    balanced = ((found.state == 0) | (np.abs(found.rate) <= _SAME * np.abs(found.jacobian).sum(axis=2))).all(
        axis=1
    )
    good = ((found.step < _CONVERGED) & closed & balanced & (found.state >= 0).all(axis=1)).reshape(
        len(points), -1
    )
    states = found.state.reshape(len(points), *starts.shape)
    first = states[np.arange(len(points)), good.argmax(axis=1)]
    others = (good & (distance(states, first[:, None]) > _SAME)).any(axis=1)
    doubtful = (
        others
        | (good.sum(axis=1) < 2)
        | ((first != 0) & (np.abs(np.log(first)) > -np.log(_TINY))).any(axis=1)
    )
    return first, good.any(axis=1) * (1 + doubtful)


def _is_confirmed(model: AbstractModel, values: Parameters, state: np.ndarray) -> bool:
    warnings: list[str] = []
    try:
        with collect_warnings(warnings):
            expected = reference_equilibrium(model, values)
    except InputError:
        return False
    return bool(distance(expected, state) < _SAME and len(warnings) == (state == 0).any())


def reference_equilibria(
    model: AbstractModel, values: Parameters, count: int, hints: np.ndarray
) -> np.ndarray:
    """[point, species], for `values` that are numbers or arrays over the points. NaN where a full search must decide.

    `hints` are typical values of the parameters, near which some of the starts lie.
    """
    species = len(model.species)
    states, open_points = np.full((count, species), np.nan), np.arange(count)
    if species > _MOST_SPECIES:
        return states
    sizes = scattered(np.random.default_rng(0), (_MANY_STARTS, species), hints)
    faces = np.array(list(itertools.product([1, 0], repeat=species)))
    for present, number in itertools.product(range(species, 0, -1), (_FEW_STARTS, _MANY_STARTS)):
        starts = (faces[faces.sum(axis=1) == present][:, None] * sizes[:number]).reshape(-1, species)
        if len(open_points):
            with np.errstate(all="ignore"):
                roots, verdicts = _roots(model, values, open_points, starts)
                if number == _FEW_STARTS and (verdicts == 2).any():  # The others may have a second root too.
                    continue
            states[open_points[verdicts == 1]], open_points = roots[verdicts == 1], open_points[verdicts == 0]
    decided = np.flatnonzero(~np.isnan(states[:, 0]))
    audited = decided[np.linspace(0, len(decided) - 1, min(_AUDITED, len(decided))).astype(int)]
    return (
        states
        if all(_is_confirmed(model, _select(values, i), states[i]) for i in audited)
        else states * np.nan
    )
