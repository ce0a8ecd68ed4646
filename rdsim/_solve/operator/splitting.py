"""A rate as L u + N(u), where L has constant coefficients and is applied mode by mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from rdsim._solve.operator.modes import Modes
from rdsim_kernels.xla import blocks


class Splitting(NamedTuple):
    modes: Modes
    linear: Array  # This is L as [species, species, *modes], or its diagonal [species, *modes].
    rate: Callable[[Array, Any], Array]
    local: Callable[[Array, Any], Array] | None  # This is N, if it has no derivatives.
    is_fixed: bool  # L is the same for every state.

    @property
    def is_coupled(self) -> bool:
        return self.linear.ndim == len(self.modes.axes) + 2

    def apply(self, matrices: Array, amplitudes: Array) -> Array:
        """The product with L, or with a function of it."""
        return blocks.multiply(matrices, amplitudes) if self.is_coupled else matrices * amplitudes

    def remainder(self, u: Array, amplitudes: Array, t: ArrayLike) -> Array:
        """The amplitudes of N(u), given those of u."""
        if self.local is not None:
            return self.modes.forward(self.local(u, t))
        return self.modes.forward(self.rate(u, t)) - self.apply(self.linear, amplitudes)
