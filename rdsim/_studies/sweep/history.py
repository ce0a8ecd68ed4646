"""What a member keeps at every saved frame, so that it can go on from any of them bit for bit."""

import json
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rdsim._problem.case import Case
from rdsim._solve.integrator.checkpoint import VERSION, Checkpoint, Extremes, control_entries
from rdsim._solve.stepper.state import pack

# Version 1 did not name its columns. These came first, one number each, and the rest is not needed.
_COLUMNS_OF_VERSION_1 = (
    "t step last_step last_error scales_left scales_life favoured streak patience "
    "accepted rejected evaluations"
)


class Mark(NamedTuple):
    checkpoint: Checkpoint
    horizon: float  # With an end beyond this, the member would have been given up as stalled by now.


class History(NamedTuple):
    """A stored member. The repeated frames of one that stopped at rest are not part of it."""

    frames: np.ndarray  # [species, frame, *cells]
    marks: list[Mark]


Recall = Callable[[int], History | None]
"""From a member's number to what is stored of it."""


def encode_marks(marks: list[Mark]) -> bytes:
    """A checksum, a line of JSON with the plans and the names of the columns, and per frame a row of floats."""
    plans = {plan: index for index, plan in enumerate(dict.fromkeys(mark.checkpoint.plan for mark in marks))}
    rows = np.column_stack(
        [
            [(plans[mark.checkpoint.plan], mark.horizon) for mark in marks],
            [pack(mark.checkpoint.control) for mark in marks],
        ]
    )
    columns = {name: len(values) for name, values in control_entries(marks[0].checkpoint.control).items()}
    header = {
        "version": VERSION,
        "frames": len(marks),
        "plans": [plan._asdict() for plan in plans],
        "columns": columns,
    }
    body = json.dumps(header).encode() + b"\n" + rows.astype("<f8").tobytes()
    return b"%08x" % zlib.crc32(body) + body


def read_marks(data: bytes) -> tuple[dict[str, Any], np.ndarray]:
    """The header and the rows. Raises `ValueError` if the data are damaged."""
    if int(data[:8], 16) != zlib.crc32(data[8:]):
        raise ValueError("wrong checksum")
    line, _, floats = data[8:].partition(b"\n")
    header = json.loads(line)
    return header, np.frombuffer(floats, "<f8").reshape(header["frames"], -1)


def extremes_of(frames: np.ndarray) -> Extremes:
    """Of frames [species, …], in which NaN marks what was not computed."""
    flat = frames.reshape(len(frames), -1).astype(float)
    return Extremes(np.fmin.reduce(flat, axis=1), np.fmax.reduce(np.abs(flat), axis=1))


def restore_history(header: dict[str, Any], rows: np.ndarray, frames: np.ndarray, case: Case) -> History:
    columns = header.get("columns") or dict.fromkeys(_COLUMNS_OF_VERSION_1.split(), 1)
    ends, marks = np.cumsum(list(columns.values())), []
    for index, row in enumerate(rows):
        entries = dict(zip(columns, np.split(row[2:], ends), strict=False))
        so_far = partial(extremes_of, frames[:, : index + 1])
        checkpoint = Checkpoint.restore(
            header.get("version", 1), header["plans"][int(row[0])], entries, case, so_far
        )
        marks.append(Mark(checkpoint, row[1]))
    return History(frames, marks)
