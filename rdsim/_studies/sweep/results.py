"""Where members go, and the simplest such place: memory."""

import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.machine import require_memory
from rdsim._studies.sweep.blocks import Block
from rdsim._studies.sweep.history import History
from rdsim._studies.sweep.layout import MESSAGE, describe_sweep, labels, summaries, summarise, variable_names
from rdsim._studies.sweep.member import Record
from rdsim._studies.sweep.study import Study

if TYPE_CHECKING:
    import xarray as xr


# Messages may take this many bytes as fixed-width text.
_TEXT_BYTES = 2**26


class Results:
    """The summaries of all members. `recall` and `deliver` may be called from any thread."""

    attributes: dict[str, Any]

    def __init__(self, study: Study) -> None:
        self._study, self._names = study, variable_names(study)
        self._dims = (*study.axes, "time", *study.case.domain.axes)
        self._shape = (*study.shape, len(study.times), *study.case.domain.shape)
        self._kinds = summaries(study)
        self.summaries = {
            role: np.full(study.shape, kind.pending, kind.dtype) for role, kind in self._kinds.items()
        }
        self.delivered = 0
        self.machines: set[tuple[str, str]] = set()
        self._lock = threading.Lock()
        self._unsaved: list[tuple[int, ...]] = []

    def _keep(self, position: tuple[int, ...], record: Record) -> None:
        raise NotImplementedError

    def _keep_block(self, region: tuple[slice, ...], block: Block) -> None:
        raise NotImplementedError

    def message(self, member: int) -> str:
        raise NotImplementedError

    def with_messages(self) -> list[int]:
        raise NotImplementedError

    def recall(self, member: int) -> History | None:
        return None

    def deliver(self, done: Record | Block) -> None:
        if isinstance(done, Block):
            first, count, machines, entries = done.first, len(done.frames), done.machines, done.summaries
            self._keep_block(self._study.region(first), done)
        else:
            first, count, machines = done.member, 1, {done.machine} if done.machine else set()
            entries = summarise(self._study, done)
            self._keep(self._study.position(first), done)
        with self._lock:
            for role, values in entries.items():
                self.summaries[role].reshape(-1)[first : first + count] = values
            self.machines |= machines
            self._unsaved.append(self._study.position(first))
            self.delivered += count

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

    def _keep_block(self, region: tuple[slice, ...], block: Block) -> None:
        flat = self._frames.reshape(len(self._frames), -1, *block.frames.shape[2:])
        flat[:, block.first : block.first + len(block.frames)] = block.frames.swapaxes(0, 1)
        noted = np.flatnonzero(block.messages != "")
        self._messages.update(
            zip((block.first + noted).tolist(), block.messages[noted].astype(MESSAGE).tolist(), strict=True)
        )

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
            variables[self._names[role]] = swept, values, {"long_name": self._kinds[role].meaning}
        # Every entry of an array of text is as wide as the longest, so a large one holds references instead.
        longest = max(map(len, self._messages.values()), default=1)
        messages = np.full(
            study.shape, "", f"U{longest}" if 4 * longest * study.size < _TEXT_BYTES else object
        )
        messages.flat[list(self._messages)] = list(self._messages.values())
        variables[self._names["message"]] = swept, messages
        return xr.Dataset(variables, labels(study), self.attributes)
