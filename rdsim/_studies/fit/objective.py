"""The misfit of a simulation, as a function of the free parameters in the coordinates of the search."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.errors import InputError
from rdsim._base.ranges import read_range
from rdsim._problem.case import Case
from rdsim._studies.fit.observations import Observations
from rdsim._studies.fit.sampling import Sampling, sampling
from rdsim._studies.simulator import Simulator


class Coordinates:
    """The logarithm of a positive parameter. One that starts at zero or below, or whose lower bound is
    negative, is measured in units of its size instead."""

    def __init__(self, start: Mapping[str, float], bounds: Mapping[str, tuple[float, float]]) -> None:
        self.names = list(start)
        for name in bounds.keys() - start.keys():
            raise InputError(
                f"bounds {name}: only free parameters have bounds; those are {', '.join(start)}."
            )
        values = np.array(list(start.values()))
        limits = {name: bounds.get(name, (0 if start[name] > 0 else -np.inf, np.inf)) for name in start}
        low, high = np.array(
            [read_range(f"bounds {name}", limits[name], unbounded=True)[:2] for name in start]
        ).T
        for i in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
            name = self.names[i]
            raise InputError(
                f"bounds {name}: the start {values[i]:g} is not within [{low[i]:g}, {high[i]:g}]. "
                f'Use `overrides={{"{name}": …}}`.'
            )
        self.logarithmic = (values > 0) & (low >= 0)
        self._units = np.where(
            values != 0, np.abs(values), np.where(np.isfinite(high - low), (high - low) / 2, 1)
        )
        self.start, self.low, self.high = map(self._encode, (values, low, high))

    def _encode(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logarithmic, np.log(values), values / self._units)

    def decode(self, point: Any, xp: ModuleType = np) -> Any:
        return xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, point, 0)), point * self._units)

    def derivatives(self, point: np.ndarray) -> np.ndarray:
        """d parameter / d coordinate"""
        return np.where(self.logarithmic, self.decode(point), self._units)

    def held(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The coordinates that a descent would push through a bound."""
        return ((point <= self.low) & (gradient > 0)) | ((point >= self.high) & (gradient < 0))


class Objective:
    """Residuals are in units of each species' root-mean-square observation, or differences of logarithms.

    The loss is their mean square.
    """

    def __init__(
        self, case: Case, observed: Observations, coordinates: Coordinates, logarithmic: bool
    ) -> None:
        self.coordinates, self._logarithmic, self._observed = coordinates, logarithmic, observed.value
        times, where = sampling(case, observed)
        self._simulator = Simulator(case, times)
        squares, counts = np.bincount(observed.species, observed.value**2), np.bincount(observed.species)
        self.scales = np.where(squares > 0, np.sqrt(squares / np.maximum(counts, 1)), 1)[observed.species]
        self._data = jax.device_put((where, observed.value, self.scales))
        self._compiled = {
            "residuals": jax.jit(self._residuals),
            "slope": jax.jit(
                lambda point, along, data: jax.jvp(lambda p: self._residuals(p, data), (point,), (along,))
            ),
        }

    def _residuals(self, point: Array, data: Sequence[Any]) -> Array:
        where: Sampling = data[0]
        parameters = dict(zip(self.coordinates.names, self.coordinates.decode(point, jnp), strict=True))
        predicted = where(self._simulator(parameters))
        return jnp.log(predicted / data[1]) if self._logarithmic else (predicted - data[1]) / data[2]

    def predicted(self, residuals: np.ndarray) -> np.ndarray:
        return (
            self._observed * np.exp(residuals)
            if self._logarithmic
            else self._observed + residuals * self.scales
        )  # type: ignore[no-any-return]

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(self._compiled["residuals"](point, self._data))

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their Jacobian [observation, parameter]."""
        pairs = [self._compiled["slope"](point, along, self._data) for along in np.eye(len(point))]
        return np.asarray(pairs[0][0]), np.stack([slope for _, slope in pairs], axis=1)
