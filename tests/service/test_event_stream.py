"""Subscriptions over plain HTTP."""

import httpx
import pytest
from websockets.exceptions import InvalidStatus

from tests.service.samples import EDGES, TWO_HOPS, bag, edge, fan, net, problem
from tests.support.forked import serving
from tests.support.server import eventually
from tests.support.streams import listening


@pytest.mark.parametrize("arguments", ["", "where.b=x", "on=enter"])
def test_a_stream_gets_what_a_websocket_gets(server, arguments):
    awkward = "two\r\n\r\ndata: lines\u2028é"
    server.send(edge(awkward, "x"), edge("a", "y"))
    server.register("q", EDGES, key=["b"])
    with listening(server, "q", arguments) as stream, server.subscribe("q", arguments) as socket:
        rows = stream.snapshot()
        assert {"a": awkward, "b": "x"} in rows
        assert bag(rows) == bag(socket.snapshot())
        seq = server.send(edge("b", "x"), edge("b", "z"), edge("a", "y", op="delete"))
        changes = stream.changes(through=seq)
        assert len(changes) == (1 if arguments else 3)
        assert changes == socket.changes(through=seq)
        server.call("DELETE", "/v1/queries/q")
        assert stream.until_error() == socket.until_error()
        with pytest.raises(EOFError):
            stream.frame()
    again = server.http.get("/v1/queries/q/subscribe", headers={"Last-Event-ID": stream.last_id})
    assert again.status_code == 204


@pytest.mark.parametrize("arguments", ["after=now", "on=enter"])
def test_reconnecting_after_every_event_leaves_no_gap_and_no_repeat(server, arguments):
    server.send(*fan(750, padding=3000))
    server.register("q", TWO_HOPS, key=["a"])
    with listening(server, "q", arguments) as stream:
        stream.frame()
    before = server.status()["seq"]
    seq = server.send(edge("top", "hub"), edge("top", "hub", op="delete"), edge("top", "hub"))
    frames = []
    while not frames or frames[-1]["through"] < seq:
        with listening(server, "q", arguments, stream.last_id) as stream:
            frames.append(stream.frame())
    assert sum("next" in frame for frame in frames) >= 6
    changes = [change for frame in frames for change in frame["changes"]]
    assert len(changes) == (1500 if arguments == "on=enter" else 2250)
    with server.subscribe("q", f"{arguments}&after={before}") as socket:
        assert net(changes) == net(socket.changes(through=seq))


def test_a_reconnection_that_cannot_be_exact_gets_an_error_frame(server):
    def answer(last_id):
        with listening(server, "q", last_id=last_id) as stream:
            return stream.frame()

    server.send(*fan(1500, padding=1000))
    server.register("q", EDGES)
    with listening(server, "q") as stream:
        assert not stream.frame()["last"]
        inside = stream.last_id
        stream.snapshot()
    assert answer(inside)["code"] == "cursor_expired"
    assert answer(stream.last_id)["type"] == "changes"
    assert "Last-Event-ID" in answer("17")["message"]
    server.call("PUT", "/v1/queries/q", {"query": TWO_HOPS}, replace=True)
    assert answer(stream.last_id)["code"] == "query_replaced"


@pytest.mark.parametrize(
    ("path", "status", "code"),
    [
        ("absent/subscribe", 404, "unknown_query"),
        ("q/subscribe?after=soon", 422, "invalid_request"),
        ("q/subscribe?where.z=1", 422, "invalid_request"),
        ("q/subscribe?after=999999999", 409, "cursor_in_future"),
    ],
)
def test_a_first_request_that_is_refused_gets_a_problem(server, path, status, code):
    server.register("q", EDGES)
    problem(server.http.get(f"/v1/queries/{path}"), status, code)


def test_streams_count_as_subscribers_and_a_stalled_one_is_dropped(tmp_path):
    with serving(tmp_path, "--max-subscribers", "1", "--send-seconds", "1") as server:
        server.send(*fan(1000, padding=1000))
        server.register("q", TWO_HOPS)
        with listening(server, "q") as stalled:
            assert stalled.snapshot() == []
            problem(server.http.get("/v1/queries/q/subscribe"), 429, "too_many_subscribers")
            with pytest.raises(InvalidStatus, match="429"), server.subscribe("q"):
                pass
            with listening(server, "q", last_id=stalled.last_id) as later, pytest.raises(EOFError):
                later.frame()
            seq = server.send(*(edge(number, "hub") for number in range(40)))
            eventually(lambda: server.status()["subscribers"] == 0)
            with pytest.raises((EOFError, httpx.TransportError)):
                stalled.changes(through=seq)
        with listening(server, "q", "after=now"):
            assert server.status()["subscribers"] == 1
        eventually(lambda: server.status()["subscribers"] == 0)
        assert server.output.count("dropped a subscriber") == 1
        assert "ERROR" not in server.output


def test_sigterm_ends_streams_and_they_resume_after_the_restart(tmp_path):
    with serving(tmp_path, "--send-seconds", "3600") as server:
        server.register("loud", TWO_HOPS)
        server.register("quiet", "MATCH (a)-[:RARE]->(b)")
        with listening(server, "loud") as stalled, listening(server, "quiet") as idle:
            assert stalled.snapshot() == idle.snapshot() == []
            seq = server.send(*fan(1000, padding=1000), *(edge(n, "hub") for n in range(40)))
            idle.changes(through=seq)
            assert server.stop() == 0
            with pytest.raises(EOFError):
                idle.until_error()
        # uvicorn logs an error if it has to cancel an answer.
        assert "ERROR" not in server.output
        assert "Traceback" not in server.output
        server.start()
        seq = server.send(edge("a", "b", type="RARE"))
        with listening(server, "quiet", last_id=idle.last_id) as resumed:
            assert [change["seq"] for change in resumed.changes(through=seq)] == [seq]
