import json
import struct
import time

import msgspec
import numpy as np
import pytest

import rdsim
from rdsim._explore import messages
from rdsim._explore.board import FRAME, Board
from rdsim._explore.session import Session


class Driver:
    """A session, driven as a page would but with no server."""

    def __init__(self, case, folder):
        self.board = Board()
        self.session = Session(self.board, folder, rdsim.load_case(case), [])

    def send(self, action, **fields):
        assert self.session.submit(messages.decode(msgspec.json.encode({"do": action, **fields})))

    def read(self, topic):
        message = self.board.latest().get(topic, "{}")
        if isinstance(message, str):
            return json.loads(message)
        (length,) = struct.unpack_from("<I", message)
        frame = json.loads(message[4 : 4 + length])
        columns = 1 + 2 * len(frame["panels"])
        series = np.frombuffer(message, "<f8", frame["points"] * columns, 4 + length).reshape(-1, columns)
        return {**frame, "series": series, "pixels": message[4 + length + series.nbytes :]}

    def until(self, condition, topic=FRAME):
        deadline = time.monotonic() + 90
        while not ((found := self.read(topic)) and condition(found)):
            assert time.monotonic() < deadline, (self.read("notices"), f"{found!s:.600}")
            time.sleep(0.01)
        return found

    def notice(self, words):
        told = self.until(lambda news: any(words in notice["text"] for notice in news["notices"]), "notices")
        return next(notice for notice in told["notices"] if words in notice["text"])

    def settle(self):
        """Pauses, and gives the frame once all earlier commands have been obeyed."""
        speed = self.read(FRAME)["speed"] * (1 + 1e-9)
        self.send("pause", paused=True)
        self.send("speed", value=speed)
        return self.until(lambda frame: frame["speed"] == speed)

    @property
    def state(self):
        return self.session._simulation.state


@pytest.fixture
def drive(tmp_path):
    drivers = []
    yield lambda case: drivers.append(Driver(case, tmp_path)) or drivers[-1]
    for driver in drivers:
        driver.session.close()
