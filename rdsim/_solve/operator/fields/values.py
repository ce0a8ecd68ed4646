"""The values of a model's fields, and the plain systems that take them."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rdsim._problem.expression import Evaluator, Node
from rdsim._problem.model import Parameters
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import DERIVATIVES, TOTALS, Field
from rdsim._solve.operator.base import System
from rdsim._solve.operator.fields.convolution import Convolution
from rdsim._solve.operator.fields.structure import Structure
from rdsim._solve.operator.fields.windows import MIDDLE, PACE, coefficient_names

SEED = "noise seed"


class Layout(NamedTuple):
    """All that decides what is compiled for a model with fields."""

    flow: Extended  # This is the model without its noise, and with polynomials for its delays.
    noisy: Extended | None  # This is the same with its noise, if it has any.
    structure: Structure
    delays: tuple[Field, ...]
    degree: int  # The past is interpolated with polynomials of this degree.
    history: tuple[
        Node | None, ...
    ]  # Each species has this formula before the start, or else is constant there.
    even: tuple[str, ...]  # These convolutions have even kernels.
    direct: tuple[str, ...]  # These are summed directly where their operand is tiny.
    bounded: tuple[bool, ...]  # Noise vanishes with these species, and may not take them below zero.
    sines: tuple[int, ...]  # Along these axes, all constrained species have values at both walls.
    plain_box: bool  # Apart from those, transforms diagonalise the constrained species' Laplacian.
    halo: int | None  # A cell's rate depends on cells up to this far away. None if there is no limit.


def placeholders(
    layout: Layout, extended: Extended, shape: tuple[int, ...], xp: Any, dtype: Any
) -> dict[str, Any]:
    """Zeros in the shapes of the fields and of the windows."""
    nothing, blank = xp.zeros((), dtype), xp.broadcast_to(xp.zeros((), dtype), shape)
    values = {field.name: nothing if field.kind in TOTALS else blank for field in extended.fields}
    values |= {name: blank for field in layout.delays for name in coefficient_names(field, layout.degree)}
    return values | dict.fromkeys((MIDDLE, PACE) if layout.delays else (), nothing)


class FieldValues:
    """For use inside one traced computation."""

    def __init__(
        self, inner: Any, layout: Layout, data: Mapping[str, Any], parameters: Parameters, dtype: np.dtype
    ) -> None:
        self.layout, self.dtype, self.shape, self._inner = layout, dtype, inner.shape, inner
        self.grid = getattr(inner, "grid", None)
        self.grows = self.grid is not None and self.grid.grows
        self._blank = placeholders(layout, layout.flow, self.shape, jnp, dtype)
        self._parameters = {name: value for name, value in parameters.items() if name not in self._blank}
        given = {name: value for name, value in parameters.items() if name in self._blank}
        self._window: Callable[[], Mapping[str, Any]] | None = (lambda: given) if given else None
        self.geometry = self.system({}, None)
        self.convolutions = {}
        for field in (layout.noisy or layout.flow).of("convolve"):
            self.convolutions[field.name] = Convolution(
                field,
                jax.tree.map(lambda array: jnp.asarray(array, dtype), data[field.name]),
                inner.grid,
                self.geometry.box_modes(dtype) if field.name in layout.even else None,
                self.geometry.active,
                self.geometry.values,
                field.name in layout.direct,
            )

    def during(self, window: Callable[[], Mapping[str, Any]]) -> Self:
        changed = copy.copy(self)
        changed._window = window
        return changed

    @property
    def is_given(self) -> bool:
        """Whether nothing has to be computed from the state, so that one plain system serves all stages of a step."""
        flow = self.layout.flow
        return not (
            flow.fields
            or any(flow.constrained)
            or self.grows
            or (self.layout.delays and self._window is None)
        )

    def window(self, u: Array | None) -> Mapping[str, Any]:
        """Where the past is not known, it is taken to have been like the present."""
        if self._window is not None:
            return self._window()
        species = self.layout.flow.model.species
        return {coefficient_names(f, 0)[0]: u[species.index(f.operand.value)] for f in self.layout.delays}  # type: ignore[index]

    def system(
        self, fields: Mapping[str, Any], t: ArrayLike | None, fast: bool = False, noisy: bool = False
    ) -> System:
        """The plain system with these fields, and zero for the others. Only a `fast` one cannot be differentiated."""
        inner = self._inner if fast else self._inner.on_xla()
        if noisy and self.layout.noisy:  # Bounds on fluxes would make them nonlinear in the noise.
            inner = replace(inner, model=self.layout.noisy.model, densities=(False,) * len(inner.densities))
        time = {"t": t} if self.grows and t is not None else {}
        return inner.bind({**self._parameters, **self._blank, **fields, **time}, self.dtype)  # type: ignore[no-any-return]

    def geometry_at(self, t: ArrayLike) -> System:
        return self.system({}, t) if self.grows else self.geometry

    def full(self, value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, self.dtype), self.shape)

    def total(self, kind: str, operand: Any, t: ArrayLike) -> Array:
        """An integral or a mean."""
        geometry = self.geometry_at(t)
        volumes = self.full(geometry.volumes())
        integral = (
            volumes * (self.full(operand) if self.grid is None else geometry.where_active(self.full(operand)))
        ).sum()
        return integral if kind == "integral" else integral / volumes.sum()

    def compute(
        self,
        extended: Extended,
        u: Array,
        t: ArrayLike,
        noise: Mapping[str, Array] | None = None,
        skipped: Collection[str] = (),
    ) -> dict[str, Any]:
        """The window and the fields, by name. Those of the `skipped` kinds are zero."""
        geometry, species, found = self.geometry_at(t), extended.model.species, dict(self.window(u))
        known = {
            **geometry.values,
            **found,
            **dict(zip(species, u, strict=True)),
            "t": jnp.asarray(t, self.dtype),
        }
        for field in extended.fields:
            if field.kind in skipped:
                value = self.full(0)
            elif field.kind == "white_noise":
                value = (noise or {})[field.name]
            elif field.kind in DERIVATIVES:
                sources = [
                    index
                    for index, name in enumerate(species)
                    if name in extended.behind(field.operand.names)
                ]
                value = lax.optimization_barrier(self.full(geometry.differentiate(field, sources, known)))
            elif field.kind == "convolve":
                value = self.convolutions[field.name](self.full(Evaluator(known, jnp)(field.operand)))
            else:
                value = self.total(field.kind, Evaluator(known, jnp)(field.operand), t)
            known[field.name] = found[field.name] = value
        return found
