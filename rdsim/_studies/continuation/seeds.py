"""Starting points, and what they tell of a model: its sizes and conserved totals."""

from collections.abc import Callable, Sequence

import numpy as np

from rdsim._base.errors import InputError
from rdsim._numerics.invariants import linear_invariants
from rdsim._numerics.newton import at_most, newton
from rdsim._solve.equilibria import search_equilibria
from rdsim._solve.initial import (
    equilibrium_names,
    initial_fields,
    initial_inputs,
    initial_state,
    typical_parameters,
)
from rdsim._studies.continuation.equilibria import MOST_BRANCHES
from rdsim._studies.continuation.field import Field, Reference
from rdsim._studies.continuation.setting import ContinuationContext

# Roots converge to these, and a species that is left within the first of zero is absent.
_TOLERANCE, _FREE_TOLERANCE = 1e-10, 1e-11
# Below these relative sizes two roots are one, a value is zero, and patches are alike.
_SAME, _ZERO, _UNIFORM = 1e-6, 1e-12, 1e-8
# The initial state is differenced over this share of a parameter's scale, which leaves ten digits.
_SHIFT = 1e-5


def kinetic_equilibria(setting: ContinuationContext, parameters: np.ndarray) -> np.ndarray:
    """[equilibrium, species]. Where the case varies in space, they are those of its average."""
    values = typical_parameters(setting.case) | dict(zip(setting.names, parameters.tolist(), strict=True))
    signed = not setting.declared.all()
    found = search_equilibria(setting.case.model, values, signed=signed, coexistence=setting.crowded)
    if len(found.states) > MOST_BRANCHES:
        # The sets of species that can coexist grow as 2^species, and so does the cost of each search.
        setting.crowded = True
        setting.warn(
            f"There are {len(found.states):,} equilibria at {setting.where(parameters)}. Those with most species "
            "come first, and elsewhere only those with all species were sought."
        )
    for message in found.warnings:
        setting.warn(f"{message} Some branches may be missing.")
    if len(found.continuum):
        setting.continuum = True
    return found.states[(found.states[:, setting.declared] >= 0).all(axis=1)]


def given_state(setting: ContinuationContext) -> np.ndarray | None:
    """The case's initial state, unless it is only a disturbed equilibrium."""
    return None if equilibrium_names(setting.case) else initial_state(setting.case).astype(float)


def usual_sizes(states: np.ndarray) -> np.ndarray:
    """The median magnitude of each species where it is present. `states` is [state, species]."""
    sizes = np.array([np.median(np.abs(column[column != 0])) if column.any() else 0 for column in states.T])
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)


def _scattered(setting: ContinuationContext, sizes: np.ndarray, count: int = 256) -> np.ndarray:
    """Positive states of all sizes near the usual ones, with parameters from all over their ranges."""
    generator = np.random.default_rng(0)
    parameters = generator.uniform(setting.ranges[:, 0], setting.ranges[:, 1], (count, len(setting.names)))
    return np.hstack([sizes * np.exp(generator.normal(0, 1.5, (count, len(sizes)))), parameters])


def rates_at_zero(setting: ContinuationContext, field: Field, signs: np.ndarray) -> np.ndarray:
    """[unknown, trial]: the rate of each unknown where it is zero.

    The others are positive where `signs` is 1, zero where it is 0, and of either sign where it is −1.
    """
    trials = _scattered(setting, setting.spread(setting.sizes))
    flips = np.random.default_rng(1).integers(1, 3, (len(trials), field.size))
    trials[:, : field.size] *= np.broadcast_to(signs, flips.shape) ** flips
    rates = [field.many(trials * (np.arange(trials.shape[1]) != i))[0][:, i] for i in range(field.size)]
    return np.array(rates)


def conservation_laws(
    setting: ContinuationContext, field: Field, sizes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The rows c with c·f = 0 everywhere, and a typical rate of the system."""
    rates, jacobians = field.many(_scattered(setting, sizes))
    finite = np.isfinite(rates).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
    if not finite.any():
        return np.zeros((0, field.size)), 1.0
    # The fastest rate would bury slow reactions in its rounding, so this is a middling one.
    laws, speeds = (
        linear_invariants(rates[finite]),
        np.abs(np.linalg.eigvals(jacobians[finite][:, :, : field.size])),
    )
    return laws, float(np.median(np.sort(speeds)[:, min(len(laws), field.size - 1) :])) or 1.0


def moves_totals(setting: ContinuationContext) -> bool:
    return bool(initial_inputs(setting.case) & {*setting.names})


def reference_state(
    setting: ContinuationContext, state: np.ndarray | None, unknowns: Callable[[np.ndarray], np.ndarray]
) -> Reference:
    """The initial state, whose totals a model keeps, as a function of the varied parameters."""
    if state is None:
        raise InputError(
            "initial: the model conserves a total, so its equilibria depend on the start. Give [initial] "
            "values for all species, without NAME_eq."
        )
    case, fixed, count = setting.case, unknowns(state), len(setting.names)
    if not moves_totals(setting):
        return lambda parameters: (fixed, np.zeros((len(fixed), count)))

    def at(parameters: np.ndarray) -> np.ndarray:
        return unknowns(
            np.array(
                initial_fields(case, case.values | dict(zip(setting.names, parameters, strict=True))), float
            )
        )

    def with_slopes(parameters: np.ndarray) -> np.ndarray:
        shifts = np.diag(_SHIFT * np.array(list(map(setting.parameter_scale, range(count), parameters))))
        slopes = [(at(parameters + shift) - at(parameters - shift)) / (2 * shift.sum()) for shift in shifts]
        return np.column_stack([at(parameters), *slopes])

    def reference(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, places = np.unique(parameters.reshape(-1, count), axis=0, return_inverse=True)
        both = np.array(list(map(with_slopes, distinct)))[places.reshape(parameters.shape[:-1])]
        return both[..., 0], both[..., 1:]

    return reference


def scattered_roots(
    setting: ContinuationContext, field: Field, parameters: np.ndarray, known: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Equilibria of a whole network, or with given totals, by Newton's method from mixtures of known states.

    `known` are whole vectors of unknowns. The search of the kinetics alone can see neither kind.
    """
    generator, sizes = np.random.default_rng(0), setting.spread(setting.sizes)
    pool, count = np.array([*known, sizes]), 512
    patches = field.size // len(setting.sizes)
    choice = np.tile(generator.integers(len(pool), size=(count, patches)), len(setting.sizes))
    u = pool[choice, np.arange(field.size)]
    spread = generator.choice([0, 0.3, 1, 2], (count, 1))
    u = (u + (spread > 0.5) * sizes * (u == 0)) * np.exp(spread * generator.normal(size=u.shape))
    u = np.vstack([pool, u])[:count]

    def equations(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, jacobians = field.many(np.hstack([u, np.tile(parameters, (len(u), 1))]))
        return rates, jacobians[:, :, : field.size]

    def scale(u: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(u), sizes)

    roots: list[np.ndarray] = []
    for root in newton(equations, u, scale, at_most(1), tolerance=_TOLERANCE, iterations=40):
        if not any(np.abs((root - other) / scale(root)).max() < _SAME for other in roots):
            roots.append(np.where(np.abs(root) < _ZERO * sizes, 0, root))
    return sorted(
        roots,
        key=lambda root: (
            np.ptp(root.reshape(-1, patches) / setting.sizes[:, None], axis=1).max() > _UNIFORM,
            (root < 0).any(),
        ),
    )


def free_roots(setting: ContinuationContext, field: Field) -> list[np.ndarray]:
    """Equilibria, as z, by Newton steps of least length in which the parameter moves too.

    These find a small closed branch that lies between the values at which equilibria were sought.
    """
    sizes = setting.spread(setting.sizes)
    z = _scattered(setting, sizes)
    signs = np.random.default_rng(1).choice([1, 1, -1], (len(z), field.size))
    z[:, :-1] *= np.where(setting.spread(setting.declared | setting.presumed), 1, signs)

    def scale(z: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.maximum(np.abs(z[:, :-1]), sizes), np.full(len(z), np.ptp(setting.ranges))]
        )

    found = newton(field.many, z, scale, at_most(0.5), tolerance=_FREE_TOLERANCE, iterations=50)
    # A state far out is more likely an asymptote, such as of a saturating rate, than a root.
    roots = [z for z in found if setting.inside(z[-1:]) and (np.abs(z[:-1]) < 1e3 * sizes).all()]
    return [np.append(np.where(np.abs(z[:-1]) < _TOLERANCE * sizes, 0, z[:-1]), z[-1]) for z in roots]
