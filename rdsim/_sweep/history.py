"""What a member keeps at every saved frame, so that it can go on from any of them bit for bit."""

import json
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdsim._run.compiled import pack, unpack
from rdsim._run.integration import Checkpoint, plan_from_plain


class Mark(NamedTuple):
    checkpoint: Checkpoint
    horizon: float  # with an end beyond this, the member would have been given up as stalled by now


class History(NamedTuple):
    """A stored member. The repeated frames of one that stopped at rest are not part of it."""

    frames: np.ndarray  # [species, frame, *cells]
    marks: list[Mark]


Recall = Callable[[int], History | None]
"""From a member's number to what is stored of it."""


def encode_marks(marks: list[Mark]) -> bytes:
    """A checksum, a line of JSON with the distinct plans, and per frame a row of floats."""
    plans = {plan: index for index, plan in enumerate(dict.fromkeys(mark.checkpoint.plan for mark in marks))}
    rows = np.column_stack(
        [
            [(plans[mark.checkpoint.plan], mark.horizon) for mark in marks],
            [pack(mark.checkpoint.control) for mark in marks],
        ]
    )
    header = json.dumps({"frames": len(marks), "plans": [plan._asdict() for plan in plans]})
    body = header.encode() + b"\n" + rows.astype("<f8").tobytes()
    return b"%08x" % zlib.crc32(body) + body


def decode_marks(data: bytes) -> list[Mark]:
    """Raises `ValueError` if the data are damaged."""
    if int(data[:8], 16) != zlib.crc32(data[8:]):
        raise ValueError("wrong checksum")
    line, _, floats = data[8:].partition(b"\n")
    header = json.loads(line)
    plans = [plan_from_plain(plain) for plain in header["plans"]]
    rows = np.frombuffer(floats, "<f8").reshape(header["frames"], -1)
    return [Mark(Checkpoint(plans[int(row[0])], unpack(row[2:])), row[1]) for row in rows]
