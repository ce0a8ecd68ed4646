"""The symbol of a model with fields: the matrix by which its linearisation multiplies a wave."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rdsim._problem.model.extended import Extended


class Coefficients(NamedTuple):
    """J, D and B of the unfolded model, as matrices [..., row, column] that broadcast with the waves."""

    jacobian: Any
    diffusion: Any
    drift: Sequence[Any]  # There is one for each axis, or fewer.


class Waves(NamedTuple):
    """What each operation multiplies some waves by. Entries are arrays over those waves, and all have one rank."""

    second: Sequence[Any]  # ∂² along each axis gives −k².
    first: Sequence[Any]  # −∂ along each axis gives −i k. Axes that are left out give zero.
    averages: Mapping[str, Any]  # These are the integrals, means and convolutions, by name.


def symbol(
    extended: Extended, coefficients: Coefficients, waves: Waves, xp: ModuleType = np, sign: int = -1
) -> Any:
    """[..., species, species and then each delayed field], before any constraint is solved.

    A slope multiplies by `sign` times `waves.first`. With 1, and magnitudes throughout, the result is a bound.
    """
    count, delays = len(extended.model.species), extended.of("delay")
    units = np.eye(count + len(delays), dtype=coefficients.jacobian.dtype)

    def row(index: int, axes: Sequence[int] = ()) -> Any:
        second = sum(waves.second[axis] for axis in axes or range(len(waves.second)))
        pairs = [(second, coefficients.diffusion), *zip(waves.first, coefficients.drift, strict=False)]
        entries = coefficients.jacobian[..., index, :] + sum(
            k[..., None] * each[..., index, :] for k, each in pairs
        )
        return sum(entries[..., column, None] * response for column, response in enumerate(responses))

    def unit(index: int) -> Any:
        return units[index].reshape(*[1] * np.ndim(waves.second[0]), -1)

    responses = list(map(unit, range(count)))
    for index, field in enumerate(extended.fields, count):
        if field.kind == "delay":
            responses.append(unit(count + delays.index(field)))
        elif field.kind == "spread":
            responses.append(row(index, field.axes))
        elif field.kind == "slope" and field.axes[0] < len(waves.first):
            responses.append(sign * waves.first[field.axes[0]][..., None] * row(index))
        elif field.name in waves.averages:
            responses.append(waves.averages[field.name][..., None] * row(index))
        else:
            responses.append(0 * unit(0))
    return xp.stack(xp.broadcast_arrays(*map(row, range(count))), axis=-2)
