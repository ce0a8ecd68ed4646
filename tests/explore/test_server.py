"""Who is served and who is turned away, on a server that the test starts."""

import asyncio
import http.client
import json
import struct
from urllib.parse import urlsplit

import aiohttp
import pytest

import rdsim
from rdsim._explore.server import MOST_BYTES


@pytest.fixture(scope="module")
def explorer():
    with rdsim.explore(browser=False) as running:
        yield running


def request(explorer, path="/", query=None, method="GET", **headers):
    address = urlsplit(explorer.url)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=20)
    try:
        connection.request(method, f"{path}?{address.query if query is None else query}", headers=headers)
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def over_socket(explorer, talk, **options):
    async def session():
        async with (
            aiohttp.ClientSession() as client,
            client.ws_connect(explorer.url.replace("/?", "/live?"), **options) as socket,
        ):
            return await asyncio.wait_for(talk(socket), 90)

    return asyncio.run(session())


@pytest.mark.parametrize("path", ["/", "/live", "/static/main.js", "/saved/a.png", "/nothing"])
def test_every_request_needs_the_token_a_local_host_and_its_own_origin(explorer, path):
    refused = [request(explorer, path, query) for query in ("", "token=", "token=wrong", "token=%C3%A9")]
    refused += [
        request(explorer, path, Host=host)
        for host in ("rebound.example", "localhost.example", "a@localhost", "[")
    ]
    refused += [
        request(explorer, path, Origin=origin)
        for origin in ("https://other.example", "null", "http://127.0.0.1:1")
    ]
    assert {response.status for response in refused} == {403}


def test_the_page_comes_whole_and_through_a_tunnel(explorer):
    page = request(explorer, Host="localhost:9000", Origin="http://localhost:9000")
    assert page.status == 200 and "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert b"//" not in page.body and explorer.url.startswith("http://127.0.0.1:")
    assert all(request(explorer, f"/static/gallery/{name}.webp").status == 200 for name in rdsim.models())
    assert {
        request(explorer, path).status for path in ("/static/../api.py", "/static/%2e%2e/api.py", "/saved/..")
    } == {404}
    assert explorer.url in explorer._repr_html_()


def test_oversized_and_malformed_messages(explorer):
    assert request(explorer, method="POST", **{"Content-Length": str(MOST_BYTES + 1)}).status == 413

    async def talk(socket):
        bad = [
            "{",
            '{"do": "run"}',
            '{"do": "save", "what": "case", "path": "a"}',
            '{"do": "speed", "value": 1e999}',
        ]
        for text in bad:
            await socket.send_str(text)
            while (await socket.receive_json())["topic"] != "refusal":
                pass
        await socket.send_str(" " * (MOST_BYTES + 1))
        return [message async for message in socket], socket.closed

    assert over_socket(explorer, talk)[1] and request(explorer).status == 200


def test_a_taken_port_and_a_bad_case_are_refused(explorer):
    with pytest.raises(rdsim.InputError, match="port: cannot listen"):
        rdsim.explore(port=urlsplit(explorer.url).port, browser=False)
    with pytest.raises(rdsim.InputError, match="not finite"):
        rdsim.explore({"equations": {"u": "u"}, "initial": {"u": "log(-1)"}}, browser=False)


def test_a_page_that_stops_drawing_is_sent_nothing_and_holds_nothing_up():
    async def next_time(socket):
        while not isinstance(data := (await socket.receive()).data, bytes):
            pass
        return json.loads(data[4 : 4 + struct.unpack_from("<I", data)[0]])["t"]

    async def talk(socket):
        stalled_at = [await next_time(socket) for _ in range(2)][-1]
        while running._session._simulation.t < stalled_at + 1:
            await asyncio.sleep(0.05)
        await socket.send_json({"do": "seen"})
        return await next_time(socket) - stalled_at

    with rdsim.explore(
        {"equations": {"u": "-u"}, "initial": {"u": 1}, "time": {"end": 15}}, browser=False
    ) as running:
        assert over_socket(running, talk) > 0.9
