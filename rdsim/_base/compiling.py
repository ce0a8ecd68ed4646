"""`jax.jit` for the programs that rdsim calls itself, with options that leave the user's own JAX code alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's newer CPU code generator takes twice as long over our many small loops, and they run no quicker for it.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's options come and go between releases, so they are tried first."""
    try:
        jax.jit(lambda: (), compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICK


class Program:
    """A compiled function. Unlike one from `jax.jit`, it cannot be called from within another."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, options
        functools.update_wrapper(self, function)

    @functools.cached_property
    def jitted(self) -> Any:
        return jax.jit(self._function, compiler_options=_options(), **self._options)

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)
