"""How the reactions behave as each species goes to zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rdsim._problem.case import Case
from rdsim._solve.initial import typical_parameters

# Each species is probed at these shares of its size: from where a smooth rate is linear, to well below round-off.
_SHARES = 10.0 ** -np.arange(7, 25)
# A slope that grows by this factor over the first four decades belongs to a root.
_STEEPENING = 1.05
# A rate per head that is level to this share at first, and then departs by it, has lost its digits.
_LEVEL = 1e-3
# The other species are tried at this many sizes, up to this many decades either side of their own.
_TRIALS, _DECADES = 64, 6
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


def _may_recover(
    case: Case, typical: np.ndarray, values: dict[str, float], densities: Sequence[bool]
) -> tuple[bool, ...]:
    """False for a species that, when rare, declines whatever the others do, and gives rise to none of them."""
    count = len(typical)
    if case.walls or case.events or not case.inputs <= case.parameters.keys():
        return (True,) * count
    generator = np.random.default_rng(0)
    others = typical[:, None] * 10 ** generator.uniform(-_DECADES, _DECADES, (count, _TRIALS))
    others *= generator.choice([0, 1, 1], others.shape)
    signs = np.where(np.array(densities)[:, None], 1, generator.choice([-1, 1], others.shape))
    own = np.eye(count, dtype=bool)[:, :, None]
    rare, absent = (
        signs[:, None] * np.where(own, share * typical[:, None, None], others[:, None])
        for share in (_RARE, 0)
    )
    rates, without = (
        case.model.sample_reactions(u.reshape(count, -1), values).reshape(u.shape) for u in (rare, absent)
    )
    gives_rise = (rare == 0) & (without == 0) & (rates != 0)
    return tuple((~(np.diagonal(rates) * signs.T <= 0).all(axis=0) | gives_rise.any(axis=(0, 2))).tolist())


def near_zero(case: Case, sizes: np.ndarray, densities: Sequence[bool]) -> NearZero:
    """`sizes` are the species' largest initial magnitudes."""
    count, values = len(sizes), typical_parameters(case)
    # Unequal factors keep the probe off any state at which terms happen to balance.
    typical = np.where(sizes > 0, sizes, sizes.max() or 1) * np.linspace(0.61, 0.73, count)
    shares = np.append(_SHARES, 0)
    factors = np.where(np.eye(count, dtype=bool)[:, :, None], shares, 1)
    rates = case.model.sample_reactions((typical[:, None, None] * factors).reshape(count, -1), values)
    rates = rates.reshape(count, count, len(shares))  # [reaction, probed species, share]
    under_roots = case.model.under_roots(typical, values)
    with np.errstate(all="ignore"):
        slopes = (rates[..., :-1] - rates[..., -1:]) / _SHARES
        steepening = (np.abs(slopes[..., 4]) > _STEEPENING * np.abs(slopes[..., 0])).any(axis=0)
        own = np.diagonal(slopes).T
        astray = np.abs(own / own[:, :1] - 1) > _LEVEL
    cancels = (np.diagonal(rates[..., -1]) == 0) & ~astray[:, 1] & astray.any(axis=1) & ~np.array(under_roots)
    resolution = np.where(cancels, 10 * _LEVEL * typical * _SHARES[astray.argmax(axis=1)], 0)
    return NearZero(
        under_roots,
        tuple((steepening & under_roots).tolist()),
        tuple(resolution.tolist()),
        _may_recover(case, typical, values, densities),
    )
