import time

from tests.service.samples import EDGES, TWO_HOPS, edge, fan, problem


def test_a_runaway_query_is_suspended_while_the_others_go_on(tight_server):
    server = tight_server
    server.send(*fan(101))
    first = server.register("runaway", TWO_HOPS)
    server.register("calm", EDGES)
    with server.subscribe("runaway") as subscriber:
        subscriber.snapshot()
        seq = server.send(edge("0", "leaf"), edge("top", "hub"), edge("1", "leaf"))
        changes, error = subscriber.until_error()
    assert [change["seq"] for change in changes] == [seq - 2]
    assert error["code"] == "query_suspended"

    suspended = server.call("GET", "/v1/queries/runaway")
    assert suspended["status"] == "suspended"
    assert suspended["reason"] in error["message"]
    problem(server.http.get("/v1/queries/runaway/results"), 409, "query_suspended")
    assert len(server.rows("calm")) == 104

    revived = server.register("runaway", TWO_HOPS)
    assert revived["status"] == "running"
    assert revived["query_id"] != first["query_id"]
    assert len(server.rows("runaway")) == 103


def test_a_cursor_that_the_history_has_left_behind_expires(tight_server):
    server = tight_server
    server.register("q", EDGES)
    start = server.status()["seq"]
    for source in range(5):
        seq = server.send(*(edge(source, f"{n:01000}") for n in range(500)))
    problem(server.http.get(f"/v1/queries/q/changes?after={start}"), 410, "cursor_expired")
    assert len(server.call("GET", "/v1/queries/q/changes", after=seq - 500)["changes"]) == 500


def test_a_snapshot_that_is_read_too_slowly_ends_with_an_error(tight_server):
    server = tight_server
    server.send(*fan(500, padding=1000))
    server.send(*(edge(number, "hub") for number in range(200)))
    server.register("q", TWO_HOPS)
    with server.subscribe("q", max_queue=1) as subscriber:
        assert subscriber.frame()["type"] == "snapshot"
        time.sleep(3.5)  # Past the server's limit. No socket buffers a snapshot of 100 MB.
        _, error = subscriber.until_error()
    assert error["code"] == "time_limit"
