"""The system of a model with fields. It computes them from each state, and leaves the rest to a plain system."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from rdsim._numerics.fusion import materialised
from rdsim._problem.expression import Evaluator, evaluate, name
from rdsim._problem.model import Parameters
from rdsim._problem.model.base import Linearised
from rdsim._problem.model.fields import DERIVATIVES, TOTALS, Field
from rdsim._problem.model.symbol import Coefficients, Waves
from rdsim._solve.operator.band import Band
from rdsim._solve.operator.base import System, TransportBounds, over_cells
from rdsim._solve.operator.fields import brownian, constraints, linear
from rdsim._solve.operator.fields.convolution import RUNGS, rungs
from rdsim._solve.operator.fields.noise import kicked
from rdsim._solve.operator.fields.values import SEED, FieldValues, Layout
from rdsim._solve.operator.modes import Modes
from rdsim._solve.operator.splitting import Splitting
from rdsim_kernels.ir.stages import RateStages, Stages, per_component

# If its mean is undetermined, a constraint has no solution once that comes out above this power of the precision.
_INCOMPATIBLE = 0.4


class FieldSystem(System):
    """Constrained species have the rate zero, and `settle` brings them up to date."""

    def __init__(
        self, inner: Any, layout: Layout, data: Mapping[str, Any], parameters: Parameters, dtype: np.dtype
    ) -> None:
        self.layout, self._flow, self._data, self._turns = layout, layout.flow, data, inner.turns
        self._fields = FieldValues(inner, layout, data, parameters, dtype)
        self._transposable = not getattr(inner, "native_series", False)
        super().__init__(layout.flow.collapsed, self._fields.geometry.values)
        self.active = self._fields.geometry.active
        self.is_noisy, self.is_constrained = layout.noisy is not None, any(layout.flow.constrained)
        self.is_local = not (layout.flow.fields or self.is_constrained)
        self.order = layout.structure.order
        # Times keep their own precision, whatever that of the state.
        self.lags = tuple(jnp.asarray(evaluate(field.lag, parameters, jnp), float) for field in layout.delays)
        self._rows = np.flatnonzero(layout.flow.constrained)

    def during(self, window: Callable[[], Mapping[str, Any]]) -> "FieldSystem":
        """The same within one step. The window is only asked for where it is needed."""
        changed = copy.copy(self)
        changed._fields = self._fields.during(window)
        return changed

    def history(self, species: int, t: Array) -> Array | None:
        """The species before the start. None if it was constant."""
        if (formula := self.layout.history[species]) is None:
            return None
        dtype = self._fields.dtype
        given = {name: jnp.asarray(self._data[name], dtype) for name in formula.names if name in self._data}
        return self._fields.full(evaluate(formula, {**self.values, **given, "t": t.astype(dtype)}, jnp))

    @property
    def kernel(self) -> Stages:  # type: ignore[override]
        if self._fields.is_given:
            return self._fields.system(self._fields.window(None), None, fast=True).kernel
        return RateStages(lambda u, t: self._rate(u, t, fast=True), self._turns)

    def _plain(self, u: Array, t: ArrayLike, fast: bool = False, skipped: Sequence[str] = ()) -> System:
        return self._fields.system(self._fields.compute(self._flow, u, t, skipped=skipped), t, fast)

    def _evolving(self, rate: Array, u: Array) -> Array:
        """A constraint that has no solution makes the rate NaN."""
        return rate.at[self._rows].set(0 * u[self._rows]) if self.is_constrained else rate

    def _rate(self, u: Array, t: ArrayLike, fast: bool) -> Array:
        u = self.settle(u, t)
        return self._evolving(self._plain(u, t, fast).rate(u, t), u)

    def _frozen(self, u: Array, t: ArrayLike) -> System:
        """The plain system whose reactions are those of a cell by itself."""
        fields = self._fields.compute(self._flow, u, t, skipped=DERIVATIVES)
        held = {field.name: lax.stop_gradient(fields[field.name]) for field in self._flow.fields}
        return self._fields.system({**fields, **held}, t)

    def reaction(self, u: Array, t: ArrayLike) -> Array:
        if self.is_constrained:
            u = u.at[self._rows].set(lax.stop_gradient(u[self._rows]))
        rate = self._frozen(u, t).reaction(u, t)
        return rate if self.is_local else self._evolving(jnp.where(jnp.isfinite(rate), rate, 0), u)

    def transport(self, u: Array, t: ArrayLike) -> Array:
        """It also has the derivatives of all that acts through fields."""
        if self.is_local:
            return self._plain(u, t).transport(u, t)
        return self._rate(u, t, fast=False) - self.reaction(u, t)

    def evaluator(self, u: Array, t: ArrayLike) -> Evaluator:
        return self._fields.geometry_at(t).evaluator(u, t)

    def linearise(self, u: Array, t: ArrayLike) -> Linearised:
        return self._frozen(u, t).linearise(u, t)

    def reaction_jacobian(self, u: Array, t: ArrayLike) -> Array:
        return linear.evolving_only(self._flow, super().reaction_jacobian(u, t))

    def diffusion_matrices(self, u: Array, t: ArrayLike) -> Array:
        return linear.evolving_only(self._flow, super().diffusion_matrices(u, t))

    def peclet_numbers(self, u: Array, t: ArrayLike) -> Array:
        if self._flow.of(*DERIVATIVES):  # Some of the diffusion may then be hidden in fields.
            return super().peclet_numbers(u, t)
        return self._plain(u, t).peclet_numbers(u, t)

    def dammed(self, u: Array, t: ArrayLike) -> Array:
        return self._plain(u, t).dammed(u, t)

    def roughness(self, u: Array) -> Array:
        return self._fields.geometry.roughness(u)

    def modes(self, u: Array) -> Modes | None:
        geometry = self._fields.geometry
        return geometry.box_modes(u.dtype) if self.order > 2 else geometry.modes(u)

    def band(self, halo: int | None = None) -> Band | None:
        return None if self.layout.halo is None else self._fields.geometry.band(self.layout.halo)

    def _transport_bounds(
        self, u: Array, t: ArrayLike, linear: Callable[[], Linearised], entries: Array
    ) -> TransportBounds:
        raise NotImplementedError("`jacobian_bounds` leaves this to the plain system.")

    def _unfolded(self, u: Array, t: ArrayLike) -> Linearised:
        fields = self._fields.compute(self._flow, u, t)
        own = [self._fields.full(fields.pop(field.name)) for field in self._flow.fields]
        values = {**self._fields.geometry_at(t).values, **fields}
        x = [values[axis] for axis in self.model.coordinates]
        return self._flow.unfolded.linearise((*u, *own), values, x, jnp.asarray(t, u.dtype))

    def _mean(self, entry: Any) -> Array:
        entry = jnp.asarray(0 if entry is None else entry, self._fields.dtype)
        if not entry.ndim:
            return entry
        return self._fields.total("mean", jnp.where(jnp.isfinite(entry), entry, 0), None)  # type: ignore[arg-type]

    def jacobian_bounds(self, u: Array, t: ArrayLike) -> Array:
        direct = self._plain(u, t, fast=self._fields.is_given).jacobian_bounds(u, t)
        if self.is_local:
            return direct
        geometry, fractions = self._fields.geometry_at(t), jnp.asarray(rungs(u.shape[1:]), u.dtype)
        (second, first), unfolded = geometry.shortest_waves(), self._unfolded(u, t)

        def slopes(g: Any) -> list[Array]:
            known = {**geometry.values, "g g": self._fields.full(g), "t": jnp.asarray(t, u.dtype)}
            return [
                geometry.differentiate(Field("slope", name("g g"), axes=(axis,)), (), known)
                for axis in range(len(first))
            ]

        largest = linear.gather(unfolded, lambda entry: self._largest([[entry]], u.dtype)[0, 0], slopes)
        averages = {
            name: convolution.data.envelope for name, convolution in self._fields.convolutions.items()
        }
        longest = jnp.arange(RUNGS) == 0
        averages |= {
            field.name: longest * self._fields.total(field.kind, 1, t) for field in self._flow.of(*TOTALS)
        }
        waves = [k * fractions**2 for k in second], [k * fractions for k in first]
        extra = linear.indirect_bounds(
            self._flow, largest, lambda: linear.gather(unfolded, self._mean), *waves, averages
        )
        direct = jnp.stack([linear.evolving_only(self._flow, part) for part in direct])
        return direct + jnp.concatenate([extra.sum(axis=0, keepdims=True), extra])

    def _symbol(self, coefficients: Coefficients, modes: Modes, t: ArrayLike, local: bool = False) -> Array:
        """Its even part, [species, species, *modes]. With `local`, only what acts through derivatives."""
        averages = {name: convolution.on(modes) for name, convolution in self._fields.convolutions.items()}
        averages |= {
            f.name: (modes.squares == 0) * self._fields.total(f.kind, 1, t) for f in self._flow.of(*TOTALS)
        }
        waves = Waves([-part for part in modes.parts], [], {} if local else averages)
        return linear.matrices(self._flow, coefficients, waves)

    def _without_reactions(self, coefficients: Coefficients) -> Coefficients:
        free = np.flatnonzero(~np.array(self._flow.constrained))
        return coefficients._replace(jacobian=coefficients.jacobian.at[np.ix_(free, free)].set(0))

    def transport_symbol(self, u: Array, t: ArrayLike, modes: Modes) -> Array | None:
        return None if self.is_local else self._mean_symbol(u, t, modes)

    def _mean_symbol(self, u: Array, t: ArrayLike, modes: Modes) -> Array:
        mean = self._without_reactions(linear.gather(self._unfolded(u, t), self._mean))
        modes = self._fields.geometry_at(t).box_modes(u.dtype) or modes
        return linear.solved(self._flow, self._symbol(mean, modes, t))

    def splitting(self, u: Array, t: ArrayLike) -> Splitting:
        if self._fields.is_given and (plain := self._plain(u, t)).has_splitting:
            return plain.splitting(u, t)
        modes, structure = self._fields.geometry_at(t).box_modes(u.dtype), self.layout.structure
        assert modes is not None
        own = jnp.stack(
            [self._mean(slope.reaction[i]) for i, slope in enumerate(self.linearise(u, t).derivatives)]
        )
        own = per_component(own * ~np.array(self._flow.constrained), u)
        if not structure.semilinear or self._fields.grows:
            diagonal = jnp.moveaxis(jnp.diagonal(self._mean_symbol(u, t, modes)), -1, 0)
            return Splitting(modes, diagonal + own, self.rate, None, False)
        # The coefficients are the same for any state, and in any cell.
        anywhere = {name: value.ravel()[0] for name, value in self.values.items()}
        ones, x = (
            jnp.ones(len(self._flow.unfolded.species), u.dtype),
            [anywhere[axis] for axis in self.model.coordinates],
        )
        constant = linear.gather(self._flow.unfolded.linearise(tuple(ones), anywhere, x, ones[0]), self._mean)

        def operator() -> Array:
            matrices = self._symbol(self._without_reactions(constant), modes, t, local=True)
            matrices += constraints.diagonal_matrices(own)
            return matrices if structure.coupled else jnp.stack([matrices[i, i] for i in range(len(u))])

        def local(u: Array, t: ArrayLike) -> Array:
            return self._plain(u, t, skipped=DERIVATIVES).reaction(u, t) - own * u

        return Splitting(modes, materialised(operator, t), self.rate, local, False)

    def _constraint_inverse(
        self, u: Array, t: ArrayLike, uniform: Callable[[], Array]
    ) -> tuple[constraints.Inverse, Any]:
        """An approximate inverse of their Jacobian, and the weight of each mean that they leave undetermined."""
        layout, geometry, unfolded = self.layout, self._fields.geometry_at(t), self._unfolded(u, t)
        modes = None if layout.structure.local_constraints else geometry.box_modes(u.dtype)
        if modes is None:
            rows, full = self._rows, lambda entry: self._fields.full(0 if entry is None else entry)
            own = jnp.array([[full(unfolded.derivatives[j].reaction[i]) for j in rows] for i in rows])
            if layout.structure.local_constraints:
                return constraints.Inverse(linear.inverse(own)), None
            leaving = (
                -sum(geometry.shortest_waves()[0])
                / 2
                * jnp.stack([full(unfolded.diffusion[i][i]) for i in rows])
            )
            weight = jnp.where(uniform() == 0, over_cells(jnp.mean, leaving), 0)
            return constraints.Inverse(linear.inverse(own + constraints.diagonal_matrices(leaving))), weight
        mean, second = linear.gather(unfolded, self._mean), geometry.shortest_waves()[0]
        if not layout.sines:
            return constraints.modal_inverse(
                linear.own_block(self._flow, self._symbol(mean, modes, t)), modes, uniform()
            )
        # With alternating signs, the cosine of each number is the sine of the opposite one.
        parts = [
            part if axis not in layout.sines else second[axis] - part for axis, part in enumerate(modes.parts)
        ]
        own = linear.own_block(self._flow, self._symbol(mean, modes._replace(parts=parts), t, local=True))
        signs = constraints.alternating(u.shape[1:], layout.sines, u.dtype)
        return constraints.Inverse(linear.inverse(own), modes, signs), None

    def settle(self, u: Array, t: ArrayLike) -> Array:
        if not self.is_constrained:
            return u
        rows, guess, structure = self._rows, u[self._rows], self.layout.structure

        def residual(c: Array) -> Array:
            state = u.at[rows].set(c)
            return self._plain(state, t).rate(state, t)[rows]

        def means(c: Array) -> Array:
            return jnp.stack([self._fields.total("mean", own, t) for own in c])

        def uniform() -> Array:
            units = (per_component(unit, guess) + 0 * guess for unit in np.eye(len(rows)))
            return jnp.stack(
                [means(jax.jvp(residual, (guess,), (unit,))[1])[i] for i, unit in enumerate(units)]
            )

        first, weight = self._constraint_inverse(u, t, uniform)

        def pinned(c: Array) -> Array:
            level = 0 if weight is None else per_component(weight * means(c), c)
            return self.where_active(residual(c) + level)

        def inverse_at(c: Array) -> constraints.Inverse:
            return (
                self._constraint_inverse(u.at[rows].set(c), t, uniform)[0]
                if structure.local_constraints
                else first
            )

        if structure.linear_constraints and (structure.local_constraints or self.layout.plain_box):
            singular = (first.matrices == 0).all(axis=(0, 1)).any()
            c = jnp.where(singular, jnp.nan, guess - self.where_active(first(pinned(guess))))
        else:
            c = constraints.solve(pinned, guess, inverse_at, self.where_active, self._transposable)
        if weight is not None:
            allowed = float(jnp.finfo(u.dtype).eps) ** _INCOMPATIBLE * over_cells(
                jnp.max, jnp.abs(c) + jnp.abs(guess)
            )
            c = jnp.where(((weight != 0) & (jnp.abs(means(c)) > allowed)).any(), jnp.nan, c)
        return u.at[rows].set(c)

    def _paths(self, seed: Any, step: Array, start: Array, end: Array, slack: Array) -> Array:
        assert self.layout.noisy is not None
        cells = self._fields.shape if self._fields.grid is None else self._fields.grid.given_shape
        shape = (len(self.layout.noisy.of("white_noise")), *cells)
        return brownian.increments(seed, step, start, end, slack, shape, self._fields.dtype)

    def kick(
        self, u: Array, t: ArrayLike, step: Array, start: Array, end: Array, slack: Array, length: Array
    ) -> Array:
        """The state after the noise between two fractions of a step of this number and length."""
        paths = jnp.sqrt(length).astype(u.dtype) * self._paths(self._data[SEED], step, start, end, slack)
        return kicked(self._fields, u, t, paths)

    def unit_kick(self, u: Array, t: ArrayLike) -> Array:
        """The change by increments of ±1 that are the same for every seed, with no bound on it."""
        paths = self._paths(np.zeros(2, np.uint32), *jnp.array([0.0, 0.0, 1.0, 0.5]))
        return kicked(self._fields, u, t, jnp.sign(paths), bounded=False) - u

    def box_modes(self, dtype: DTypeLike) -> Modes | None:
        return self._fields.geometry.box_modes(dtype)

    def damping(self, u: Array, t: ArrayLike, modes: Modes) -> Array:
        """About how fast transport changes each mode of each species."""
        return jnp.abs(jnp.moveaxis(jnp.diagonal(self._mean_symbol(u, t, modes)), -1, 0))
