"""A plain operator, with all that its fields need beyond the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsim._base.pytrees import STATIC
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._solve.operator.base import Operator, System
from rdsim._solve.operator.fields.system import FieldSystem
from rdsim._solve.operator.fields.values import Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithFields(Operator):
    inner: Any  # This operator takes the fields as maps, and has no noise.
    layout: Layout = field(metadata=STATIC)
    # By name: each kernel on the grid, the seed, and what the history uses. Parameters of these names replace them.
    data: Mapping[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> AbstractModel:  # type: ignore[override]
        return self.inner.model  # type: ignore[no-any-return]

    @property
    def densities(self) -> tuple[bool, ...]:  # type: ignore[override]
        return self.inner.densities  # type: ignore[no-any-return]

    @property
    def backend(self) -> str:  # type: ignore[override]
        return self.inner.backend  # type: ignore[no-any-return]

    @property
    def mesh(self) -> Any:  # type: ignore[override]
        return self.inner.mesh

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape  # type: ignore[no-any-return]

    def bind(self, parameters: Parameters, dtype: DTypeLike) -> System:
        data = {name: parameters.get(name, value) for name, value in self.data.items()}
        own = {name: value for name, value in parameters.items() if name not in data}
        return FieldSystem(self.inner, self.layout, data, own, np.dtype(dtype))

    def place(self, device: jax.Device, state: Any, values: Parameters) -> tuple[Array, Operator, Parameters]:
        state, inner, values = self.inner.place(device, state, values)
        data = self.data if self.mesh is not None else jax.device_put(self.data, device)
        return state, replace(self, inner=inner, data=data), values

    def differentiable(self) -> "WithFields":
        return replace(self, inner=self.inner.differentiable())

    @property
    def plain(self) -> Operator:
        return self.inner  # type: ignore[no-any-return]
