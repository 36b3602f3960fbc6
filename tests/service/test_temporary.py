"""Queries that last as long as their socket."""

import sqlite3
from contextlib import closing

import pytest
from websockets.exceptions import ConnectionClosed

from tests.service.samples import EDGES, TWO_HOPS, edge, fan
from tests.support.server import Server, eventually


def count_commands(server: Server) -> int:
    with closing(sqlite3.connect(server.data / "log.sqlite")) as log:
        return log.execute("SELECT count(query) FROM entries").fetchone()[0]


def test_a_definition_is_maintained_until_its_socket_closes(server):
    server.send(edge("x", "y"), edge("other", "y"))
    logged = count_commands(server)
    definition = {"query": EDGES, "key": ["b"], "params": {"padding": "." * 100_000}}
    with server.subscribe_to(definition, "where.a=x&on=enter") as subscriber:
        assert subscriber.snapshot() == [{"a": "x", "b": "y"}]
        seq = server.send(edge("x", "z"), edge("other", "w"), edge("x", "y", op="delete"))
        assert [c["row"] for c in subscriber.changes(through=seq)] == [{"a": "x", "b": "z"}]
        assert server.call("GET", "/v1/queries") == {"queries": []}
        assert (server.status()["queries"], server.status()["temporary_queries"]) == (0, 1)
    eventually(lambda: server.status()["temporary_queries"] == 0)
    assert count_commands(server) == logged


def test_sockets_that_close_at_once_leave_nothing(server):
    server.send(*fan(2000))
    for _ in range(20):
        with server.subscribe_to({"query": TWO_HOPS}):
            pass
    with server.subscribe_to({"query": EDGES}, "after=now") as subscriber:
        assert subscriber.frame()["type"] == "changes"
        eventually(lambda: server.status()["temporary_queries"] == 1)
    eventually(lambda: server.status()["temporary_queries"] == 0)


@pytest.mark.parametrize(
    ("first", "arguments", "code", "named"),
    [
        (EDGES, "", "invalid_query", "the first frame must be a JSON object"),
        ({"query": "MATCH (a) RETURN b"}, "", "invalid_query", "line 1, column 18"),
        ({"query": EDGES}, "after=0", "invalid_request", "nothing to resume"),
        ({"query": EDGES}, "where.c=1", "invalid_request", "no column 'c'"),
    ],
)
def test_a_refusal_is_an_error_frame(server, first, arguments, code, named):
    with server.subscribe_to(first, arguments) as subscriber:
        frame = subscriber.frame()
        assert (frame["code"], named in frame["message"]) == (code, True)
        with pytest.raises(ConnectionClosed):
            subscriber.frame()
    eventually(lambda: server.status()["temporary_queries"] == 0)


def test_a_suspension_ends_the_socket_and_is_not_logged(tight_server):
    tight_server.send(*fan(101))
    logged = count_commands(tight_server)
    with tight_server.subscribe_to({"query": TWO_HOPS}) as subscriber:
        subscriber.snapshot()
        tight_server.send(edge("top", "hub"))
        changes, error = subscriber.until_error()
    assert (changes, error["code"]) == ([], "query_suspended")
    eventually(lambda: tight_server.status()["temporary_queries"] == 0)
    assert count_commands(tight_server) == logged
