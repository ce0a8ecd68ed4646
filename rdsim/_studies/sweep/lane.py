"""Takes members through one device, singly or in a batch whose free places are refilled."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rdsim._base.devices import device_memory
from rdsim._base.machine import memory_bytes
from rdsim._studies.sweep.compiled import Reply, Request, advance_batch, advance_one
from rdsim._studies.sweep.history import Recall
from rdsim._studies.sweep.member import Member, Record, intervals_per_request, start_member
from rdsim._studies.sweep.study import Study

# A batch should have about this many unknowns to fill a GPU, and has at most this many members.
_GPU_UNKNOWNS, _WIDEST = 2**22, 256
# Under vmap, the most demanding method holds this many copies of the state.
_WORKING_COPIES = 32


def fitting_batch(study: Study, device: jax.Device, lanes: int) -> int:
    """The most members that one of `lanes` may hold at once, in half the memory of the device and the host."""
    state = study.frame_bytes * len(study.case.species)
    working = state * (_WORKING_COPIES + 2 * intervals_per_request(study))
    on_host = study.member_bytes + working * (device.platform == "cpu")
    return int(min(device_memory(device) / working, memory_bytes() / lanes / on_host, 2**31) / 2)


def default_batch(study: Study, device: jax.Device, lanes: int) -> int:
    """A CPU core is kept busy by one member, and its cache holds no more."""
    if device.platform == "cpu":
        return 1
    unknowns = len(study.case.species) * int(np.prod(study.case.domain.shape))
    return max(min(_GPU_UNKNOWNS // unknowns, _WIDEST, fitting_batch(study, device, lanes)), 1)


class Lane:
    def __init__(self, study: Study, device: jax.Device, width: int, threads: int) -> None:
        self._study, self._device, self._width, self._threads = study, device, width, threads

    def _advance(self, requests: list[Request]) -> list[Reply]:
        """Stragglers go on alone rather than pay for a whole batch."""
        if len(requests) <= max(self._width // 16, 1):
            return [jax.tree.map(np.asarray, advance_one(request)) for request in requests]
        idle = requests[0]._replace(budget=np.float64(0))
        batch = jax.tree.map(
            lambda *leaves: np.stack(leaves), *requests, *[idle] * (self._width - len(requests))
        )
        replies = jax.tree.map(
            np.asarray, advance_batch(batch._replace(budget=np.ceil(batch.budget / self._width)))
        )
        return [jax.tree.map(lambda leaf, i=i: leaf[i], replies) for i in range(len(requests))]

    def _round(self, members: list[Member]) -> Iterator[tuple[Member, Record | None]]:
        """Members that use different methods need different programs."""
        groups: dict[Any, list[tuple[Member, Request]]] = defaultdict(list)
        for member in members:
            request = member.request()
            groups[
                (jax.tree.structure(request), member.past and member.past.capacity)
                if len(members) > 1
                else None
            ].append((member, request))
        for group in groups.values():
            for (member, _), reply in zip(group, self._advance([pair[1] for pair in group]), strict=True):
                yield member, member.absorb(reply)

    def work(
        self,
        take: Callable[[], int | None],
        deliver: Callable[[Record], Any],
        stopped: Callable[[], bool],
        recall: Recall = lambda number: None,
    ) -> None:
        """Computes the members that `take` hands out, until it gives None."""
        active: list[Member] = []
        with jax.enable_x64(), jax.default_device(self._device):
            while not stopped():
                if len(active) < self._width and (number := take()) is not None:
                    started = start_member(
                        self._study, number, self._device, self._threads, self._width > 1, recall(number)
                    )
                    deliver(started) if isinstance(started, Record) else active.append(started)
                    continue
                if not active:
                    return
                for member, record in self._round(list(active)):
                    if record is not None:
                        active.remove(member)
                        deliver(record)
