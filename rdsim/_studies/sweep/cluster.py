"""The Dask engine. Workers send their members back, so they need no shared file system."""

import functools
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from rdsim._base.errors import ComputationError, InputError
from rdsim._studies.sweep.blocks import Block, BlockLane
from rdsim._studies.sweep.history import Recall
from rdsim._studies.sweep.lane import Lane, default_batch
from rdsim._studies.sweep.member import Record
from rdsim._studies.sweep.study import Study
from rdsim._studies.sweep.workers import worker_device

# A scheduler that has not answered by then is reported as unreachable.
_CONNECT_SECONDS = 10


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address or a cluster. A client that was passed in stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler: Dask is not installed. Install rdsim with its cluster extra.") from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise InputError(f"scheduler: the client is {scheduler.status}. Open a new one.")
        yield scheduler
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"scheduler: cannot connect to {scheduler!r:.80} ({error!s:.200}). Give the address that "
            "`dask scheduler` prints."
        ) from None
    with client:
        yield client


@functools.lru_cache(maxsize=1)
def _unpack(parcel: bytes) -> Study:
    """Once per worker: a model given as functions would otherwise be a new one, and compile, in every task."""
    import cloudpickle

    return cloudpickle.loads(parcel)  # type: ignore[no-any-return]


def _batch_on_worker(parcel: bytes) -> int:
    study = _unpack(parcel)
    return default_batch(study, worker_device(study.case.solver.device), 1)


def _compute(parcel: bytes, group: bytes, width: int | None) -> list[Record | Block]:
    """`group` maps members to their histories. It comes pickled, or Dask would search it for tasks."""
    study, members = _unpack(parcel), pickle.loads(group)
    queue, records, device = iter(members), list[Record | Block](), worker_device(study.case.solver.device)
    lane = BlockLane(study, device, width) if study.block else Lane(study, device, width or 1, 1)
    lane.work(lambda: next(queue, None), records.append, lambda: False, members.get)
    return records


def run_on_cluster(
    client: Any,
    study: Study,
    members: Sequence[int],
    batch: int | None,
    recall: Recall,
    deliver: Callable[[Record | Block], None],
    tick: Callable[[], None],
) -> None:
    """Keeps two tasks per worker thread in flight. Dask repeats the tasks of a worker that dies."""
    import cloudpickle
    import dask
    from distributed import KilledWorker

    # A task's result, unlike scattered data, can be made again when its worker is lost.
    parcel = client.submit(bytes, cloudpickle.dumps(study), pure=False)
    queue, running, lost = map(int, members), set[Any](), 0
    ended: SimpleQueue = SimpleQueue()
    try:
        width = batch
        if not study.block:
            width = min(batch or client.submit(_batch_on_worker, parcel, pure=False).result(), len(members))
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1)
            while len(running) < room and (
                group := list(itertools.islice(queue, 1 if study.block else width))
            ):
                histories = pickle.dumps({number: recall(number) for number in group})
                # Dask would advise scattering large histories, but those could not be sent again.
                with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
                    running.add(task := client.submit(_compute, parcel, histories, width, pure=False))
                task.add_done_callback(ended.put)
            if not running:
                break
            with suppress(Empty):
                task = ended.get(timeout=0.2)
                running.remove(task)
                try:
                    for record in task.result():
                        deliver(record)
                except KilledWorker:
                    lost += 1
                task.release()
            tick()
    except (InputError, ComputationError):
        raise
    except Exception as error:  # Whatever a worker raised, or the loss of the scheduler.
        raise ComputationError(
            f"the cluster failed: {type(error).__name__}: {error!s:.300}. Check that every worker has the same "
            "rdsim and can read the case's files, then use `resume=True`."
        ) from error
    finally:
        if client.status == "running":
            client.cancel([parcel, *running])
    if lost:
        raise ComputationError(
            f"{lost} task(s) were given up after their workers died repeatedly, perhaps for lack of memory. "
            "Their members are still pending: use `resume=True`."
        )
