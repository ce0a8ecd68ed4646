"""The search for all equilibria: widely scattered starts on each face, then more around what was found."""

from typing import NamedTuple

import numpy as np

from rdsim._problem.model import AbstractModel, Parameters
from rdsim._solve.equilibria.faces import (
    MOST_FACES,
    approached_faces,
    candidate_faces,
    neighbouring_faces,
    viable_faces,
)
from rdsim._solve.equilibria.newton import DRIFTING, LOGARITHMIC, PER_CAPITA, UNLIMITED, Newton
from rdsim._solve.equilibria.roots import Roots, accept, distinct, regularity, separate, sharpen

VARIANTS = np.array(
    [
        PER_CAPITA,
        PER_CAPITA | UNLIMITED,
        PER_CAPITA | LOGARITHMIC | DRIFTING,
        0,
        PER_CAPITA | LOGARITHMIC,
        UNLIMITED,
        DRIFTING,
        PER_CAPITA | DRIFTING,
        LOGARITHMIC,
    ]
)
# A search that still finds new roots after this many rounds stops and says so.
_ROUNDS = 12
# Periodic kinetics have no end of roots, so the search stops at this many with the same species present.
_MOST_ROOTS = 300
# One round places at most this many starts around the known roots.
_MOST_STARTS = 2048
# A continuum yields endless ill-conditioned roots. This many are examined for each face and round.
_CONTINUUM_SAMPLES = 32
# A root with a larger relative error than this may lie on a continuum.
_UNDETERMINED = 1e-3
# Below this regularity, the whole Jacobian is singular.
_IRREGULAR = 1e-12


class Equilibria(NamedTuple):
    states: np.ndarray  # [equilibrium, species]. These are isolated, and those with most species come first.
    multiple: np.ndarray  # This marks the multiple roots, where an eigenvalue is zero.
    continuum: np.ndarray  # [sample, species]. Each set of species that has a continuum gives one state.
    warnings: list[str]  # They say why the list may be incomplete.


def scattered(generator: np.random.Generator, shape: tuple[int, int], values: np.ndarray) -> np.ndarray:
    """Sizes near 1, near the parameters and their inverses, and at any scale, shared or not."""
    hints = np.log10(np.abs(np.append(values[values != 0], 1)))
    choices = [
        np.zeros(shape),
        generator.uniform(-10, 10, (shape[0], 1)) + np.zeros(shape),
        generator.choice(hints, shape) * generator.choice([-1, 1, 1], shape),
        generator.uniform(-10, 10, shape),
    ]
    kind = np.arange(shape[0])[:, None] % len(choices)
    return 10 ** (np.choose(kind, choices) + generator.uniform(-1.5, 1.5, shape))


def _borrowed(generator: np.random.Generator, starts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each species near a size that it has in some known root."""
    starts = starts.copy()
    for column, sizes in zip(starts.T, np.abs(known.T), strict=True):
        if sizes.any():
            width = generator.choice([0.02, 1, 3], len(column))
            column[:] = generator.choice(sizes[sizes > 0], len(column)) * np.exp(generator.normal(0, width))
    return starts


def _around(generator: np.random.Generator, known: np.ndarray, count: int) -> np.ndarray:
    """Near a root lies its twin across a fold; between two stable ones, a saddle."""
    known = known[np.lexsort((*known.T, *(known != 0).T))]
    own = generator.integers(len(known), size=count)
    starts, others = known[own], known[(own + generator.choice([-1, 1], count)) % len(known)]
    between = ((starts != 0) == (others != 0)).all(axis=1) & (np.arange(count) % 3 == 0)
    between &= (starts != others).any(axis=1)
    width = 10 ** generator.uniform(-5, 0.5, (count, 1))
    width = np.where(np.arange(count)[:, None] % 2, width, generator.uniform(0.1, 2, (count, 1)))
    mixed = starts + generator.uniform(0.2, 0.8, (count, 1)) * (others - starts)
    return np.where(between[:, None], mixed, starts * np.exp(width * generator.normal(size=starts.shape)))


def _thinned(roots: Roots) -> Roots:
    """A continuum yields a new singular root from every start. Keeps those of the most ordinary size."""
    singular = np.flatnonzero(roots.errors > _UNDETERMINED)
    sizes = np.abs(roots.states[singular])
    singular = singular[np.argsort(np.abs(np.log(np.where(sizes > 0, sizes, 1))).max(axis=1))]
    keep = np.ones(len(roots.errors), bool)
    seen: dict[bytes, int] = {}
    for index in singular:
        face = (roots.states[index] != 0).tobytes()
        seen[face] = seen.get(face, 0) + 1
        keep[index] = seen[face] <= _CONTINUUM_SAMPLES
    return roots.take(keep)


def _without_ends(newton: Newton, roots: Roots, continuum: np.ndarray) -> Roots:
    """Where a continuum meets a face, its end looks isolated from within that face."""
    present, spanned = roots.states[:, None] != 0, continuum[None] != 0
    below = ((present <= spanned).all(axis=2) & (present != spanned).any(axis=2)).any(axis=1)
    singular = regularity(newton.jacobians(roots.states), np.ones(roots.states.shape, bool)) < _IRREGULAR
    return roots.take(~(below & singular))


def _explore(newton: Newton, faces: np.ndarray, signed: bool, effort: int) -> tuple[Roots, np.ndarray, bool]:
    generator = np.random.default_rng(0)
    roots = Roots(np.empty((0, newton.count)), np.empty(0))
    continuum, quiet, active = roots.states, 0, faces if signed else viable_faces(newton, faces)
    for turn in range(_ROUNDS):
        each = int(np.clip(effort * newton.batch // len(active), 4, 2 * newton.batch))
        present = np.repeat(active, np.where(active.all(axis=1), max(each, newton.batch), each), axis=0)
        starts = scattered(generator, present.shape, newton.values)
        if len(roots.states):
            starts[::2] = _borrowed(generator, starts[::2], roots.states)
        starts *= present * (generator.choice([-1, 1], starts.shape) if signed else 1)
        if len(roots.states):
            count = max(len(starts) // 2, min(8 * len(roots.states), _MOST_STARTS))
            kept = generator.permutation(starts)[: (len(starts) + 1) // 2]
            starts = np.concatenate([kept, _around(generator, roots.states, count)])
        found = newton(starts, VARIANTS[(np.arange(len(starts)) + 4 * turn) % len(VARIANTS)])
        fresh = accept(newton, found)
        wanted = (signed | (fresh.states >= 0).all(axis=1)) & ((fresh.states != 0).all(axis=1) | ~faces.all())
        fresh, spread = separate(newton, _thinned(fresh.take(wanted)))
        before = len(roots.states)
        roots, continuum = distinct(roots.joined(fresh)), np.concatenate([continuum, spread])
        if np.unique(roots.states != 0, axis=0, return_counts=True)[1].max(initial=0) > _MOST_ROOTS:
            return roots.take(np.argsort(np.abs(roots.states).sum(axis=1))[:_MOST_ROOTS]), continuum, False
        extra = approached_faces(found.state, faces) if turn == 0 and len(faces) > 1 else faces[:0]
        active = np.concatenate([neighbouring_faces(faces, roots.states), extra])
        faces = np.concatenate([faces, extra])
        quiet = 0 if len(roots.states) > before else quiet + 1
        if quiet >= (1 if (effort == 1 and len(roots.states) == 1) or len(roots.states) > 100 else 2):
            return roots, continuum, True
    return roots, continuum, False


def search_equilibria(
    model: AbstractModel, parameters: Parameters, *, signed: bool = False, coexistence: bool = False
) -> Equilibria:
    """All non-negative equilibria; with `signed`, negative ones too. Absent species are exactly zero.

    A point where the kinetics are 0/0 counts if they tend to zero there. `coexistence` is a quicker search,
    with no species absent.
    """
    newton = Newton(model, parameters)
    faces, complete = (np.ones((1, newton.count), bool), True) if coexistence else candidate_faces(newton)
    with np.errstate(all="ignore"):
        roots, continuum, settled = _explore(newton, faces, signed, 1 if coexistence else 8)
        if len(continuum):
            continuum = continuum[np.unique(continuum != 0, axis=0, return_index=True)[1][::-1]]
            roots = _without_ends(newton, roots, continuum)
        states, multiple = sharpen(newton, roots)
    order = np.lexsort((*-states.T[::-1], (states == 0).sum(axis=1)))
    warnings = [f"Only {MOST_FACES:,} of the sets of species that could coexist were searched."] * (
        not complete
    )
    warnings += ["The search was still finding new equilibria when it stopped."] * (not settled)
    return Equilibria(states[order] + 0.0, multiple[order], continuum + 0.0, warnings)


def describe_state(model: AbstractModel, state: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(model.species, state, strict=True))


def describe_continuum(model: AbstractModel, found: Equilibria) -> str:
    return (
        "The kinetics have a continuum of equilibria, as with a conserved total or a species that does not "
        f"react; one of them is {describe_state(model, found.continuum[0])}."
    )
