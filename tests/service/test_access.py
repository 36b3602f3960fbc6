"""Tokens, against every route that the server describes."""

import base64
import re
from pathlib import Path

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.service.samples import EDGES, problem
from tests.support.forked import refusal, serving

WRITER, READER = "the-writing-token", "the-reading-token"
WRITES = {
    ("put", "/v1/graphs/g"),
    ("post", "/v1/events"),
    ("post", "/v1/sinks/q/retry"),
    *((method, "/v1/queries/q") for method in ("put", "patch", "delete")),
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    env = {"FYKE_TOKEN": WRITER, "FYKE_READ_TOKEN": READER}
    with serving(tmp_path_factory.mktemp("guarded"), env=env) as server:
        server.http.put("/v1/queries/q", json={"query": EDGES}, headers=bearer(WRITER))
        yield server
        assert not re.search("the-(writing|reading)-token", server.output)


def test_every_route_but_the_health_checks_wants_a_token_and_only_one_may_write(guarded):
    paths = guarded.http.get("/openapi.json", headers=bearer(READER)).json()["paths"]
    routes = {
        (method, path.format(name="q", graph="g")) for path in paths for method in paths[path]
    }
    assert routes > WRITES
    for method, path in routes | {("get", "/docs"), ("get", "/openapi.json")}:
        strangers = [
            guarded.http.request(method, path, json={}, **how)
            for how in ({}, {"headers": bearer("wrong")}, {"params": {"token": WRITER}})
        ]
        if path in ("/healthz", "/readyz"):
            assert strangers[0].is_success
            continue
        for response in strangers:
            assert WRITER not in str(problem(response, 401, "unauthorized"))
        # The body of an event stream has no end.
        with guarded.http.stream(method, path, json={}, headers=bearer(READER)) as reader:
            if (method, path) in WRITES:
                reader.read()
                problem(reader, 403, "read_only")
            else:
                assert reader.status_code in (200, 404, 422), (method, path)


@pytest.mark.parametrize("path", ["queries/q/subscribe", "subscribe"])
def test_a_browser_with_the_reading_token_opens_a_socket_and_a_stranger_does_not(guarded, path):
    def opened(token):
        offered = ["fyke.v1", f"bearer.{base64.urlsafe_b64encode(token).decode().rstrip('=')}"]
        return connect(f"ws://127.0.0.1:{guarded.port}/v1/{path}", subprotocols=offered, proxy=None)

    with pytest.raises(InvalidStatus, match="401"):
        opened(b"wrong")
    with opened(READER.encode()) as socket:
        socket.send('{"query": "MATCH (a)"}')
        assert socket.subprotocol == "fyke.v1"
        assert '"snapshot"' in socket.recv(60)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", ""])
def test_listening_beyond_loopback_needs_a_token_or_a_flag(host, tmp_path):
    assert "--allow-anonymous" in refusal("--host", host, "--port", 0, "--data", tmp_path)


def test_a_reading_token_alone_is_refused(tmp_path):
    line = refusal("--port", 0, "--data", tmp_path, env={"FYKE_READ_TOKEN": READER})
    assert "needs a different FYKE_TOKEN" in line
    assert READER not in line


def test_the_source_has_no_eval_and_unpickles_only_what_it_has_written():
    root = Path(__file__).parents[2]
    sources = [*root.glob("engine/**/*.py"), *root.glob("service/**/*.py")]
    forbidden = re.compile(r"\b(import|from) (pickle|marshal|shelve)\b|(?<![\w.])(eval|exec)\(")
    assert len(sources) > 100
    found = [(path, use[0]) for path in sources for use in forbidden.finditer(path.read_text())]
    # The kernel cache, and a member's pipe to its own child.
    allowed = ["cache.py", "dry_run.py"]
    assert sorted((path.name, use) for path, use in found) == [
        (name, "import pickle") for name in allowed
    ]
