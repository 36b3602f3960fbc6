"""Subscriptions that filter with `where.` and `on=enter`."""

from urllib.parse import urlencode

import pytest

from tests.service.samples import EDGES, TWO_HOPS, edge, fan, problem
from tests.support.forked import serving
from tests.support.server import Json


def ends(changes: list[Json]) -> list[tuple[int, str, str]]:
    return [(change["diff"], change["row"]["a"], change["row"]["b"]) for change in changes]


def test_where_filters_the_snapshot_the_changes_and_polls(server):
    server.register("q", "MATCH (a)-[t]->(b) RETURN a, b, t.n")
    seq = server.send(edge("x y", 1, props={"n": 5}), edge("x y", 2, props={"n": 6}))
    where = {"where.a": "x y", "where.t.n": "5"}
    with server.subscribe("q", urlencode(where)) as subscriber:
        assert subscriber.snapshot() == [{"a": "x y", "b": "1", "t.n": 5}]
        server.send(edge("x y", 3, props={"n": 5.0}), edge("x y", 1, op="delete"))
        last = server.send(edge("other", 4, props={"n": 5}))
        changes = subscriber.changes(through=last)
    assert ends(changes) == [(1, "x y", "3"), (-1, "x y", "1")]
    polled = server.call("GET", "/v1/queries/q/changes", after=seq, **where)
    assert (polled["changes"], polled["through"]) == (changes, last)
    with server.subscribe("q", "where.b=2&where.b=3") as subscriber:
        assert subscriber.snapshot() == []


def test_a_filter_that_cannot_be_honoured_is_explained(server):
    server.register("q", EDGES)
    with server.subscribe("q", "where.c=1") as subscriber:
        assert "no column 'c'; it has a, b" in subscriber.frame()["message"]
    with server.subscribe("q", "on=enter&cursor=any") as subscriber:
        assert "takes the `next` of a frame" in subscriber.frame()["message"]
    with server.subscribe("q", f"on=enter&after={10**9}") as subscriber:
        assert subscriber.frame()["code"] == "cursor_in_future"
    response = server.http.get("/v1/queries/q/changes?after=now&on=enter")
    assert "WebSocket" in problem(response, 422, "invalid_request")["detail"]


@pytest.mark.parametrize("start", ["", "&after=now"])
def test_a_value_that_goes_on_rising_alerts_once(server, start):
    server.register("q", "MATCH (a) WHERE a.n >= 3 RETURN a, a.n AS n", key=["a"])
    seq = server.send({"node": "old", "props": {"n": 3}})
    with server.subscribe("q", f"on=enter{start}") as subscriber:
        if not start:
            assert subscriber.snapshot() == [{"a": "old", "n": 3}]
        subscriber.changes(through=seq)
        for n in (4, 5, 0, 6):
            seq = server.send(*({"node": node, "props": {"n": n}} for node in ("old", "new")))
        changes = subscriber.changes(through=seq)
    assert [(c["diff"], c["row"]["a"], c["row"]["n"]) for c in changes] == [
        (1, "new", 4),
        (1, "old", 6),
        (1, "new", 6),
    ]


def test_a_step_that_spans_frames_enters_whole_or_not_at_all(server):
    server.send(*fan(2500, padding=1000))
    server.register("q", TWO_HOPS, key=["b"])
    seq = server.send(edge("first", "hub"))
    swap = {"op": "batch", "events": [edge("first", "hub", op="delete"), edge("second", "hub")]}
    last = server.send(swap)
    with server.subscribe("q", f"on=enter&after={seq - 1}") as subscriber:
        assert ends(subscriber.changes(through=last)) == [(1, "first", "hub")] * 2500


def test_a_resume_from_any_step_gives_the_same_alerts_after_a_restart(tmp_path):
    events = [edge(1, "x"), edge(2, "x"), edge(1, "y"), edge(1, "x", op="delete"), edge(3, "x")]
    events += [edge(1, "y", op="delete"), edge(2, "y"), {"op": "delete", "node": "x"}, edge(4, "x")]
    with serving(tmp_path) as server:
        server.register("q", EDGES, key=["b"])
        last = server.send(*events)
        server.restart()
        for after in range(last + 1):
            with server.subscribe("q", f"on=enter&after={after}") as subscriber:
                seqs = [change["seq"] for change in subscriber.changes(through=last)]
            assert seqs == [seq for seq in (1, 3, 7, 9) if seq > after]


def test_an_open_subscription_follows_a_patch_of_the_key(server):
    server.register("q", EDGES, key=["b"])
    with server.subscribe("q", "on=enter") as subscriber:
        assert subscriber.snapshot() == []
        seq = server.send(edge(1, "x"), edge(2, "x"))
        assert ends(subscriber.changes(through=seq)) == [(1, "1", "x")]
        server.call("PATCH", "/v1/queries/q", {"key": ["a"]})
        seq = server.send(edge(2, "y"), edge(3, "x"))
        assert ends(subscriber.changes(through=seq)) == [(1, "3", "x")]
