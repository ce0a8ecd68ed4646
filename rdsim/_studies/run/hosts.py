"""Runs whose grid is divided among devices, which may belong to several processes.

With one process, everything here reduces to doing the work in turn.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from rdsim._base.errors import ComputationError, InputError
from rdsim._problem.case import Case
from rdsim._solve.operator.build import shard_mesh
from rdsim._store import ZarrWriter
from rdsim._store.format import read_metadata
from rdsim._store.zarr import write_chunk
from rdsim._studies.run.frames import Snapshot, commit_frames
from rdsim._studies.run.times import write_times
from rdsim_kernels.xla.sharded import slabs

Result = TypeVar("Result")


def largest(tree: Any) -> Any:
    """The elementwise maximum over all processes, each of which must call this."""
    if jax.process_count() == 1:
        return tree
    from jax.experimental import multihost_utils

    with jax.enable_x64():
        gathered = multihost_utils.process_allgather(jax.tree.map(lambda leaf: np.asarray(leaf, float), tree))
    return jax.tree.map(lambda leaf: leaf.max(axis=0), gathered)


def together(work: Callable[[], Result]) -> Result:
    """Does the work in every process and waits for all. If it fails in one, it fails in all."""
    try:
        result = work()
    except (InputError, ComputationError, OSError) as error:
        largest(2 if isinstance(error, InputError) else 1)
        raise
    if failure := largest(0):
        raise (InputError if failure == 2 else ComputationError)(
            "another process of this run failed; see its message."
        )
    return result


def local_rows(case: Case) -> list[range]:
    """The rows of the grid that this process holds, shard by shard."""
    count = case.domain.shape[0] // case.solver.shards
    owners = enumerate(shard_mesh(case).devices.flat)
    return [
        range(i * count, (i + 1) * count)
        for i, device in owners
        if device.process_index == jax.process_index()
    ]


class ShardedFrames:
    """Each process writes its own shards' chunks. The first, which holds the store, then commits the frame."""

    def __init__(
        self, store: ZarrWriter | None, path: Path, case: Case, times: np.ndarray, saved: int
    ) -> None:
        self._store, self._path, self._case, self._times, self._count = store, path, case, times, saved
        self.attributes: dict[str, Any] = {} if store is None else store.attributes
        together(lambda: write_times(store, times) if store else None)

    def _commit(self) -> None:
        if self._store is not None:
            commit_frames(self._store, self._case, self._times[: self._count])

    def append(self, state: Any, snapshot: Snapshot) -> None:
        if self._count == 0:
            together(self._commit)  # The others can only write once the store has its name.
        together(lambda: self._write(state))
        self._count += 1
        self.attributes.update(snapshot())
        together(self._commit)

    def _write(self, state: Any) -> None:
        case, metadata = self._case, read_metadata(self._path)
        if metadata is None:
            raise InputError(
                f"output: process {jax.process_index()} cannot see '{self._path}'. Use a shared folder."
            )
        for shard in jax.device_put(state, slabs(shard_mesh(case), axis=1)).addressable_shards:
            rows, part = shard.index[1], np.asarray(shard.data)
            part = part if case.mask is None else np.where(case.mask[rows], part, np.nan)
            index = (self._count, rows.start // part.shape[1], *[0] * (part.ndim - 2))
            for name, field in zip(case.species, part, strict=True):
                write_chunk(self._path / name, metadata[f"{name}/.zarray"], index, field[None])

    def finish(self, attributes: dict[str, Any]) -> None:
        self.attributes.update(attributes)
        if attributes:
            self._commit()
