"""A sweep's store, which shows each member whole, as it was or as it has become."""

import math
import os
import shutil
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rdsim._base.errors import InputError, warn
from rdsim._solve.integrator.extras import needs_extras
from rdsim._store import ZarrWriter
from rdsim._store.format import FORMAT_VERSION
from rdsim._store.identity import initial_digests
from rdsim._store.staging import Staging
from rdsim._store.zarr import chunk_name, encode_chunk
from rdsim._studies.run.times import write_times
from rdsim._studies.sweep.blocks import Block
from rdsim._studies.sweep.history import History, extremes_of, read_marks, restore_history
from rdsim._studies.sweep.layout import MESSAGE, describe_sweep, labels
from rdsim._studies.sweep.member import Record
from rdsim._studies.sweep.results import Results
from rdsim._studies.sweep.study import Study, moving_axes

# A member's frames share chunks of up to this size, since every file costs time.
_CHUNK_BYTES = 2**20
# A chunk of a summary holds up to this many members, so that a commit rewrites little.
_CHUNK_MEMBERS = 4096


class StoredResults(Results):
    def __init__(self, study: Study, store: ZarrWriter) -> None:
        super().__init__(study)
        self._store, self.attributes = store, store.attributes
        self._root = store.path.resolve()
        self._staging = Staging(self._root, "time/.members")
        if store.resumed:
            self._recover()
            extending = len(study.times) > store.layout("time")["shape"][0]
            self._warn_of_restarts(extending)
            if extending or "pending" in self.summaries["status"]:
                if self.attributes["format_version"] == 1:
                    self._migrate()
                self.attributes["format_version"] = FORMAT_VERSION
            if extending:
                self._extend()
        else:
            self._define()
            store.commit()

    def _define(self) -> None:
        study, store, block = self._study, self._store, self._study.block or (1,) * len(self._study.axes)
        self.attributes.update(describe_sweep(study))
        for name, (dims, values) in labels(study).items():
            if "time" in dims[:-1]:
                store.define(name, dims, values.shape, (*values.shape[:-2], 1, values.shape[-1]), float)
            else:
                store.add(name, dims, values)
        self._write_positions()
        frames = len(study.times)
        together = math.ceil(frames / math.ceil(frames / max(_CHUNK_BYTES // study.frame_bytes, 1)))
        positions = " ".join(self._names[f"{axis}_position"] for axis in moving_axes(study))
        for name in study.case.species:
            chunks, links = (
                (*block, frames if study.block else together, *study.case.domain.shape),
                {"coordinates": positions} if positions else {},
            )
            store.define(name, self._dims, self._shape, chunks, study.case.solver.dtype, **links)
        store.define(self._names["message"], list(study.axes), study.shape, block, MESSAGE)
        store.fill_blank(self._names["message"])
        self._define_summaries(self._kinds, list(study.block or study.block_of(_CHUNK_MEMBERS)))

    def _write_positions(self) -> None:
        """Those of a growing domain have a chunk for each time, so that more can be added."""
        for name, (dims, values) in labels(self._study).items():
            if "time" in dims[:-1]:
                for index in range(values.shape[-2]):
                    self._store.write_chunk(
                        name, (*[0] * (len(dims) - 2), index, 0), values[..., index : index + 1, :]
                    )
                self._store.layout(name)["shape"] = list(values.shape)

    def _define_summaries(self, roles: Iterable[str], block: list[int]) -> None:
        for role in roles:
            kind, study = self._kinds[role], self._study
            self._store.define(
                self._names[role], list(study.axes), study.shape, block, kind.dtype, long_name=kind.meaning
            )
        self._write_summaries({index: self._copy(index) for index in self._blocks()})

    def _migrate(self) -> None:
        """Format version 1 kept no least values. For its members, those of their saved frames stand in."""
        species = self._study.case.species
        roles = [f"least_{name}" for name in species]
        for member in np.flatnonzero(self.summaries["saved"]).tolist():
            position = self._study.position(member)
            frames = self._read_frames(position, self.summaries["saved"][position])
            for role, least in zip(roles, extremes_of(frames).least, strict=True):
                self.summaries[role][position] = least
        for role in roles:  # A migration that was cut short may have left these.
            shutil.rmtree(self._root / self._names[role], ignore_errors=True)
        self._define_summaries(roles, self._block)
        self._store.fill_blank(self._names["message"])
        self.attributes.update(format_version=FORMAT_VERSION, variables=self._names)
        self.attributes["inputs"] |= initial_digests(self._study.case)
        self._store.commit()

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

    def _recover(self) -> None:
        self._staging.recover()
        for index in self._blocks():
            for role in self.summaries.keys() & self.attributes["variables"].keys():
                part = self.summaries[role][self._region(index)]
                part[...] = self._store.read_chunk(self._names[role], index)[tuple(map(slice, part.shape))]
        if self.attributes.get("device"):
            pairs = zip(
                self.attributes["device"].split(", "), self.attributes["backend"].split(", "), strict=False
            )
            self.machines.update(pairs)

    def _warn_of_restarts(self, extending: bool) -> None:
        if self._study.block:
            return
        due = (extending | (self.summaries["status"] == "pending")) & (self.summaries["saved"] > 1)
        count = sum(
            not (self._root / self._marks_file(member)).exists() for member in np.flatnonzero(due).tolist()
        )
        if count:
            warn(
                f"{count:,} of {self._study.size:,} members were stored without the step controller's state, "
                f"so they are computed again from t = {self._study.times[0]:g}."
            )

    def _extend(self) -> None:
        """Members become pending before the time axis grows, so that none is ever complete with frames missing."""
        study, store = self._study, self._store
        write_times(store, study.times)
        self.attributes["status"] = "incomplete"
        self.attributes["statistics"].update(complete=0, steady=0, failed=0, pending=study.size)
        store.commit()
        self.summaries["status"][...] = "pending"
        self._write_summaries({index: self._copy(index) for index in self._blocks()})
        store.layout("time")["shape"] = [len(study.times)]
        for name in study.case.species:
            store.layout(name)["shape"] = list(self._shape)
        self._write_positions()
        self.attributes["case"] = study.case.document
        store.commit()

    def _marks_file(self, member: int) -> str:
        """Among the chunks of a species, since a folder of its own would cost every member some time."""
        return f"{self._study.case.species[0]}/checkpoints.{member}"

    def _chunks(self, position: tuple[int, ...], count: int) -> Iterator[tuple[tuple[int, ...], slice]]:
        """The index and the frames of each chunk that holds some of a member's first `count`."""
        case = self._study.case
        size = self._store.layout(case.species[0])["chunks"][len(position)]
        for start in range(0, count, size):
            yield (*position, start // size, *[0] * len(case.domain.shape)), slice(start, start + size)

    def recall(self, member: int) -> History | None:
        if (
            self._study.block
            or needs_extras(self._study.case)
            or not self._store.resumed
            or not (path := self._root / self._marks_file(member)).exists()
        ):
            return None
        try:
            header, rows = read_marks(path.read_bytes())
        except ValueError:
            raise InputError(
                f"output: '{path}' is damaged. Delete it, and that member is computed again from the start."
            ) from None
        frames = self._read_frames(self._study.position(member), len(rows))
        return restore_history(header, rows, frames, self._study.member_case(member))

    def _read_frames(self, position: tuple[int, ...], count: int) -> np.ndarray:
        case = self._study.case
        frames = np.empty((len(case.species), count, *case.domain.shape), case.solver.dtype)
        for index, span in self._chunks(position, count):
            for name, part in zip(case.species, frames[:, span], strict=True):
                part[...] = self._store.read_chunk(name, index)[(0,) * len(position)][: len(part)]
        return frames

    def _keep(self, position: tuple[int, ...], record: Record) -> None:
        chunks: dict[str, Any] = {}

        def add(name: str, index: tuple[int, ...], values: np.ndarray, blank: bool) -> None:
            """A blank chunk needs no file, unless an earlier one is to be wiped."""
            file = f"{name}/{chunk_name(index)}"
            if not blank or (self._store.resumed and (self._root / file).exists()):
                chunks[file] = encode_chunk(self._store.layout(name), values[(None,) * len(position)])

        add(self._names["message"], position, np.array(record.message), not record.message)
        if record.frames is not None:
            for index, span in self._chunks(position, len(self._study.times)):
                for name, part in zip(self._study.case.species, record.frames[:, span], strict=True):
                    add(name, index, part, not len(part))
        marks = {self._marks_file(record.member): record.marks} if record.marks else {}
        self._staging.publish(str(record.member), chunks, marks)

    def _keep_block(self, region: tuple[slice, ...], block: Block) -> None:
        index = tuple(side.start // size for side, size in zip(region, self._study.block or (), strict=True))
        shape, chunks = tuple(side.stop - side.start for side in region), {}
        name = self._names["message"]
        if (block.messages != "").any() or self._store.resumed:
            chunks[f"{name}/{chunk_name(index)}"] = encode_chunk(
                self._store.layout(name), block.messages.reshape(shape)
            )
        for place, span in self._chunks(index, len(self._study.times)):
            for name, part in zip(
                self._study.case.species, block.frames[:, :, span].swapaxes(0, 1), strict=True
            ):
                chunks[f"{name}/{chunk_name(place)}"] = encode_chunk(
                    self._store.layout(name), part.reshape(*shape, *part.shape[1:])
                )
        self._staging.publish(str(block.first), chunks, {})

    def message(self, member: int) -> str:
        index, within = np.divmod(
            self._study.position(member), self._store.layout(self._names["message"])["chunks"]
        )
        return str(self._store.read_chunk(self._names["message"], index.tolist())[tuple(within)])

    def with_messages(self) -> list[int]:
        """Blank chunks are mostly links to one file, which is read only once."""
        found, blank, name = list[int](), set(), self._names["message"]
        for file in os.scandir(self._root / name):
            if not file.name.startswith(".") and file.inode() not in blank and file.is_file():
                index = list(map(int, file.name.split(".")))
                chunk = self._store.read_chunk(name, index)
                places = np.argwhere(chunk != "") + np.multiply(index, chunk.shape)
                found += np.ravel(np.ravel_multi_index(places.T, self._study.shape)).tolist()
                if not len(places) and file.stat().st_nlink > 1:
                    blank.add(file.inode())
        return sorted(found)

    def commit(self) -> None:
        with self._lock:
            count = len(self._unsaved)
            changed = {tuple(np.floor_divide(position, self._block).tolist()) for position in self._unsaved}
            blocks = {index: self._copy(index) for index in changed}
        self._write_summaries(blocks)
        self._store.commit()
        with self._lock:
            del self._unsaved[:count]
