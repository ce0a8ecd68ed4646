"""Where members go: to memory, or to a store that shows each of them whole or not at all."""

import errno
import math
import os
import shutil
import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._errors import InputError
from rdsim._machine import require_memory
from rdsim._run.identity import check_same_case
from rdsim._store import ZarrWriter
from rdsim._store.zarr import write_chunk
from rdsim._sweep.layout import MESSAGE, SUMMARIES, describe_sweep, labels, summarise, variable_names
from rdsim._sweep.member import Record
from rdsim._sweep.study import Study, moving_axes

if TYPE_CHECKING:
    import xarray as xr

_CHUNK_BYTES = 2**20
_CHUNK_MEMBERS = 4096


def _link(target: str, name: str) -> None:
    """The name exists if a member is repeated. On a file system without links, only `status` vouches for one."""
    try:
        os.symlink(target, name)
    except OSError as error:
        if error.errno not in (errno.EEXIST, errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
            raise


class Results:
    """The summaries of all members. `deliver` may be called from any thread."""

    attributes: dict[str, Any]

    def __init__(self, study: Study) -> None:
        self._study, self._names = study, variable_names(study)
        self._dims = (*study.axes, "time", *study.case.domain.axes)
        self._shape = (*study.shape, len(study.case.times), *study.case.domain.shape)
        self.summaries = {
            role: np.full(study.shape, kind.pending, kind.dtype) for role, kind in SUMMARIES.items()
        }
        self.delivered = 0
        self.machines: set[tuple[str, str]] = set()
        self._lock = threading.Lock()
        self._unsaved: list[tuple[int, ...]] = []

    def _keep(self, position: tuple[int, ...], record: Record) -> None:
        raise NotImplementedError

    def message(self, member: int) -> str:
        raise NotImplementedError

    def with_messages(self) -> list[int]:
        raise NotImplementedError

    def deliver(self, record: Record) -> None:
        position = self._study.position(record.member)
        self._keep(position, record)
        with self._lock:
            for role, value in summarise(record).items():
                self.summaries[role][position] = value
            self.machines |= {record.machine} if record.machine else set()
            self._unsaved.append(position)
            self.delivered += 1

    def commit(self) -> None:
        self._unsaved.clear()


class MemoryResults(Results):
    def __init__(self, study: Study) -> None:
        require_memory(
            "output", 1.2 * study.size * study.member_bytes, "Give an output store, or lower time.frames."
        )
        super().__init__(study)
        self.attributes = describe_sweep(study)
        self._frames = np.full((len(study.case.species), *self._shape), np.nan, study.case.solver.dtype)
        self._messages: dict[int, str] = {}

    def _keep(self, position: tuple[int, ...], record: Record) -> None:
        if record.frames is not None:
            np.moveaxis(self._frames, 0, len(position))[position][:, : record.frames.shape[1]] = record.frames
        if record.message:
            self._messages[record.member] = np.array(record.message, MESSAGE).item()

    def message(self, member: int) -> str:
        return self._messages.get(member, "")

    def with_messages(self) -> list[int]:
        return sorted(self._messages)

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        study, swept = self._study, tuple(self._study.axes)
        variables: dict[str, Any] = {
            name: (self._dims, frames) for name, frames in zip(study.case.species, self._frames, strict=True)
        }
        for role, values in self.summaries.items():
            variables[self._names[role]] = swept, values, {"long_name": SUMMARIES[role].meaning}
        variables[self._names["message"]] = (
            swept,
            np.reshape(list(map(self.message, range(study.size))), study.shape),
        )
        return xr.Dataset(variables, labels(study), self.attributes)


class StoredResults(Results):
    def __init__(self, study: Study, store: ZarrWriter) -> None:
        super().__init__(study)
        self._store, self.attributes = store, store.attributes
        self._root = store.path.resolve()
        # Inside an array, where Zarr readers do not mind unknown files.
        self._staging = self._root / "time" / ".members"
        if store.resumed:
            self._check_same_sweep()
            self._recover()
        else:
            self._define()
            store.commit()

    def _define(self) -> None:
        study, store, ones = self._study, self._store, (1,) * len(self._study.axes)
        self.attributes.update(describe_sweep(study))
        for name, (dims, values) in labels(study).items():
            store.add(name, dims, values)
        frames = len(study.case.times)
        together = math.ceil(frames / math.ceil(frames / max(_CHUNK_BYTES // study.frame_bytes, 1)))
        positions = " ".join(self._names[f"{axis}_position"] for axis in moving_axes(study))
        for name in study.case.species:
            chunks, links = (
                (*ones, together, *study.case.domain.shape),
                {"coordinates": positions} if positions else {},
            )
            store.define(name, self._dims, self._shape, chunks, study.case.solver.dtype, **links)
        store.define(self._names["message"], list(study.axes), study.shape, ones, MESSAGE)
        block: list[int] = []
        for count in reversed(study.shape):
            block.insert(0, min(count, max(_CHUNK_MEMBERS // math.prod(block), 1)))
        for role, kind in SUMMARIES.items():
            store.define(
                self._names[role], list(study.axes), study.shape, block, kind.dtype, long_name=kind.meaning
            )
        self._write_summaries({index: self._copy(index) for index in self._blocks()})

    @property
    def _block(self) -> list[int]:
        return self._store.layout(self._names["status"])["chunks"]

    def _blocks(self) -> list[tuple[int, ...]]:
        return list(
            np.ndindex(
                *(-(-count // size) for count, size in zip(self._study.shape, self._block, strict=True))
            )
        )

    def _copy(self, index: tuple[int, ...]) -> dict[str, np.ndarray]:
        return {role: values[self._region(index)].copy() for role, values in self.summaries.items()}

    def _region(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, self._block, strict=True))

    def _write_summaries(self, blocks: dict[tuple[int, ...], dict[str, np.ndarray]]) -> None:
        for index, block in blocks.items():
            for role, values in block.items():
                self._store.write_chunk(self._names[role], index, values)

    def _check_same_sweep(self) -> None:
        study, stored = self._study, self.attributes
        free = ("solver.seed" if name == study.seed_axis else f"parameters.{name}" for name in study.axes)
        same_names = stored.get("swept") == list(study.axes)
        if stored.get("kind") == "sweep" and not same_names:
            self._refuse(f"it varies {', '.join(stored['swept'])}, and not {', '.join(study.axes)}")
        check_same_case(stored, "sweep", study.case, tuple(free))
        for name, values in study.axes.items():
            if not np.array_equal(before := self._store.read_chunk(name, [0]), values):
                was, now = (np.array2string(v, threshold=8, precision=12) for v in (before, values))
                self._refuse(f"{name} took the values {was}, and now takes {now}")
        for key, option in (("judged", "--species"), ("steady", "--steady")):
            if stored[key] != (now := describe_sweep(study)[key]):
                self._refuse(f"{option} was {stored[key] or 'off'}, and is now {now or 'off'}")

    def _refuse(self, difference: str) -> None:
        raise InputError(
            f"--resume: the stored sweep differs: {difference}. Restore that, or write to another output."
        )

    def _recover(self) -> None:
        """Finishes the members that were revealed when the last writer died, and forgets the others."""
        for folder in list(self._staging.glob("*")):
            for file in list(folder.glob("*/[!.]*")):
                chunk = self._root / file.parent.name / file.name
                if folder.suffix != ".part":
                    os.replace(file, chunk)
                elif chunk.is_symlink():
                    chunk.unlink()
            shutil.rmtree(folder)
        for index in self._blocks():
            for role, values in self.summaries.items():
                part = values[self._region(index)]
                part[...] = self._store.read_chunk(self._names[role], index)[tuple(map(slice, part.shape))]
        if self.attributes.get("device"):
            pairs = zip(
                self.attributes["device"].split(", "), self.attributes["backend"].split(", "), strict=False
            )
            self.machines.update(pairs)

    def _keep(self, position: tuple[int, ...], record: Record) -> None:
        """A member is many files, and one rename reveals them all.

        They are written aside, and each chunk's name is made a link to where they are about to be. A
        dangling link reads as a missing chunk. After the rename, the files take the places of the links.
        """
        case, hidden = self._study.case, self._staging / f"{record.member}.part"
        pieces: list[tuple[str, tuple[int, ...], Any]] = []
        if record.message:
            pieces.append((self._names["message"], position, np.full((1,) * len(position), record.message)))
        for name, frames in zip(case.species, () if record.frames is None else record.frames, strict=False):
            size = self._store.layout(name)["chunks"][len(position)]
            for start in range(0, len(frames), size):
                index = (*position, start // size, *[0] * len(case.domain.shape))
                pieces.append((name, index, frames[(None,) * len(position) + (slice(start, start + size),)]))
        names = list(dict.fromkeys(piece[0] for piece in pieces))
        for name in names:
            os.makedirs(hidden / name, exist_ok=True)
        for name, index, values in pieces:
            write_chunk(hidden / name, self._store.layout(name), index, values)
        files, shown = (
            [f"{name}/{'.'.join(map(str, index))}" for name, index, _ in pieces],
            hidden.with_suffix(""),
        )
        for file in files:
            _link(f"../time/.members/{shown.name}/{file}", f"{self._root}/{file}")
        if files:
            os.rename(hidden, shown)
            for file in files:
                os.replace(f"{shown}/{file}", f"{self._root}/{file}")
            shutil.rmtree(shown)

    def message(self, member: int) -> str:
        return self._store.read_chunk(self._names["message"], self._study.position(member)).item()

    def with_messages(self) -> list[int]:
        chunks = (
            file.name.split(".")
            for file in (self._root / self._names["message"]).glob("[!.]*")
            if file.exists()
        )
        return sorted(
            int(np.ravel_multi_index(tuple(map(int, index)), self._study.shape)) for index in chunks
        )

    def commit(self) -> None:
        with self._lock:
            count = len(self._unsaved)
            changed = {tuple(np.floor_divide(position, self._block).tolist()) for position in self._unsaved}
            blocks = {index: self._copy(index) for index in changed}
        self._write_summaries(blocks)
        self._store.commit()
        with self._lock:
            del self._unsaved[:count]
