"""The latest news on each topic. Pages read it at their own pace, so nothing queues up behind a slow one."""

import json
import threading
from collections.abc import Callable
from typing import Any

from rdsim._base.display import strict_json

FRAME = "frame"


class Board:
    """Any thread may post. `on_post` is called in the thread that does."""

    def __init__(self) -> None:
        self.on_post: Callable[[], Any] = lambda: None
        self._latest: dict[str, str | bytes] = {}
        self._lock = threading.Lock()

    def post(self, topic: str, **content: Any) -> None:
        self.post_encoded(topic, json.dumps({"topic": topic, **strict_json(content)}, allow_nan=False))

    def post_encoded(self, topic: str, message: str | bytes) -> None:
        with self._lock:
            # The topics stay in the order of their last posts, so that a page gets a model before its frames.
            self._latest.pop(topic, None)
            self._latest[topic] = message
        self.on_post()

    def latest(self) -> dict[str, str | bytes]:
        with self._lock:
            return dict(self._latest)
