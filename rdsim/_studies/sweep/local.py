"""The default engine: a thread for each core or device. Compiled calls release Python's lock."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from rdsim._base.devices import devices
from rdsim._base.errors import InputError
from rdsim._solve.operator.build import thread_count
from rdsim._studies.sweep.blocks import Block, BlockLane
from rdsim._studies.sweep.history import Recall
from rdsim._studies.sweep.lane import Lane, default_batch, fitting_batch
from rdsim._studies.sweep.member import Record
from rdsim._studies.sweep.study import Study
from rdsim_kernels.cpu import available_threads

_SPARE_LANES = 2


def lane_count(study: Study, workers: int | None) -> int:
    """One for each core or GPU, unless the number is given."""
    found = devices(study.case.solver.device)
    return min(
        workers or (max(thread_count(), len(found)) if found[0].platform == "cpu" else len(found)), study.size
    )


def plan_lanes(study: Study, workers: int | None, batch: int | None) -> Sequence[Lane | BlockLane]:
    found, cores, count = devices(study.case.solver.device), thread_count(), lane_count(study, workers)
    device = found[0]
    if study.block:
        batch = batch and min(batch, math.prod(study.block))
        return [BlockLane(study, found[lane % len(found)], batch) for lane in range(count)]
    while count > 1 and fitting_batch(study, device, count) < 1:
        count -= 1
    width = min(batch or default_batch(study, device, count), -(-study.size // count))
    if width > (fitting := max(fitting_batch(study, device, count), 1)):
        raise InputError(f"batch: {batch} members at once do not fit in memory. Use at most {fitting}.")
    # Cores left over by a few large members go to the native kernel.
    threads = max((workers or cores) // count, 1)
    # XLA's pool computes on one thread per core. Spare lanes keep it fed while others wait for Python's lock.
    if device.platform == "cpu" and count >= max(available_threads(), 2):
        spare = min(_SPARE_LANES, study.size // width - count)
        count += spare * (spare > 0 and fitting_batch(study, device, count + spare) >= width)
    return [Lane(study, found[lane % len(found)], width, threads) for lane in range(count)]


def run_locally(
    lanes: Sequence[Lane | BlockLane],
    members: Sequence[int],
    recall: Recall,
    deliver: Callable[[Record | Block], None],
    tick: Callable[[], None],
) -> None:
    """The lanes' threads call `recall` and `deliver`. This one calls `tick`, several times a second."""
    queue, lock, stop = iter(members), threading.Lock(), threading.Event()

    def take() -> int | None:
        with lock:
            number = next(queue, None)
        return None if number is None else int(number)

    with ThreadPoolExecutor(len(lanes), "rdsim-sweep") as pool:
        try:
            running = {pool.submit(lane.work, take, deliver, stop.is_set, recall) for lane in lanes}
            while running:
                ended, running = wait(running, 0.2, FIRST_EXCEPTION)
                for lane in ended:
                    lane.result()
                tick()
        finally:
            stop.set()
