"""`explore` and its result."""

import atexit
import html
import os
import sys
import threading
import webbrowser
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rdsim._base.atomic_files import check_parent
from rdsim._base.checks import whole_number
from rdsim._base.errors import InputError, collect_warnings
from rdsim._explore.board import Board
from rdsim._explore.server import Server
from rdsim._explore.session import Session
from rdsim._problem.case import CaseSource, load_case

# The page gets this many pixels of a notebook's height.
_NOTEBOOK_HEIGHT = 860


class Explorer:
    """A running explorer at `url`. A notebook shows it in the cell, and a `with` block closes it at its end."""

    def __init__(self, server: Server, session: Session) -> None:
        self.url, self._server, self._session = server.url, server, session
        self._closed = threading.Event()
        # A thread that is inside compiled code when Python exits would crash the process.
        atexit.register(self.close)

    def wait(self) -> None:
        """Serves until Ctrl-C, or until another thread closes it."""
        try:
            self._closed.wait()
        finally:
            self.close()

    def close(self) -> None:
        """Stops the solver and the server. A file that is being saved is finished first."""
        if not self._closed.is_set():
            self._closed.set()
            atexit.unregister(self.close)
            self._server.close()
            self._session.close()

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<rdsim.Explorer {'(closed)' if self._closed.is_set() else f'at {self.url}'}>"

    def _repr_html_(self) -> str:
        address = html.escape(self.url)
        return (
            f'<iframe src="{address}" title="rdsim explorer" width="100%" height="{_NOTEBOOK_HEIGHT}" '
            f'style="border: 0"></iframe><a href="{address}" target="_blank" rel="noreferrer">Open in a tab</a>'
        )


def explore(
    case: CaseSource | None = None,
    *,
    port: int = 0,
    browser: bool | None = None,
    folder: str | os.PathLike = ".",
    overrides: Mapping[str, Any] | None = None,
) -> Explorer:
    """Runs a case live, on a page with sliders, a brush and its linear theory. It returns at once.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys. Without one, the page offers the
            catalogue.
        port: The port to listen on, at 127.0.0.1. By default, any free one.
        browser: Whether to open the page in a browser. By default it does, unless this is a notebook.
        folder: Where the page saves cases, pictures and films.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        An `Explorer`. In a script, call its `wait()` to keep it running.

    Example:
        >>> with rdsim.explore("fisher-kpp", browser=False) as explorer:
        ...     explorer.url.startswith("http://127.0.0.1:")
        True
    """
    port, place = whole_number("port", port, 0, 65535), Path(folder).absolute()
    check_parent(place / "case.toml")
    if case is None and overrides:
        raise InputError("overrides: there is no case to change. Name one.")
    warnings: list[str] = []
    with collect_warnings(warnings):
        loaded = None if case is None else load_case(case, overrides)
    board = Board()
    session = Session(board, place, loaded, warnings)
    try:
        server = Server(board, session.submit, session.saved_file, port)
    except BaseException:
        session.close()
        raise
    explorer = Explorer(server, session)
    if "ipykernel" not in sys.modules if browser is None else browser:
        open_browser(explorer.url)
    return explorer


def open_browser(url: str) -> None:
    """With no display, Python would start a text browser, which cannot run the page and takes over the terminal."""
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
