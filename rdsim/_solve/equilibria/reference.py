"""The equilibrium that NAME_eq stands for."""

import numpy as np

from rdsim._base.errors import InputError, warn
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._solve.equilibria.newton import Newton
from rdsim._solve.equilibria.search import describe_continuum, describe_state, search_equilibria

_REMEDY = "Give every species a value in [initial], without NAME_eq."
# A real part below this fraction of the largest eigenvalue is round-off, and shows no stability.
_ROUNDING = 1e-14


def _stable(model: AbstractModel, parameters: Parameters, states: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        jacobians = Newton(model, parameters).jacobians(states)
    finite = np.isfinite(jacobians).all(axis=(1, 2))
    eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], jacobians, 0))
    return eigenvalues.real.max(axis=1) < -_ROUNDING * np.abs(eigenvalues).max(axis=1)


def warn_of_absence(model: AbstractModel, state: np.ndarray) -> None:
    if absent := [name for name, value in zip(model.species, state, strict=True) if value == 0]:
        warn(
            f"No equilibrium has all species present, so NAME_eq is {describe_state(model, state)}. A multiple of "
            f"{absent[0]}_eq is zero: to introduce {absent[0]}, give it a value in [initial]."
        )


def reference_equilibrium(model: AbstractModel, parameters: Parameters) -> np.ndarray:
    """The equilibrium with most species present; of several, a stable one; of those, the largest."""
    for options in ({"coexistence": True}, {}, {"signed": True}):
        found = search_equilibria(model, parameters, **options)
        if len(found.states) or len(found.continuum):
            break
    else:
        raise InputError(f"initial: the kinetics have no equilibrium for NAME_eq to stand for. {_REMEDY}")
    present = (found.states != 0).sum(axis=1)
    if (found.continuum != 0).sum(axis=1).max(initial=-1) >= present.max(initial=0):
        raise InputError(f"initial: NAME_eq is not defined. {describe_continuum(model, found)} {_REMEDY}")
    states = found.states[present == present.max()]
    if len(states) > 1 and (stable := _stable(model, parameters, states)).any():
        states = states[stable]
    states = states[np.argsort(-states.sum(axis=1), kind="stable")]
    chosen = describe_state(model, states[0])
    if len(states) > 1:
        warn(
            f"NAME_eq is ambiguous: {len(states)} equilibria fit equally well. Using the largest, {chosen}. "
            "`rdsim.analyze` lists them; for another, give its values in [initial]."
        )
    warn_of_absence(model, states[0])
    return states[0]
