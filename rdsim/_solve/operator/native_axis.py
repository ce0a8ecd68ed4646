"""An axis whose transforms are done in C."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from rdsim_kernels.cpu import series
from rdsim_kernels.xla.transforms import Axis


@dataclass(frozen=True)
class NativeAxis(Axis):
    """It can be differentiated forwards, but not in reverse."""

    def _call(self, x: Array, factors: np.ndarray | float, summing: bool) -> Array:
        """Sums the series whose terms are the basis times these factors, or applies the transpose of that."""
        n, modes = self.count, self.modes
        order = np.arange(n) if self.periodic else np.argsort(np.r_[0:n:2, np.arange(1, n, 2)[::-1]])
        turns = np.exp(-0.5j * self.span * modes / n) * np.where(self.periodic * np.arange(n) % 2, 1j, 1)
        return series.transform(x, self.index, order, modes, turns * factors, summing)

    def _unfolded(self, x: Array) -> Array:
        """Between walls every other point is taken backwards, which turns its slope."""
        return x if self.periodic else x * self._signs(x)

    def forward(self, x: Array) -> Array:
        return self._call(x, self._norms(), False)

    def inverse(self, c: Array) -> Array:
        return self._call(c, 1.0, True)

    def gradient(self, x: Array) -> Array:
        return self._unfolded(self._call(self.forward(x), -1j * self.modes, True))

    def divergence(self, flux: Array) -> Array:
        return self.inverse(self._call(self._unfolded(flux), 1j * self.modes * self._norms(), False))

    def second(self, x: Array) -> Array:
        return self._call(self.forward(x), -(self.modes**2), True)
