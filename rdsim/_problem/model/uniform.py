"""A model with fields about uniform states, on the host."""

from typing import Any

import numpy as np

from rdsim._problem.expression import Evaluator
from rdsim._problem.model.base import Parameters
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import DERIVATIVES
from rdsim._problem.model.host import on_host, rate_and_jacobian, transport_matrices
from rdsim._problem.model.symbol import Coefficients


def uniform_fields(extended: Extended, u: np.ndarray, values: Parameters) -> dict[str, np.ndarray]:
    """The fields of states [species, point] that hold everywhere and always. `values` include the masses."""
    known: dict[str, Any] = {"t": 0.0, **dict.fromkeys(extended.model.coordinates, 0.0), **values}
    known |= zip(extended.model.species, u, strict=True)
    for field in extended.fields:
        operand = 0.0 if field.kind in DERIVATIVES else Evaluator(known)(field.operand)
        known[field.name] = np.broadcast_to(operand * known.get(field.mass_name, 1.0), u.shape[1:])
    return {field.name: known[field.name] for field in extended.fields}


def uniform_coefficients(extended: Extended, u: np.ndarray, values: Parameters) -> Coefficients:
    """The matrices of the unfolded model at such states, with the point as their first axis."""
    z = np.vstack([u, *uniform_fields(extended, u, values).values()]).astype(float)
    kinetics, transport = (
        np.moveaxis(on_host(function, extended.unfolded, values)(z), -1, 0)
        for function in (rate_and_jacobian, transport_matrices)
    )
    return Coefficients(kinetics[..., 1:], transport[:, 0], list(transport.swapaxes(0, 1)[1:]))
