"""Takes many members with one plan through one save interval, by the same loop as a run."""

import itertools
import math
import threading
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.compiling import Program, structure
from rdsim._base.devices import is_gpu
from rdsim._base.pytrees import STATIC
from rdsim._problem.model import Parameters
from rdsim._solve.integrator.plan import Plan
from rdsim._solve.operator import Operator, System, build_operator
from rdsim._solve.operator.build import for_gpu
from rdsim._solve.stepper import Settings, advance
from rdsim._solve.stepper.loop import apply_first_events
from rdsim._solve.stepper.state import pack, unpack
from rdsim._studies.sweep.compiled import watch_probes
from rdsim._studies.sweep.study import Study
from rdsim._studies.sweep.trace import Trace, probe_cells
from rdsim_kernels.cpu import ScalarProgram
from rdsim_kernels.ir.stencil import Unavailable

# A call returns after this many evaluations of each member, as that of a run does.
BUDGET = 2e5
# XLA takes this many members at a time: on a CPU as many as stay in cache, and on a GPU enough to fill it.
_CPU_WIDTH, _GPU_WIDTH = 64, 4096
_compiling = threading.Lock()


def _split(flat: Any, shapes: tuple[tuple[int, ...], ...]) -> list[Any]:
    """Cuts the last axis into arrays of these shapes."""
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [
        flat[..., start:end].reshape(flat.shape[:-1] + shape)
        for (start, end), shape in zip(ends, shapes, strict=True)
    ]


class Rows(NamedTuple):
    """The numbers of a member that change, and those that are its own. As arrays, the member is their first axis."""

    u: Any
    control: Any  # It is packed into a vector.
    trace: Trace
    resolution: Any
    varied: Any  # These are the values of the swept parameters, in the order of their sorted names.

    def flat(self) -> np.ndarray:
        return np.hstack(
            [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(self)],
            dtype=float,
        )

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Those of one member's entries."""
        return tuple(leaf.shape[1:] for leaf in jax.tree.leaves(self))

    @classmethod
    def of(cls, flat: Any, shapes: tuple[tuple[int, ...], ...]) -> "Rows":
        """From one member's vector, or as views of a table."""
        u, control, *trace, resolution, varied = _split(flat, shapes)
        return cls(u, control, Trace(*trace), resolution, varied)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Shared:
    operator: Operator
    values: Parameters
    settings: Settings
    times: Any  # These are the two ends of the interval, and the end of the run.
    names: tuple[str, ...] = field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)
    dtype: str = field(metadata=STATIC)


def _member(shared: _Shared, row: Array) -> tuple[Rows, System, Settings]:
    rows = Rows.of(row, shared.shapes)
    system = shared.operator.bind(
        {**shared.values, **dict(zip(shared.names, rows.varied, strict=True))}, shared.dtype
    )
    return (
        rows._replace(u=rows.u.astype(shared.dtype)),
        system,
        replace(shared.settings, resolution=rows.resolution),
    )


def _joined(rows: Rows) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(rows)], dtype=float)


def _interval(shared: _Shared, row: Array) -> Array:
    rows, system, settings = _member(shared, row)
    watch = partial(watch_probes, probe_cells(shared.operator.shape, None), settings.start, shared.times[2])
    control = unpack(rows.control)
    most = control.evaluations + BUDGET
    u, control, trace, _ = advance(
        system,
        settings,
        rows.u,
        control,
        shared.times[:2],
        lambda now: now.evaluations < most,
        rows.trace,
        watch,
    )
    return _joined(rows._replace(u=u, control=pack(control, jnp), trace=trace))


@Program
def _intervals(shared: _Shared, table: Array) -> Array:
    return jax.vmap(partial(_interval, shared))(table)


@Program
def _first_events(shared: _Shared, table: Array) -> Array:
    def one(row: Array) -> Array:
        rows, system, settings = _member(shared, row)
        return _joined(rows._replace(u=apply_first_events(system, settings, rows.u)))

    return jax.vmap(one)(table)


@lru_cache(maxsize=64)
def _in_c(
    tree: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...], own: int
) -> ScalarProgram | None:
    """None if there is no C form or no compiler. XLA then gives the same numbers, and the result names the back end."""

    def of_vectors(numbers: Array, row: Array) -> Array:
        return _interval(jax.tree.unflatten(tree, _split(numbers, shapes)), row)

    try:
        return ScalarProgram(
            of_vectors, (sum(map(math.prod, shapes)), own), (_interval, structure(tree), shapes)
        )
    except Unavailable:
        return None


class Stepping:
    """Tables are [member, entry], as `Rows.flat` gives them."""

    def __init__(self, study: Study, plan: Plan, like: Rows, device: jax.Device, batch: int | None) -> None:
        case, names = study.case, tuple(sorted(study.axes.keys() - {study.seed_axis}))
        self.plan, self.settings, self._end = plan, plan.settings(case), study.times[-1]
        operator = build_operator(case, plan.densities, under_roots=plan.under_roots)
        operator = for_gpu(operator) if is_gpu(device) else operator
        self._shared = _Shared(
            operator, case.values, self.settings, np.zeros(3), names, like.shapes, case.solver.dtype
        )
        self._width = batch or min(
            _CPU_WIDTH if device.platform == "cpu" else _GPU_WIDTH, math.prod(study.block or ())
        )
        self._native = None
        leaves, tree = jax.tree.flatten(self._shared)
        # The unknowns of an ODE are few enough to be written out one by one.
        if (
            not case.domain.shape
            and device.platform == "cpu"
            and (case.solver.backend, case.solver.dtype) == ("auto", "float64")
        ):
            with _compiling:
                self._native = _in_c(tree, tuple(map(np.shape, leaves)), sum(map(math.prod, like.shapes)))
            self._numbers = np.hstack(leaves[:-1])
        self.backend = "native" if self._native else "xla"

    def _by_xla(self, program: Program, shared: _Shared, table: np.ndarray) -> np.ndarray:
        """The last member stands in for those that a batch lacks."""
        batches = (
            np.arange(-(-len(table) // self._width) * self._width)
            .clip(max=len(table) - 1)
            .reshape(-1, self._width)
        )
        return np.concatenate([program(shared, table[chosen]) for chosen in batches])[: len(table)]

    def first_events(self, table: np.ndarray) -> np.ndarray:
        return self._by_xla(_first_events, self._shared, table)

    def advance(self, table: np.ndarray, start: float, stop: float) -> np.ndarray:
        """Each member goes towards `stop`, until its status changes or its budget is spent."""
        times = np.array([start, stop, self._end])
        if self._native:
            return self._native(np.concatenate([self._numbers, times]), table)
        return self._by_xla(_intervals, replace(self._shared, times=times), table)
