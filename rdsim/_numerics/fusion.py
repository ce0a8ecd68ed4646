"""Keeps XLA from computing an array again within each of its uses."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Arrays = TypeVar("Arrays")


def materialised(compute: Callable[[], Arrays], t: Any) -> Arrays:
    """The result, written to memory. `t` is any finite number that is not known while compiling.

    On a CPU, XLA fuses across its own barrier, but never out of a branch.
    """
    traced = jax.jit(compute)  # So it is traced only once.

    def in_a_branch() -> Any:
        return lax.cond(jnp.isfinite(t), traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))

    return lax.platform_dependent(cpu=in_a_branch, default=traced)  # type: ignore[no-any-return]
