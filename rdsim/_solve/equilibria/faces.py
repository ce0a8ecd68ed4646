"""Which sets of species can be present at an equilibrium. A set is a row of booleans: a face of the orthant."""

import itertools

import numpy as np

from rdsim._solve.equilibria.newton import VANISHING, Newton

# With up to this many species, every set of them is searched for a state at which it coexists.
_EXHAUSTIVE = 5
# Up to this many faces are all searched in every round.
_FEW = 64
# The faces grow exponentially with the species, so the search stops at this many and says so.
MOST_FACES = 4096
# A species below this fraction of the largest is on its way to zero.
_FADED = 1e-13


def _closed(newton: Newton, faces: np.ndarray) -> np.ndarray:
    """Each face, with the species added that those in it produce."""
    generic = np.random.default_rng(2).uniform(0.5, 1.5, (1, newton.count))
    faces, growing = faces.copy(), np.arange(len(faces))
    while len(growing):
        rates = np.abs(newton.rates(faces[growing] * generic))
        produced = (rates > VANISHING) & (rates < 1e40) & ~faces[growing]
        faces[growing] |= produced
        growing = growing[produced.any(axis=1)]
    return faces


def candidate_faces(newton: Newton) -> tuple[np.ndarray, bool]:
    """The faces to search, and whether that is all of them.

    Of many species, only the faces that the kinetics never leave are listed, which for a reaction network
    is a handful.
    """
    count = newton.count
    if count <= _EXHAUSTIVE:
        return np.array(list(itertools.product([True, False], repeat=count))), True
    single = np.eye(count, dtype=bool)
    known: dict[bytes, np.ndarray] = {}
    tried: set[bytes] = set()
    fresh = np.concatenate([np.ones((1, count), bool), np.zeros((1, count), bool), ~single])
    while len(fresh):
        closed = {face.tobytes(): face for face in _closed(newton, fresh)}
        added = [face for key, face in closed.items() if key not in known]
        known |= closed
        if len(known) > MOST_FACES:
            return np.array(list(known.values())[:MOST_FACES]), False
        larger = {face.tobytes(): face for smaller in added for face in smaller[None] | single}
        fresh = np.array([face for key, face in larger.items() if key not in tried][: 2 * MOST_FACES])
        tried |= larger.keys()
    return np.array(list(known.values())), True


def approached_faces(states: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The faces, beyond those known, that iterates most often closed in on."""
    if faces.shape[1] <= _EXHAUSTIVE:
        return faces[:0]
    size = np.abs(states[np.isfinite(states).all(axis=1)])
    reached, counts = np.unique(size > _FADED * size.max(axis=1, keepdims=True), axis=0, return_counts=True)
    known = {face.tobytes() for face in faces}
    new = [face for face in reached[np.argsort(-counts)] if face.tobytes() not in known]
    return np.array(new[:16], bool).reshape(-1, faces.shape[1])


def viable_faces(newton: Newton, faces: np.ndarray) -> np.ndarray:
    """Of many faces, those to begin with: where no species declines at every size tried, as if starving."""
    if len(faces) <= _FEW:
        return faces
    sizes = 10 ** np.random.default_rng(3).uniform(-12, 12, (20, 1, newton.count))
    sizes[:4] **= 0.1
    starving = (newton.rates(sizes * faces[None]) < 0).all(axis=0) & faces
    return faces[~starving.any(axis=1) | faces.all(axis=1) | (faces.sum(axis=1) == 1)]


def neighbouring_faces(faces: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Of many faces, those to go on with: the full one, and those within one species of a known root."""
    if len(faces) <= _FEW:
        return faces
    changes = np.eye(faces.shape[1] + 1, faces.shape[1], dtype=bool)
    near = {face.tobytes() for known in np.unique(states != 0, axis=0) for face in known[None] ^ changes}
    return faces[np.array([face.tobytes() in near for face in faces]) | faces.all(axis=1)]
