from contextlib import ExitStack

import pytest
from websockets.exceptions import ConnectionClosed

from tests.service.samples import EDGES, TWO_HOPS, bag, edge, fan, net, problem
from tests.support.forked import serving
from tests.support.server import eventually


def test_a_subscriber_gets_a_snapshot_and_then_changes(server):
    seq = server.send(edge("x", "y"))
    query_id = server.register("q", EDGES)["query_id"]
    with server.subscribe("q") as subscriber:
        assert subscriber.frame() == {
            "type": "snapshot",
            "query_id": query_id,
            "seq": seq,
            "rows": [{"a": "x", "b": "y"}],
            "last": True,
        }
        server.send(edge("y", "z"), edge("x", "y", op="delete"))
        changes = subscriber.changes(through=seq + 2)
    assert [(change["seq"], change["diff"], change["row"]) for change in changes] == [
        (seq + 1, 1, {"a": "y", "b": "z"}),
        (seq + 2, -1, {"a": "x", "b": "y"}),
    ]


def test_through_advances_when_nothing_matches_and_repeats_when_idle(server):
    query_id = server.register("q", "MATCH (a)-[:RARE]->(b)")["query_id"]
    with server.subscribe("q") as subscriber:
        assert subscriber.snapshot() == []
        seq = server.send(edge("x", "y"))
        assert subscriber.changes(through=seq) == []
        heartbeat = subscriber.frame()
    assert heartbeat == {"type": "changes", "query_id": query_id, "changes": [], "through": seq}


def test_subscribers_who_join_at_any_time_each_get_every_change_once(server):
    server.register("q", EDGES)
    first = server.status()["seq"]
    with ExitStack() as stack:
        subscribers = []
        for number in range(12):
            arguments = f"after={first}" + ("&where.a=a" if number % 4 == 0 else "")
            subscribers.append(
                stack.enter_context(server.subscribe("q", arguments, max_queue=None))
            )
            seq = server.send(edge("a", number))
        for subscriber in subscribers:
            assert [int(c["row"]["b"]) for c in subscriber.changes(through=seq)] == [*range(12)]


def test_a_resume_starts_exactly_after_its_cursor(server):
    query_id = server.register("q", EDGES)["query_id"]
    seq = server.send(*fan(5))
    with server.subscribe("q", f"after={seq - 2}&query_id={query_id}") as subscriber:
        assert [change["row"]["b"] for change in subscriber.changes(through=seq)] == ["3", "4"]


def test_after_now_sends_only_new_changes(server):
    server.register("q", EDGES)
    seq = server.send(edge("old", "old"))
    with server.subscribe("q", "after=now") as subscriber:
        assert subscriber.changes(through=seq) == []
        (change,) = subscriber.changes(through=server.send(edge("new", "new")))
    assert change["row"]["a"] == "new"


def test_a_large_step_and_a_large_snapshot_span_frames(server):
    server.send(*fan(3000, padding=1000))
    server.register("q", TWO_HOPS)
    with server.subscribe("q") as subscriber:
        subscriber.snapshot()
        seq = server.send(edge("top", "hub"))
        frames = [subscriber.frame()]
        while frames[-1]["through"] < seq:
            frames.append(subscriber.frame())
    filled = [frame for frame in frames if frame["changes"]]
    assert len(filled) > 2
    assert [frame["through"] for frame in filled] == [seq - 1] * (len(filled) - 1) + [seq]
    rows = bag(change["row"] for frame in frames for change in frame["changes"])
    assert len(rows) == rows.total() == 3000
    with server.subscribe("q") as subscriber:
        assert bag(subscriber.snapshot()) == rows


def test_a_row_over_the_frame_limit_gets_a_frame_of_its_own(server):
    server.register("q", "MATCH (a)-[t]->() RETURN t.note AS note")
    notes = ["short", "é" * 2**20, "brief"]
    seq = server.send(*(edge("a", n, props={"note": note}) for n, note in enumerate(notes)))
    with server.subscribe("q", f"after={seq - 3}", max_size=None) as subscriber:
        frames = [subscriber.frame() for _ in notes]
    assert [[c["row"]["note"] for c in f["changes"]] for f in frames] == [[n] for n in notes]
    with server.subscribe("q", max_size=None) as subscriber:
        assert sorted(row["note"] for row in subscriber.snapshot()) == sorted(notes)


def test_polling_follows_next_through_a_large_step(server):
    server.send(*fan(3000, padding=1000))
    server.register("q", TWO_HOPS)
    seq = server.send(edge("top", "hub"))
    frames = [server.call("GET", "/v1/queries/q/changes", after=seq - 1)]
    while "next" in frames[-1]:
        frames.append(server.call("GET", "/v1/queries/q/changes", cursor=frames[-1]["next"]))
    assert (frames[0]["through"], frames[-1]["through"]) == (seq - 1, seq)
    assert list(net(c for frame in frames for c in frame["changes"]).values()) == [1] * 3000


@pytest.mark.parametrize(
    ("arguments", "status", "code"),
    [
        ("after={before}", 410, "cursor_expired"),
        ("after={future}", 409, "cursor_in_future"),
        ("after={now}&query_id=other", 410, "query_replaced"),
        ("query_id=other", 410, "query_replaced"),
        ("after=yesterday", 422, "invalid_request"),
        ("after=-1", 422, "invalid_request"),
        ("cursor=nonsense", 422, "invalid_request"),
        ("after={now}&where.absent=x", 422, "invalid_request"),
        ("after={now}&where=x", 422, "invalid_request"),
        ("after={now}&on=leave", 422, "invalid_request"),
    ],
)
def test_a_start_that_cannot_be_honoured_is_an_error(server, arguments, status, code):
    seq = server.send(edge("x", "y"))
    server.register("q", EDGES)
    arguments = arguments.format(before=seq - 1, now=seq, future=seq + 1)
    problem(server.http.get(f"/v1/queries/q/changes?{arguments}"), status, code)
    with server.subscribe("q", arguments) as subscriber:
        frame = subscriber.frame()
        assert (frame["type"], frame["code"]) == ("error", code)
        with pytest.raises(ConnectionClosed):
            subscriber.frame()


def test_subscribing_to_an_unknown_query_gets_an_error_frame(server):
    with server.subscribe("absent") as subscriber:
        assert subscriber.frame()["code"] == "unknown_query"


@pytest.mark.parametrize(
    ("method", "body", "code"),
    [("DELETE", None, "query_dropped"), ("PUT", {"query": TWO_HOPS}, "query_replaced")],
)
def test_a_query_that_ends_delivers_its_last_changes_and_says_why(server, method, body, code):
    server.register("q", EDGES)
    with server.subscribe("q") as subscriber:
        subscriber.snapshot()
        server.send(*fan(3))
        server.call(method, "/v1/queries/q", body, replace=True)
        server.send(edge("top", "hub"))
        changes, error = subscriber.until_error()
    assert (len(changes), error["code"]) == (3, code)


def test_the_socket_is_not_compressed_and_takes_the_subprotocol(server):
    server.register("q", EDGES)
    with server.subscribe("q", compression="deflate", subprotocols=["fyke.v1"]) as subscriber:
        assert "Sec-WebSocket-Extensions" not in subscriber.connection.response.headers
        assert subscriber.connection.subprotocol == "fyke.v1"


def test_a_stalled_subscriber_delays_nobody_and_is_dropped(tmp_path):
    with serving(tmp_path, "--send-seconds", "2") as server:
        server.register("q", TWO_HOPS)
        server.send(*fan(1000, padding=1000))
        with (
            server.subscribe("q", max_queue=1) as stalled,
            server.subscribe("q", max_queue=None) as prompt,
        ):
            assert stalled.snapshot() == prompt.snapshot() == []
            seq = server.send(*(edge(number, "hub") for number in range(40)))
            assert len(prompt.changes(through=seq)) == 40_000
            eventually(lambda: "dropped a subscriber" in server.output)
            with pytest.raises(ConnectionClosed):
                stalled.changes(through=seq)
