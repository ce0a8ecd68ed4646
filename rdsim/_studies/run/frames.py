"""Where the frames of a run go: to a store, or to memory."""

import io
import math
import time
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.errors import InputError
from rdsim._base.importing import import_quickly
from rdsim._base.machine import require_memory
from rdsim._base.names import free_name
from rdsim._problem.case import Case
from rdsim._problem.case.values import fill_outside
from rdsim._solve.integrator.checkpoint import Extremes
from rdsim._store import ZarrWriter
from rdsim._store.format import check_version, read_metadata
from rdsim._store.zarr import read_chunk
from rdsim._studies.run.times import read_times, write_times

if TYPE_CHECKING:
    import xarray as xr

# Small frames share a chunk of up to this size, since a file for each would cost more than computing it.
_CHUNK_BYTES = 2**18
# A chunk of the time coordinate holds up to this many times.
_TIME_CHUNK = 4096
# A commit rewrites the metadata, so commits are at least this far apart.
_COMMIT_SECONDS = 0.05

Snapshot = Callable[[], dict[str, Any]]
"""Gives the attributes of a run as of one frame. Most frames' are never needed."""


def _extras_file(frames: int | str) -> str:
    """It lies inside an array's folder, where Zarr readers do not mind it."""
    return f"time/.extras-{frames}.npz"


def positions(case: Case, times: np.ndarray) -> dict[str, tuple[tuple[str, str], np.ndarray]]:
    """In a growing domain, where the cells are at each time. The axes themselves say where they were at the start."""
    if not case.domain.grows:
        return {}
    cells = [np.arange(count)[None] for count in case.domain.shape]
    found = zip(
        case.domain.axes, case.domain.positions(cells, {**case.parameters, "t": times[:, None]}), strict=True
    )
    return {
        free_name(f"{axis}_position", case.species): (
            ("time", axis),
            np.broadcast_to(along, (len(times), along.shape[1])),
        )
        for axis, along in found
    }


def coordinates(case: Case) -> dict[str, np.ndarray]:
    centres = zip(case.domain.axes, case.domain.centres(case.parameters), strict=True)
    return {axis: along.ravel().astype(int if axis == "patch" else float) for axis, along in centres}


def as_frame(case: Case, state: Any) -> np.ndarray:
    """A copy on the host, with NaN outside the mask."""
    return np.array(state) if case.mask is None else np.where(case.mask, np.asarray(state), np.nan)


def fill_state(frame: Any, mask: np.ndarray | None) -> np.ndarray:
    """The state to go on from, given each species' stored field."""
    return np.stack([fill_outside("output", field, mask) for field in frame])


def as_dataset(case: Case, times: np.ndarray, frames: np.ndarray, attributes: dict[str, Any]) -> "xr.Dataset":
    """From frames [species, time, *cells]."""
    xr, dims = import_quickly("xarray"), ("time", *case.domain.axes)
    # Otherwise xarray imports Dask, where that is installed, only to see that these are not its arrays.
    variable = partial(xr.Variable, fastpath=True)
    axes = {axis: ((axis,), along) for axis, along in {"time": times, **coordinates(case)}.items()}
    return xr.Dataset(  # type: ignore[no-any-return]
        {name: variable(dims, own) for name, own in zip(case.species, frames, strict=True)},
        {name: variable(*parts) for name, parts in (axes | positions(case, times)).items()},
        attributes,
    )


class MemoryFrames:
    def __init__(self, case: Case, attributes: dict[str, Any]) -> None:
        shape = (len(case.species), len(case.times), *case.domain.shape)
        needed = math.prod(shape) * np.dtype(case.solver.dtype).itemsize
        require_memory("time.frames", needed, "Give an output store, to which frames are streamed.")
        self._case, self.attributes = case, attributes
        self._frames, self._count = np.empty(shape, case.solver.dtype), 0
        self._snapshot: Snapshot = dict

    def append(self, state: Any, snapshot: Snapshot) -> None:
        self._frames[:, self._count] = state if self._case.mask is None else as_frame(self._case, state)
        self._count, self._snapshot = self._count + 1, snapshot

    def finish(self, attributes: dict[str, Any]) -> None:
        self.attributes.update(self._snapshot(), **attributes)

    def dataset(self) -> "xr.Dataset":
        times, frames = self._case.times[: self._count], self._frames[:, : self._count]
        return as_dataset(self._case, times, frames, self.attributes)


def define_run(store: ZarrWriter, case: Case) -> None:
    """Small frames share a chunk. Each shard has chunks of its own."""
    shape, shards = case.domain.shape, case.solver.shards
    frame_bytes = math.prod(shape) * np.dtype(case.solver.dtype).itemsize
    together = 1 if shards > 1 else int(np.clip(_CHUNK_BYTES // frame_bytes, 1, min(len(case.times), 1024)))
    store.define("time", ["time"], [0], [min(len(case.times), _TIME_CHUNK)], float)
    for axis, values in coordinates(case).items():
        store.add(axis, [axis], values)
    moving = positions(case, case.times[:1])
    for name, (dims, values) in moving.items():
        store.define(name, dims, (0, values.shape[1]), values.shape, float)
    links = {"coordinates": " ".join(moving)} if moving else {}
    for name in case.species:
        chunks = (together, *(count // shards for count in shape[:1]), *shape[1:])
        store.define(name, ("time", *case.domain.axes), (0, *shape), chunks, case.solver.dtype, **links)


def commit_frames(store: ZarrWriter, case: Case, times: np.ndarray) -> None:
    """Shows the frames at these times to readers."""
    count, before = len(times), store.layout("time")["shape"][0]
    for name, (_, values) in positions(case, times[before:]).items():
        for index, row in enumerate(values, before):
            store.write_chunk(name, (index, 0), row[None])
        store.layout(name)["shape"][0] = count
    for name in ("time", *case.species):
        store.layout(name)["shape"][0] = count
    store.commit()


class StoredRun:
    """Reads what a run needs to go on from a store."""

    def __init__(self, path: Path) -> None:
        self._path, self._metadata = path, read_metadata(path) or {}
        check_version(path, self._metadata)
        self.attributes: dict[str, Any] = self._metadata[".zattrs"]

    def _chunk(self, name: str, index: Sequence[int]) -> np.ndarray:
        return read_chunk(self._path / name, self._metadata[f"{name}/.zarray"], index)

    def has_frames(self) -> bool:
        """False only for a sharded run that was stopped before its first frame."""
        return self.attributes["kind"] != "run" or "checkpoint" in self.attributes

    def times(self) -> np.ndarray:
        return read_times(self._path, self._metadata["time/.zarray"])

    def extras(self) -> dict[str, np.ndarray]:
        path = self._path / _extras_file(self._metadata["time/.zarray"]["shape"][0])
        try:
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"output: '{path}' is missing or damaged, so this store cannot be resumed."
            ) from None

    def extremes(self, case: Case) -> Extremes:
        """Reads every stored frame, a chunk at a time."""
        least, peak = np.full(len(case.species), np.inf), np.zeros(len(case.species))
        for i, name in enumerate(case.species):
            shape, chunks = (np.array(self._metadata[f"{name}/.zarray"][key]) for key in ("shape", "chunks"))
            for index in np.ndindex(*-(-shape // chunks)):
                values = self._chunk(name, index)[: shape[0] - index[0] * chunks[0]].ravel()
                least[i] = np.fmin.reduce(values, initial=least[i], dtype=float)
                peak[i] = np.fmax.reduce(np.abs(values), initial=peak[i], dtype=float)
        return Extremes(least, peak)

    def last_frame(self, case: Case, rows: range | None) -> np.ndarray:
        """The whole state, or one shard's rows."""
        layout = self._metadata[f"{case.species[0]}/.zarray"]
        chunk, within = divmod(layout["shape"][0] - 1, layout["chunks"][0])
        index = [chunk, rows.start // len(rows) if rows else 0, 0, 0][: len(layout["shape"])]
        mask = case.mask if case.mask is None or rows is None else case.mask[rows.start : rows.stop]
        return fill_state([self._chunk(name, index)[within] for name in case.species], mask)


class StoredFrames:
    """Appends to a store from a thread of its own, so that saving overlaps computing.

    Only that thread touches the store. An interrupt in the main thread therefore never splits a frame.
    """

    def __init__(self, store: ZarrWriter, case: Case, times: np.ndarray) -> None:
        self._store, self._case, self._times = store, case, times
        self.next_extras: dict[str, np.ndarray] = {}  # These go with the next frame.
        self._extras: dict[str, np.ndarray] = {}
        self._count = store.layout("time")["shape"][0]
        self._together = store.layout(case.species[0])["chunks"][0]
        self._snapshot: Snapshot = dict
        write_times(store, times)
        chunk, within = divmod(self._count, self._together)
        self._open: list[np.ndarray] = []  # These frames belong to the chunk that is being filled.
        if within:
            self._open = list(
                np.stack(
                    [store.read_chunk(name, self._index(chunk))[:within] for name in case.species], axis=1
                )
            )
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future | None = None
        self._committed_at = -math.inf

    @property
    def attributes(self) -> dict[str, Any]:
        return self._store.attributes

    def _index(self, chunk: int) -> tuple[int, ...]:
        return (chunk, *[0] * len(self._case.domain.shape))

    def _write_open_chunk(self) -> None:
        for i, name in enumerate(self._case.species if self._open else ()):
            frames = (
                self._open[0][i : i + 1]
                if len(self._open) == 1
                else np.stack([frame[i] for frame in self._open])
            )
            self._store.write_chunk(name, self._index((self._count - 1) // self._together), frames)

    def _commit(self) -> None:
        self._write_open_chunk()
        self.attributes.update(self._snapshot())
        if self._extras:
            np.savez(packed := io.BytesIO(), allow_pickle=False, **self._extras)
            self._store.write_aside(_extras_file(self._count), packed.getbuffer())
        commit_frames(self._store, self._case, self._times[: self._count])
        if self._extras:
            self._store.remove_aside(_extras_file("*"), keep=_extras_file(self._count))
        self._committed_at = time.monotonic()

    def _save(self, frame: np.ndarray, snapshot: Snapshot, extras: dict[str, np.ndarray]) -> None:
        self._open.append(frame)
        self._count, self._snapshot, self._extras = self._count + 1, snapshot, extras
        if len(self._open) == self._together:
            self._write_open_chunk()
            self._open = []
        if time.monotonic() - self._committed_at > _COMMIT_SECONDS:
            self._commit()

    def append(self, state: Any, snapshot: Snapshot) -> None:
        first = self._pending is None
        if self._pending is not None:
            self._pending.result()
        self._pending = self._thread.submit(
            self._save, as_frame(self._case, state), snapshot, self.next_extras
        )
        if first:  # The store exists, under its name, before any computing starts.
            self._pending.result()

    def finish(self, attributes: dict[str, Any]) -> None:
        """After a failed write nothing more is committed: the store stays as it last was."""
        self._thread.shutdown()
        if self._pending is not None:
            self._pending.result()
        self.attributes.update(attributes)
        self._commit()
