"""Chooses the operator and the back end for a case."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from rdsim._base.devices import devices, is_gpu
from rdsim._base.errors import InputError, warn
from rdsim._problem.case import Case
from rdsim._problem.case.schema import STENCIL_ORDERS
from rdsim._problem.geometry import Grid, Network
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import DERIVATIVES
from rdsim._solve.capabilities import BASIC, EVERYTHING, Capabilities, Need, is_basic, is_spectral, require
from rdsim._solve.operator.band import load_band
from rdsim._solve.operator.base import Operator
from rdsim._solve.operator.fields.assembly import halo, with_fields
from rdsim._solve.operator.finite_volume import FiniteVolume
from rdsim._solve.operator.modes import grid_axes, suits_native
from rdsim._solve.operator.patches import Kinetics, Patches
from rdsim._solve.operator.spectral import Spectral
from rdsim._solve.operator.trial import cuda_objection, load_cuda_kernel
from rdsim_kernels import cpu
from rdsim_kernels.cpu import series
from rdsim_kernels.ir.stencil import Unavailable
from rdsim_kernels.ir.turns import GPU_TURNS
from rdsim_kernels.xla.ordered_sums import summing_tables
from rdsim_kernels.xla.transforms import prefers_dense

_SMOOTH = EVERYTHING & ~(Need.MASK | Need.WALLS | Need.NETWORK | Need.SYMMETRY | Need.EDGE | Need.OPEN_KERNEL)
_NO_ALIASING = Capabilities(
    'solver.dealias: space = "{solver.space}"',
    EVERYTHING & ~Need.DEALIASING,
    'Only space = "spectral" has aliasing to remove. Leave this key out.',
)
_SPACES = {
    "finite-volume": [_NO_ALIASING],
    **{
        space: [
            Capabilities(f'solver.space: "{space}"', _SMOOTH, 'Use space = "finite-volume".'),
            _NO_ALIASING,
        ]
        for space, order in STENCIL_ORDERS.items()
        if order > 2
    },
    "spectral": [
        Capabilities(
            'solver.space: "spectral"',
            _SMOOTH & ~(Need.FUSED_KERNEL | Need.SHARDS),
            'Use space = "finite-volume".',
        )
    ],
}
_FUSED_KERNELS = Capabilities(
    'solver.backend: "{solver.backend}"',
    EVERYTHING & ~(Need.NO_GRID | Need.SHARDS),
    'It runs a grid on one device. Use backend = "xla".',
)
_CUDA = Capabilities('solver.backend: "cuda"', BASIC, 'Use backend = "xla".')
_SHARDING = Capabilities(
    "solver.shards: sharding",
    (BASIC | Need.NOISE | Need.TOTALS | Need.DERIVATIVES | Need.GROWTH) & ~Need.NO_GRID,
    "They run on one device.",
)
_DEALIASING = Capabilities("solver.dealias: de-aliasing", BASIC, "Leave this key out, and use more cells.")

# A small grid shares the program of the first of these sizes that has room for it, by its number of axes.
_ROOMS = {1: (256, 1024), 2: (32, 128), 3: (32,)}
# The transforms in C use one thread. Beyond this many cells, those of XLA can use many.
_MOST_SERIAL_CELLS = 2**21
_announced: set[str] = set()


def _say_once(message: str) -> None:
    if message not in _announced:
        _announced.add(message)
        warn(message)


def thread_count() -> int:
    """RDSIM_THREADS, or else every core that this process may use."""
    chosen = os.environ.get("RDSIM_THREADS", "").strip()
    if chosen and not (chosen.isdecimal() and int(chosen) > 0):
        raise InputError(f"RDSIM_THREADS: expected a positive whole number; found '{chosen}'.")
    return int(chosen) if chosen else cpu.available_threads()


def room_for(case: Case) -> tuple[int, ...] | None:
    """The shape of the arrays in which the case's grid would share a program with others. None if there is none."""
    shape, solver = case.domain.shape, case.solver
    if (
        not (case.domain.dimension and is_basic(case))
        or solver.space not in STENCIL_ORDERS
        or min(shape) < STENCIL_ORDERS[solver.space]
    ):
        return None
    return next(((room,) * len(shape) for room in _ROOMS[len(shape)] if max(shape) <= room), None)


def has_direct_solver(case: Case) -> bool:
    """Whether the case's line can be solved in C. In plain JAX a direct solve is too slow to be chosen."""
    try:
        reach = halo(case)
        return reach is not None and load_band(
            len(case.species), reach, case.domain.periodic[0], case.solver.dtype
        )
    except Unavailable:
        return False


def _has_native_series(case: Case, device: jax.Device | None) -> bool:
    """Whether transforms are done in C. Fixed steps solve in a way that can be transposed, which that code cannot."""
    solver, shape = case.solver, case.domain.shape
    wanted = device is not None and device.platform == "cpu" and solver.backend != "xla" and solver.dt is None
    if not (
        wanted and len(shape) > 1 and math.prod(shape) <= _MOST_SERIAL_CELLS and any(map(suits_native, shape))
    ):
        return False
    try:
        return bool(series.load(solver.dtype))
    except Unavailable:  # XLA gives the same numbers.
        return False


def prefetch_kernel(case: Case, resizable: bool) -> None:
    """Starts compiling the native kernel that the case most likely needs, while its initial state is being found."""
    densities = [case.densities is None or name in case.densities for name in case.species]
    if case.extended is None and isinstance(operator := build_operator(case, densities), FiniteVolume):
        room = room_for(case) if resizable else None
        native = operator.with_room(room) if room else operator
        cpu.prefetch(*native.kernel_arguments(case.values, case.solver.dtype))


def _on_cpu(
    operator: FiniteVolume, case: Case, values: Parameters, threads: int | None, resizable: bool, direct: bool
) -> FiniteVolume:
    room = room_for(case) if resizable else None
    native = operator.with_room(room) if room else operator
    try:
        library = cpu.load(*native.kernel_arguments(values, case.solver.dtype))
    except Unavailable as reason:
        if case.solver.backend == "native":
            raise InputError(
                f'solver.backend: "native" cannot be used, because {reason}. Use "xla".'
            ) from None
        _say_once(f"Running on the slower XLA back end, because {reason}.")
        return operator
    if len(operator.shape) == 1 and direct:
        has_direct_solver(case)  # A program from the cache is not traced, so this must register its solver.
    elif direct or case.fields("convolve", *DERIVATIVES) or any(case.constrained):
        native = replace(native, native_series=_has_native_series(case, devices("cpu")[0]))
    return replace(native, backend="native", threads=threads or thread_count(), library=library.name)


def _on_gpu(operator: FiniteVolume, case: Case, device: jax.Device) -> FiniteVolume:
    """A kernel that was asked for by name is used without a trial."""
    backend, arguments = case.solver.backend, (operator, case.values, case.solver.dtype, device)
    if backend == "native":
        raise InputError('solver.backend: "native" is for CPUs. Use device = "cpu", or backend = "auto".')
    try:
        candidate = load_cuda_kernel(*arguments)
        if backend == "cuda" or not (objection := cuda_objection(*arguments)):
            return candidate
        raise Unavailable(f"the CUDA kernel {objection}")
    except Unavailable as reason:
        if backend == "cuda":
            raise InputError(f'solver.backend: "cuda" cannot be used, because {reason}. Use "xla".') from None
        _say_once(f"Running on the XLA back end, because {reason}.")
        return operator


def for_gpu(operator: Operator) -> Operator:
    """With loops at which the host seldom waits, and sums in a fixed order."""
    if isinstance(operator, Patches):
        operator = replace(operator, sums=summing_tables(operator.edges.T.ravel(), len(operator.free)))
    return replace(operator, turns=GPU_TURNS)  # type: ignore[type-var]


def shard_mesh(case: Case) -> jax.sharding.Mesh:
    """The devices among which the grid's first axis is divided, drawn equally from all processes."""
    require(case, *[_SHARDING] * (case.solver.shards > 1))
    shards, processes = case.solver.shards, jax.process_count()
    rows, everyone = (
        case.domain.shape[0] if case.domain.dimension else 0,
        devices(case.solver.device, local=False),
    )
    if shards > len(everyone) or shards % processes:
        raise InputError(
            f"solver.shards: found {shards}, for {len(everyone)} device(s) in {processes} process(es). Use at most "
            "one shard per device, and equally many per process."
        )
    fewest = max(2, STENCIL_ORDERS.get(case.solver.space, 0) // 2) * shards
    if rows % shards or rows < fewest:
        raise InputError(
            f"solver.shards: {shards} shards need a [domain] whose cells along x are a multiple of {shards}, and at "
            f"least {fewest}; found {rows}."
        )
    chosen = [
        [d for d in everyone if d.process_index == rank][: shards // processes] for rank in range(processes)
    ]
    return jax.sharding.Mesh(np.array(chosen).ravel(), ("x",))


def dense_axes(case: Case, device: jax.Device) -> tuple[bool, ...]:
    """For a spectral grid, the axes on which matrix products are quicker than FFTs."""
    if not is_spectral(case):
        return ()
    grid = case.domain
    axes = grid_axes(grid, [False] * len(grid.shape))
    native = _has_native_series(case, device)
    return tuple(
        not (native and suits_native(axis.count))
        and prefers_dense(axis, grid.shape, case.solver.dtype, device)
        for axis in axes
    )


def _discretised(
    case: Case,
    model: AbstractModel,
    extended: Extended | None,
    densities: tuple[bool, ...],
    device: jax.Device | None,
    dense: Sequence[bool] | None,
    limited: bool,
) -> Operator:
    domain, solver, spreads = case.domain, case.solver, []
    if extended is not None and extended.of(*DERIVATIVES):
        densities = (False,) * len(densities)  # The bound on a flux must know all of its diffusion.
        for field in extended.of("spread"):
            sources = extended.behind(field.operand.names)
            spreads.append((field.name, tuple(i for i, name in enumerate(case.species) if name in sources)))
    operator: Operator = Kinetics(model, densities)
    if isinstance(domain, Network):
        operator = Patches(
            model, densities, domain.edges, domain.conductances(case.parameters), domain.evolving
        )
    elif isinstance(domain, Grid) and solver.space == "spectral":
        dense, native = tuple(dense or dense_axes(case, device)), _has_native_series(case, device)
        operator = Spectral(model, domain, densities, dense, solver.dealias, native_series=native)
    elif isinstance(domain, Grid):
        order, cut = STENCIL_ORDERS[solver.space], getattr(domain, "cut", None)
        operator = FiniteVolume(
            model,
            domain.box,
            case.walls,
            densities,
            domain.evolving,
            order,
            limited,
            crossings=getattr(domain, "crossings", None),
            cut=cut and cut._replace(nearest=()),
            spreads=tuple(spreads),
        )
    return for_gpu(operator) if is_gpu(device) else operator


def _on_device(
    operator: FiniteVolume,
    case: Case,
    values: Parameters,
    device: jax.Device,
    threads: int | None,
    resizable: bool,
    direct: bool,
) -> FiniteVolume:
    solver = case.solver
    if solver.shards > 1:
        return replace(operator, mesh=shard_mesh(case))
    if solver.backend == "xla":
        return operator
    if solver.backend == "pallas":
        _say_once(
            'solver.backend: "pallas" now means "auto", which on a GPU tries the CUDA kernel. Leave this key out.'
        )
    if is_gpu(device):
        return _on_gpu(operator, case, device) if is_basic(case) or solver.backend == "native" else operator
    if solver.backend == "cuda":
        raise InputError(
            'solver.backend: "cuda" is for NVIDIA GPUs, and this run is on a CPU. Use backend = "auto".'
        )
    return _on_cpu(operator, case, values, threads, resizable, direct)


def build_operator(
    case: Case,
    densities: Sequence[bool] | None = None,
    device: jax.Device | None = None,
    threads: int | None = None,
    dense: Sequence[bool] | None = None,
    limited: bool = False,
    under_roots: tuple[bool, ...] = (),
    resizable: bool = False,
    direct: bool = False,
    order: int = 3,
) -> Operator:
    """With no `device` the operator is plain JAX; with one, it uses the fastest back end for that device.

    `densities` marks the species whose sign the fluxes preserve; by default, those that the case declares.
    `limited` passes drift through the limiter. Fractional powers of species `under_roots` are zero below zero.
    A `resizable` native kernel serves other cell counts too. `direct` says that steps will be implicit, and
    `order` is theirs.
    """
    flags = (
        tuple(name in (case.densities or ()) for name in case.species)
        if densities is None
        else tuple(densities)
    )
    solver = case.solver
    require(case, *_SPACES[solver.space], *[_DEALIASING] * solver.dealias)
    # Without a device, a grid's operator is plain JAX on one device, whatever the case asks for.
    if device is not None or not case.domain.dimension:
        require(
            case,
            *[_FUSED_KERNELS] * (solver.backend in ("native", "cuda", "pallas")),
            *[_CUDA] * (solver.backend == "cuda"),
            *[_SHARDING] * (solver.shards > 1),
        )

    def plain(model: AbstractModel, extended: Extended | None, further: Parameters) -> Operator:
        operator = _discretised(case, model, extended, flags, device, dense, limited)
        if device is None or not isinstance(operator, FiniteVolume):
            return operator
        return _on_device(operator, case, {**case.values, **further}, device, threads, resizable, direct)

    if case.extended is not None:
        return with_fields(case, flags, under_roots, order, plain)
    return plain(case.model.continued(under_roots) if any(under_roots) else case.model, None, {})
