"""Serves the page and its socket, on loopback and only to those who have the token."""

import asyncio
import os
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from string import Template
from urllib.parse import urlsplit

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from rdsim._base.errors import InputError
from rdsim._explore import messages
from rdsim._explore.board import FRAME, Board

_STATIC = Path(__file__).parent / "static"
# An SSH tunnel may change the port and the spelling of loopback. Any other name may have been rebound to this machine.
_HOSTS = ("127.0.0.1", "localhost", "::1")
# This holds all the expressions that a case may have, in UTF-8.
MOST_BYTES = 2**21
_MOST_PAGES = 16
# With this many frames on their way, a page draws one while the next travels.
_FRAMES_AHEAD = 2
# Seconds: between checks that a page is still there; before trying again to hand over a command; to close in order.
_HEARTBEAT, _RETRY, _GRACE = 30, 0.02, 0.5
_TYPES = {".js": "text/javascript", ".css": "text/css", ".webp": "image/webp"}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class _Page:
    """One open page. It is sent whatever has changed, but frames only as fast as it draws them."""

    def __init__(self, connection: web.WebSocketResponse) -> None:
        self.connection, self.news, self.credit = connection, asyncio.Event(), _FRAMES_AHEAD

    async def follow(self, board: Board) -> None:
        sent: dict[str, str | bytes] = {}
        with suppress(ConnectionError):
            while True:
                self.news.clear()
                for topic, message in board.latest().items():
                    if message is sent.get(topic) or (topic == FRAME and not self.credit):
                        continue
                    sent[topic], self.credit = message, self.credit - (topic == FRAME)
                    if isinstance(message, bytes):
                        await self.connection.send_bytes(message)
                    else:
                        await self.connection.send_str(message)
                await self.news.wait()


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"port: cannot listen on {port} ({reason}). Choose another, or leave it out."
        ) from None


def _is_local(host: str) -> bool:
    try:
        return "@" not in host and urlsplit(f"//{host}").hostname in _HOSTS
    except ValueError:
        return False


class Server:
    """It runs in a thread of its own. `submit` takes a command, and returns False if there is no room for it yet."""

    def __init__(
        self,
        board: Board,
        submit: Callable[[messages.Message], bool],
        saved_file: Callable[[str], Path | None],
        port: int,
    ) -> None:
        self._board, self._submit, self._saved_file = board, submit, saved_file
        self._token, self._nonce, listener = (
            secrets.token_urlsafe(24),
            secrets.token_urlsafe(16),
            _listen(port),
        )
        self.url = f"http://127.0.0.1:{listener.getsockname()[1]}/?token={self._token}"
        self._pages: set[_Page] = set()
        self._files = {
            path.relative_to(_STATIC).as_posix(): path for path in _STATIC.rglob("*") if path.suffix in _TYPES
        }
        self._loop, self._stop = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=(listener,), name="rdsim server", daemon=True)
        self._thread.start()
        board.on_post = self._wake

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The loop has been closed.
            self._loop.call_soon_threadsafe(self._tell_pages)

    def _tell_pages(self) -> None:
        for page in self._pages:
            page.news.set()

    def _run(self, listener: socket.socket) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve(listener))

    async def _serve(self, listener: socket.socket) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=MOST_BYTES)
        app.on_response_prepare.append(self._add_headers)
        app.router.add_get("/", self._index)
        app.router.add_get("/live", self._live)
        app.router.add_get("/static/{name:.+}", self._static)
        app.router.add_get("/saved/{name}", self._saved)
        # An access log would hold the token.
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_GRACE)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        await self._stop.wait()
        with suppress(TimeoutError):
            closing = (page.connection.close(code=WSCloseCode.GOING_AWAY) for page in self._pages)
            await asyncio.wait_for(asyncio.gather(*closing), _GRACE)
        await runner.cleanup()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not _is_local(host):
            raise web.HTTPForbidden(text="The explorer answers only to 127.0.0.1 and localhost.")
        if origin is not None and origin != f"http://{host}":
            raise web.HTTPForbidden(text="The explorer answers only to its own page.")
        if not secrets.compare_digest(
            request.query.get("token", "").encode(errors="replace"), self._token.encode()
        ):
            raise web.HTTPForbidden(text="Use the whole address that rdsim printed, with its token.")
        if (request.content_length or 0) > MOST_BYTES:
            raise web.HTTPRequestEntityTooLarge(MOST_BYTES, request.content_length or 0)
        return await handler(request)

    async def _add_headers(self, _request: web.Request, response: web.StreamResponse) -> None:
        """The page may be framed, by a notebook. Whoever frames it has the token already."""
        response.headers["Content-Security-Policy"] = (
            f"default-src 'none'; script-src 'self' 'nonce-{self._nonce}'; style-src 'self'; img-src 'self' data:; "
            "connect-src 'self'; base-uri 'none'; form-action 'none'"
        )
        response.headers.update(
            {
                "Referrer-Policy": "no-referrer",
                "X-Content-Type-Options": "nosniff",
                "Cache-Control": "no-store",
            }
        )

    async def _index(self, _request: web.Request) -> web.Response:
        # An import map gives each module's request the token too.
        modules = {
            name[:-3]: f"./static/{name}?token={self._token}" for name in self._files if name.endswith(".js")
        }
        page = Template((_STATIC / "index.html").read_text(encoding="utf-8")).substitute(
            token=self._token, nonce=self._nonce, imports=msgspec.json.encode({"imports": modules}).decode()
        )
        return web.Response(text=page, content_type="text/html")

    async def _static(self, request: web.Request) -> web.Response:
        if (path := self._files.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix])

    async def _saved(self, request: web.Request) -> web.FileResponse:
        if (path := self._saved_file(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers={"Content-Disposition": f'attachment; filename="{path.name}"'})

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._pages) >= _MOST_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{_MOST_PAGES} pages are open already.")
        page = _Page(web.WebSocketResponse(max_msg_size=MOST_BYTES, heartbeat=_HEARTBEAT, compress=False))
        await page.connection.prepare(request)
        self._pages.add(page)
        sending = asyncio.create_task(page.follow(self._board))
        try:
            await self._receive(page)
        finally:
            sending.cancel()
            self._pages.discard(page)
        return page.connection

    async def _receive(self, page: _Page) -> None:
        async for received in page.connection:
            if received.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                return
            try:
                command = messages.decode(received.data)
            except (msgspec.DecodeError, RecursionError) as error:
                await page.connection.send_json(
                    {"topic": "refusal", "text": f"Not understood: {error!s:.200}"}
                )
                continue
            if isinstance(command, messages.Seen):
                page.credit = min(page.credit + 1, _FRAMES_AHEAD)
                page.news.set()
                continue
            while not (self._submit(command) or self._stop.is_set()):
                await asyncio.sleep(_RETRY)
