"""Each test kills a real server with SIGKILL, and starts it again on the same folder."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import httpx

from tests.service.samples import EDGES, TWO_HOPS, bag, edge, fan, net, problem
from tests.support.server import eventually, serving


def test_a_restart_has_the_same_graph_queries_and_changes(tmp_path):
    def observe():
        status, queries = server.status(), server.call("GET", "/v1/queries")["queries"]
        for measured in (status, *queries):
            measured.pop("memory_bytes"), measured.pop("seconds", None)
        with server.subscribe("kept", f"after=1&query_id={query_id}") as subscriber:
            changes = net(subscriber.changes(through=status["seq"]))
        return status, queries, changes, bag(server.rows("kept")), bag(server.rows("replaced"))

    def send_with_key():
        return server.http.post("/v1/events", json=edge(8, 9), headers={"Idempotency-Key": "k"})

    with serving(tmp_path) as server:
        server.send(edge(1, 2, ts=1000, props={"n": 1.0}))
        definition = {"query": "MATCH (a)-[t]->(b) WHERE t.n >= $n", "params": {"n": 1.0}}
        query_id = server.register("kept", **definition)["query_id"]
        server.register("dropped", EDGES)
        server.register("replaced", EDGES)
        server.send(edge(2, 3, props={"n": 2}), edge(3, 4, ts=2000), edge(1, 2, op="delete"))
        server.call("DELETE", "/v1/queries/dropped")
        server.call("PUT", "/v1/queries/replaced", {"query": TWO_HOPS}, replace=True)
        receipt = send_with_key().json()
        before = observe()
        server.restart()
        assert observe() == before
        assert len(before[2]) == 2
        assert send_with_key().json() == receipt
        assert server.register("kept", **definition)["query_id"] == query_id
        assert server.send(edge(4, 5)) == receipt["seq"] + 1


def test_a_kill_under_load_loses_and_repeats_nothing(tmp_path):
    def send(number):
        events = [edge(number, "a"), edge(number, "b")]
        headers = {"Idempotency-Key": str(number)}
        return server.http.post("/v1/events", json=events, headers=headers).json()["seq"]

    def send_until_killed():
        """Return the request that was under way."""
        for number in numbers:
            try:
                acknowledged[number] = send(number)
            except httpx.TransportError:
                return number
        return None

    numbers, acknowledged = itertools.count(), {}
    with serving(tmp_path) as server, ThreadPoolExecutor(4) as pool:
        server.register("q", EDGES)
        senders = [pool.submit(send_until_killed) for _ in range(4)]
        eventually(lambda: len(acknowledged) > 200)
        server.kill()
        in_doubt = [sender.result() for sender in senders]
        server.start()
        acknowledged |= {number: send(number) for number in in_doubt}
        assert server.status()["seq"] == 2 * len(acknowledged)
        with server.subscribe("q", "after=0") as subscriber:
            changes = subscriber.changes(through=2 * len(acknowledged))
    seqs = {int(c["row"]["a"]): c["seq"] for c in changes if c["row"]["b"] == "b"}
    assert seqs == acknowledged


def test_a_suspension_outlasts_a_restart_with_a_higher_limit(tmp_path):
    with serving(tmp_path, "--max-step-rows", "3") as server:
        seq = server.send(*fan(4))
        server.register("q", TWO_HOPS)
        server.send(edge(0, "leaf"), edge("top", "hub"))
        before = server.call("GET", "/v1/queries/q")
        server.kill()
        server.flags = ()
        server.start()
        assert before["status"] == "suspended"
        assert server.call("GET", "/v1/queries/q") == before
        with server.subscribe("q", f"after={seq}") as subscriber:
            changes, error = subscriber.until_error()
        assert ([change["seq"] for change in changes], error["code"]) == ([5], "query_suspended")


def test_a_place_inside_a_step_is_void_after_a_restart(tmp_path):
    with serving(tmp_path) as server:
        seq = server.send(*fan(2000, padding=1000))
        server.register("q", TWO_HOPS)
        server.send(edge("top", "hub"))
        inside = server.call("GET", "/v1/queries/q/changes", after=seq)["next"]
        server.restart()
        response = server.http.get("/v1/queries/q/changes", params={"cursor": inside})
        assert f"?after={seq}" in problem(response, 410, "cursor_expired")["detail"]
