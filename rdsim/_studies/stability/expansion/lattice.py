"""The derivatives of a model's whole right-hand side, on the harmonics of a few waves.

Fields are sampled over the phases of those waves. Seven samples a phase hold all products of three waves, so spatial
derivatives and convolutions are exact, and autodiff gives the rest.
"""

import itertools
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._problem.case.extension import kernel_of
from rdsim._problem.model import AbstractModel
from rdsim._problem.model.base import stack
from rdsim._problem.model.fields import TOTALS, Field
from rdsim._studies.stability.conserved import conservation_laws
from rdsim._studies.stability.setting import HomogeneousModel

SAMPLES = 7
# Singular values below this fraction of the largest are zero.
_RANK = 1e-13


def _rate(
    model: AbstractModel, fields: tuple[Field, ...], values: Mapping[str, Any], waves: Any, u: Array
) -> Array:
    """`waves` are the wavevectors [axis, *phases], and what each average multiplies them by. Delays count as zero."""
    (vectors, averages), known, zero = waves, dict(values), jnp.zeros_like(u[0])
    x, axes = [0.0] * len(model.coordinates), range(len(vectors))

    def filtered(a: Any, factors: Array) -> Array:
        return jnp.fft.ifftn(factors * jnp.fft.fftn(a + zero)).real

    def slope(a: Any, axis: int) -> Array:
        return filtered(a, 1j * vectors[axis])

    def spread(c: Any, g: Any, along: Any = axes) -> Any:
        return sum(slope(c * slope(g, axis), axis) for axis in along)

    for field in fields:
        evaluate = model.evaluator(tuple(u), known, x, 0.0)
        operand = evaluate(field.operand) + zero
        if field.kind == "spread":
            operand = spread(evaluate(field.coefficient), operand, field.axes or axes)
        elif field.kind == "slope":
            operand = slope(operand, field.axes[0])
        known[field.name] = filtered(operand, averages[field.name]) if field.name in averages else operand
    rates = []
    for own, reaction, (potential, diffusivity, taxis, drift) in zip(
        u, *model.terms(tuple(u), known, x, 0.0), strict=True
    ):
        pairs = (
            pair
            for pair in ((1.0, potential), (diffusivity, own), *taxis)
            if not any(part is None for part in pair)
        )
        carried = (slope(b, axis) for axis, b in zip(axes, drift, strict=False) if b is not None)
        rates.append(reaction + sum(itertools.starmap(spread, pairs)) - sum(carried))
    return stack(rates, zero)


@partial(jax.jit, static_argnums=(0, 1))
def _forms(
    model: AbstractModel, fields: tuple[Field, ...], values: Any, waves: Any, u: Array, directions: Array
) -> Any:
    """For each three real directions a, b and c: L a, B(a, b) and C(a, b, c)."""

    def along(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
        def first(u: Array) -> Any:
            return jax.jvp(partial(_rate, model, fields, values, waves), (u,), (a,))[1]

        (linear, second), (_, third) = jax.jvp(lambda u: jax.jvp(first, (u,), (b,)), (u,), (c,))
        return linear, second, third

    return jax.vmap(along)(*directions)


class Lattice:
    """`basis` is [phase, axis]. Fields are complex arrays [species, *phases], and `values` are completed ones."""

    def __init__(
        self, setting: HomogeneousModel, values: Mapping[str, Any], state: np.ndarray, basis: np.ndarray
    ) -> None:
        self._setting, self._values, self._state, extended = setting, values, state, setting.extended
        self._axes, shape = tuple(range(1, len(basis) + 1)), (SAMPLES,) * len(basis)
        self._phases = 2 * np.pi * np.indices(shape) / SAMPLES
        vectors = np.tensordot(basis, np.fft.fftfreq(SAMPLES, 1 / SAMPLES)[np.indices(shape)], (0, 0))
        self._model = (extended.model, extended.fields) if extended else (setting.model, ())
        self._uniform = (np.indices(shape) == 0).all(axis=0)
        averages = {
            f.name: self._uniform * values.get(f.mass_name, 1.0) + 0j
            for f in self._model[1]
            if f.kind in TOTALS
        }
        for field in (field for field in self._model[1] if field.kind == "convolve"):
            averages[field.name] = (
                kernel_of(field, setting.case.domain, values).transform(np.moveaxis(vectors, 0, -1)) + 0j
            )
        self._waves = vectors, averages
        self.mass = np.diag(1.0 - np.array(setting.case.constrained))
        self.sizes = np.where(state != 0, np.abs(state), np.abs(state).max() or 1)

    def wave(self, numbers: Any) -> np.ndarray:
        return np.exp(1j * np.tensordot(numbers, self._phases, 1))  # type: ignore[no-any-return]

    def amplitudes(self, field: np.ndarray) -> np.ndarray:
        """[*harmonics, species]"""
        return np.moveaxis(np.fft.fftn(field, axes=self._axes, norm="forward"), 0, -1)

    def field(self, amplitudes: np.ndarray) -> np.ndarray:
        return np.fft.ifftn(np.moveaxis(amplitudes, -1, 0), axes=self._axes, norm="forward")

    def form(self, *directions: np.ndarray) -> np.ndarray:
        """The derivative of first, second or third order along so many fields."""
        choices = list(itertools.product((0, 1), repeat=3))
        padded = [*directions, *[0 * directions[0]] * (3 - len(directions))]
        parts = np.array(
            [[(own.real, own.imag)[pick[i]] for pick in choices] for i, own in enumerate(padded)]
        )
        base = np.multiply.outer(self._state, np.ones(self._uniform.shape))
        with jax.enable_x64():
            numbers = {name: np.float64(value) for name, value in self._values.items()}
            found = np.asarray(_forms(*self._model, numbers, self._waves, base, parts)[len(directions) - 1])
        return np.tensordot(
            [1j ** sum(pick) * (not any(pick[len(directions) :])) for pick in choices], found, 1
        )

    @cached_property
    def symbol(self) -> np.ndarray:
        """The linearisation, [*harmonics, species, species]."""
        spike = self._uniform * float(self._uniform.size)
        columns = (self.form(np.multiply.outer(unit, spike)) for unit in np.eye(len(self._state)))
        return np.stack(list(map(self.amplitudes, columns)), axis=-1)

    def balanced(self, matrix: np.ndarray) -> np.ndarray:
        return matrix * self.sizes / self.sizes[:, None]  # type: ignore[no-any-return]

    def null_vectors(self, numbers: tuple[int, ...], rate: complex) -> tuple[np.ndarray, np.ndarray]:
        """The left and the right eigenvector of a harmonic, for the eigenvalue nearest to `rate`."""
        left, _, right = np.linalg.svd(self.balanced(self.symbol[numbers] - rate * self.mass))
        return left[:, -1].conj() / self.sizes, right[-1].conj() * self.sizes

    def response(self, forcing: np.ndarray, rate: complex = 0) -> np.ndarray:
        """The amplitudes of h with (rate − L) h = forcing. Conserved totals do not change."""
        matrices, laws = self.balanced(rate * self.mass - self.symbol), self.laws * self.sizes
        laws = laws / np.abs(laws).max(axis=1, keepdims=True) * np.abs(matrices[self._uniform]).max()
        inverses = np.linalg.pinv(
            np.concatenate([matrices, np.multiply.outer(self._uniform, laws)], axis=-2), _RANK
        )
        return (inverses[..., : len(self.sizes)] @ (self.amplitudes(forcing) / self.sizes)[..., None])[
            ..., 0
        ] * self.sizes  # type: ignore[no-any-return]

    @cached_property
    def laws(self) -> np.ndarray:
        uniform = self.balanced(self.symbol[self._uniform][0])
        is_regular = np.linalg.cond(uniform) < _RANK**-0.75
        return np.zeros((0, len(self.sizes))) if is_regular else conservation_laws(self._setting, self._state)
