"""`jax.jit` for the programs that rdsim calls itself. Their options and their cache leave the user's JAX alone."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax

from rdsim_kernels import cache
from rdsim_kernels.fingerprint import fingerprint

# XLA's newer CPU code generator takes twice as long over our many small loops. Only stencils on large grids repay it.
_EMITTERS = "xla_cpu_use_fusion_emitters"
STENCILS = {_EMITTERS: True}
# Command buffers, which are CUDA graphs, are off unless they have passed a trial.
_DEFAULTS = {_EMITTERS: False, "xla_gpu_enable_command_buffer": ""}
GRAPHS = {"xla_gpu_enable_command_buffer": "FUSION,CUSTOM_CALL,WHILE,CONDITIONAL"}
# This halves the time to compile, and costs nothing in a program that computes only with scalars.
UNOPTIMISED = {"xla_backend_optimization_level": 0}
# XLA shares out even loops so short that waking a thread, and moving the data to its core, takes longer.
SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# These of JAX's settings change what a function is compiled to.
_SETTINGS = ("jax_enable_x64", "jax_disable_most_optimizations", "jax_default_matmul_precision")


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, so they are tried first."""
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def structure(tree: jax.tree_util.PyTreeDef) -> tuple:
    """A pytree's kinds and static fields, in a form that has a fingerprint."""
    return tree.node_data(), [structure(child) for child in tree.children()]


def _signature(leaf: Any) -> object:
    return (
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)) if hasattr(leaf, "dtype") else type(leaf)
    )


def _only_cpu(leaves: list[Any]) -> jax.Device | None:
    """The CPU device on which a call with these arguments runs. None for a GPU, or for several devices."""
    placed = {device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.devices()}
    device, *others = placed or [jax.default_device.value or jax.local_devices()[0]]
    return device if not others and getattr(device, "platform", "") == "cpu" else None


class Program:
    """A compiled function. Unlike one from `jax.jit`, it cannot be called from within another.

    On a CPU its machine code is kept in rdsim's cache, so that a later process neither traces nor compiles it. A model
    that is given as functions must be traced to be recognised, and is spared only the compiling.
    """

    def __init__(
        self, function: Callable[..., Any], for_xla: dict[str, Any] | None = None, **options: Any
    ) -> None:
        self._function, self._for_xla, self._options = function, for_xla or {}, options
        self._loaded: dict[object, Callable[..., Any]] = {}
        self._locks: dict[object, threading.Lock] = {}

    @functools.cached_property
    def jitted(self) -> Any:
        known = dict(option for option in (_DEFAULTS | self._for_xla).items() if _is_known(*option))
        return jax.jit(self._function, compiler_options=known, **self._options)

    def _load(self, arguments: tuple, identity: tuple, device: jax.Device) -> Callable[..., Any]:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        lower = functools.cache(lambda: self.jitted.lower(*arguments))
        identity += (self._for_xla, self._options, os.environ.get("XLA_FLAGS"), device.id)
        if fingerprint(identity) is None:
            text = lower().as_text()
            if "callback" in text:  # The code holds the address of a Python function.
                return self.jitted  # type: ignore[no-any-return]
            identity = (text, *identity[2:])
        fresh = []

        def compile_and_serialise() -> tuple[bytes, jax.tree_util.PyTreeDef]:
            fresh.append(lower().compile())
            code, _, results = serialize(fresh[0])
            return code, results

        try:
            code, results = cache.kept("programs", identity, compile_and_serialise)
        except NotImplementedError:  # Under some of its settings, JAX cannot serialise.
            return fresh[0]  # type: ignore[no-any-return]
        given = jax.tree.structure((arguments, {}))
        return fresh[0] if fresh else deserialize_and_load(code, given, results, device.client, [device])  # type: ignore[no-any-return]

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if (device := _only_cpu(leaves)) is None or jax.config.values["jax_disable_jit"]:
            return self.jitted(*arguments)
        kinds = tuple(map(_signature, leaves)), tuple(map(jax.config.values.get, _SETTINGS))
        if (key := (tree, kinds, device)) not in self._loaded:
            # Of several threads, only the first to need a program compiles it.
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._loaded:
                    self._loaded[key] = self._load(
                        arguments, (self._function, structure(tree), kinds), device
                    )
        return self._loaded[key](*arguments)
