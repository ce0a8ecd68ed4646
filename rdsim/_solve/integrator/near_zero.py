"""How the reactions behave as each species goes to zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rdsim._problem.case import Case
from rdsim._problem.model import Parameters
from rdsim._solve.initial import typical_parameters

# Each species is probed at these shares of its size: from where a smooth rate is linear, to well below round-off.
_SHARES = 10.0 ** -np.arange(7, 25)
# A slope that grows by this factor over the first four decades belongs to a root.
_STEEPENING = 1.05
# A rate per head that is level to this share at first, and then departs by it, has lost its digits.
_LEVEL = 1e-3
# The other species are tried at this many sizes, up to this many decades either side of their own.
_TRIALS, _DECADES = 64, 6
_FIRST_TRIALS = 8
# The rare species is then at this share of its size, so that its products with them stay small.
_RARE = 1e-20


class NearZero(NamedTuple):
    """Entries have one value per species."""

    under_roots: tuple[bool, ...]  # The model takes a fractional power of it.
    singular: tuple[bool, ...]  # That gives the reactions an infinite slope at zero.
    resolution: tuple[
        float, ...
    ]  # Below this value, terms of its reaction cancel to noise. Zero if they never do.
    recovers: tuple[bool, ...]  # Its small values can lead to large ones.


def _reactions(case: Case, u: np.ndarray, values: Parameters) -> np.ndarray:
    """At states [species, member, …]. `values` are numbers, or arrays over the members."""
    flat = u.reshape(*u.shape[:2], -1)
    spread = {name: value[:, None] if np.ndim(value) else value for name, value in values.items()}
    return case.model.sample_reactions(flat, spread).reshape(u.shape)


def _may_recover(
    case: Case, typical: np.ndarray, values: Parameters, densities: Sequence[bool]
) -> np.ndarray:
    """False for a species that, when rare, declines whatever the others do, and gives rise to none of them."""
    count, recovers = len(typical), np.ones(typical.shape, bool)
    if case.walls or case.events or case.extended or not case.inputs <= case.parameters.keys():
        return recovers
    generator = np.random.default_rng(0)
    others = 10 ** generator.uniform(-_DECADES, _DECADES, (count, _TRIALS)) * generator.choice(
        [0, 1, 1], (count, _TRIALS)
    )
    signs = np.where(np.array(densities)[:, None], 1, generator.choice([-1, 1], others.shape))
    for species, own in enumerate(np.eye(count, dtype=bool)[:, :, None]):
        factors = (signs * np.where(own, _RARE, others))[:, None]
        # Mostly a few trials show that it can grow, which spares a sweep the rest.
        few = _reactions(case, typical[..., None] * factors[..., :_FIRST_TRIALS], values)
        if (few[species] * signs[species, :_FIRST_TRIALS] > 0).any(axis=1).all():
            continue
        rare = typical[..., None] * factors
        rates = _reactions(case, rare, values)
        recovers[species] = ~(rates[species] * signs[species] <= 0).all(axis=1)
        if not recovers[species].all():
            without = _reactions(case, rare * ~own[:, None], values)
            recovers[species] |= ((rare == 0) & (without == 0) & (rates != 0)).any(axis=(0, 2))
    return recovers


def near_zero_of_members(
    case: Case, sizes: np.ndarray, densities: Sequence[bool], values: Parameters
) -> list[np.ndarray]:
    """The entries of `NearZero`, each as an array [member, species], as `sizes` is."""
    count, largest = sizes.shape[1], sizes.max(axis=1, keepdims=True)
    # Unequal factors keep the probe off any state at which terms happen to balance.
    typical = (
        np.where(sizes > 0, sizes, np.where(largest > 0, largest, 1)) * np.linspace(0.61, 0.73, count)
    ).T
    factors = np.where(np.eye(count, dtype=bool)[:, :, None], np.append(_SHARES, 0), 1)
    rates = _reactions(
        case, typical[..., None, None] * factors[:, None], values
    )  # [reaction, member, probed species, share]
    first = {name: np.ravel(value)[0] for name, value in values.items()}
    under_roots = np.broadcast_to(case.all_terms.under_roots(typical[:, 0], first), sizes.shape)
    with np.errstate(all="ignore"):
        slopes = (rates[..., :-1] - rates[..., -1:]) / _SHARES
        steepening = (np.abs(slopes[..., 4]) > _STEEPENING * np.abs(slopes[..., 0])).any(axis=0)
        own = np.einsum("imis->mis", slopes)
        astray = np.abs(own / own[..., :1] - 1) > _LEVEL
    cancels = (
        (np.einsum("imi->mi", rates[..., -1]) == 0) & ~astray[..., 1] & astray.any(axis=2) & ~under_roots
    )
    resolution = np.where(cancels, 10 * _LEVEL * typical.T * _SHARES[astray.argmax(axis=2)], 0)
    return [
        under_roots,
        steepening & under_roots,
        resolution,
        _may_recover(case, typical, values, densities).T,
    ]


def near_zero(case: Case, sizes: np.ndarray, densities: Sequence[bool]) -> NearZero:
    """`sizes` are the species' largest initial magnitudes."""
    found = near_zero_of_members(case, sizes[None], densities, typical_parameters(case))
    return NearZero._make(tuple(entry[0].tolist()) for entry in found)
