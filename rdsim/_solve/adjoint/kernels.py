"""Kernels as differentiable functions of the parameters.

A kernel may jump where a parameter says, which no derivative of its formula would show. So the host integrates it, and
derivatives are central differences of that.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._problem.geometry import Grid
from rdsim._problem.model.fields import Field
from rdsim._solve.operator.fields.convolution import Transformed, transformed

# These relative steps suit the quadrature's accuracy on a line, and that of a jump in more dimensions.
_LINE_STEP, _STEP = 1e-5, 1e-3


def _kernel(case: Case, field: Field, given: Mapping[str, Array]) -> Transformed:
    grid, smooth, names = case.domain, case.solver.space != "finite-volume", list(given)
    assert isinstance(grid, Grid)
    own, point = transformed(field, grid, case.parameters, smooth), jnp.stack(list(given.values()))
    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(np.shape(array), point.dtype), own)

    def on_host(values: Any) -> Transformed:
        try:
            return transformed(
                field,
                grid,
                case.parameters | dict(zip(names, np.asarray(values).tolist(), strict=True)),
                smooth,
            )
        except InputError:  # The frames are then NaN, as after any failure.
            return jax.tree.map(lambda array: np.nan * array, own)  # type: ignore[no-any-return]

    def slope(index: int, values: Any) -> Transformed:
        values = np.asarray(values, float)
        step = (_LINE_STEP if grid.dimension == 1 else _STEP) * (
            abs(values[index]) or min(grid.spacing(case.parameters))
        )
        up, down = (on_host(values + side * step * np.eye(len(names))[index]) for side in (1, -1))
        return jax.tree.map(lambda high, low: (high - low) / (2 * step), up, down)  # type: ignore[no-any-return]

    def called(function: Any, values: Array) -> Transformed:
        def typed(values: Any) -> Any:
            return jax.tree.map(lambda array: np.asarray(array, shapes.mass.dtype), function(values))

        return jax.pure_callback(typed, shapes, values, vmap_method="sequential")  # type: ignore[no-any-return]

    @jax.custom_jvp
    def at(values: Array) -> Transformed:
        return called(on_host, values)

    @at.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Transformed, Transformed]:
        slopes = [
            called(lambda values, index=index: slope(index, values), *primals) for index in range(len(names))
        ]
        return at(*primals), jax.tree.map(
            lambda *parts: sum(part * d for part, d in zip(parts, tangents[0], strict=True)), *slopes
        )

    return at(point)  # type: ignore[no-any-return]


def kernels_at(case: Case, given: Mapping[str, Array]) -> dict[str, Transformed]:
    """By the names of their fields, the kernels that the `given` parameters change."""
    found = {}
    for field in case.fields("convolve"):
        if own := {
            name: value
            for name, value in given.items()
            if name in field.kernel.names | case.domain.bound_names
        }:
            found[field.name] = _kernel(case, field, own)
    return found


def masses_at(case: Case, given: Mapping[str, Array]) -> dict[str, Array]:
    """The masses of the kernels and the integrals that these parameters change."""
    kernels, domain = kernels_at(case, given), case.domain
    found = {
        field.mass_name: kernels[field.name].mass
        for field in case.fields("convolve")
        if field.name in kernels
    }
    if domain.bound_names & given.keys():
        volumes = jnp.broadcast_to(domain.volumes({**case.parameters, **given}, jnp), domain.shape)
        found |= {field.mass_name: volumes.sum(where=domain.mask) for field in case.fields("integral")}
    return found
