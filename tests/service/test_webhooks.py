"""A real server posts to a real receiver, which checks signatures with the standard's library."""

import time
from itertools import groupby

from tests.service.samples import EDGES, TWO_HOPS, edge, fan, problem
from tests.support.forked import serving
from tests.support.metrics import scrape
from tests.support.receiver import SECRET
from tests.support.server import eventually

CONFIG = """
version = 1

[sinks.all]
url = "${URL}/"
secret = ["whsec_YW4gb2xkZXIga2V5IHRoYXQgaXMgc3RpbGwgaW4gdXNl", "${SECRET}"]

[sinks.alerts]
url = "${URL}/alerts?key=hidden"
secret = "${SECRET}"
on = "enter"
since = 1970-01-01T00:00:01Z

[queries.paid]
query = "MATCH (a)-[:PAID]->(b)"
key = ["b"]
sinks = ["alerts"]
"""


def sending_to(url, tmp_path, *flags, env=()):
    (config := tmp_path / "fyke.toml").write_text(CONFIG)
    env = {"URL": url, "SECRET": SECRET, **dict(env)}
    return serving(tmp_path / "data", "--config", str(config), *flags, env=env)


def sink(server, name="all"):
    return next(each for each in server.status()["sinks"] if each["name"] == name)


def outline(records):
    return [
        ("gap", each["from"], each["through"])
        if each["type"] == "gap"
        else (each["type"], each["seq"], each.get("diff", each.get("reason")))
        for each in records
    ]


def test_a_sink_gets_first_rows_changes_and_each_kind_of_end(receiver, tmp_path):
    with sending_to(receiver.url, tmp_path, "--max-step-rows", "2") as server:
        server.send(edge("a", 'b"\n{'))
        query_id = server.register("q", EDGES, sinks=["all"])["query_id"]
        server.register("unheard", EDGES)
        server.send(edge(1, 2, ts=7), edge(1, 2, op="delete"))
        server.call("PUT", "/v1/queries/q", {"query": TWO_HOPS, "sinks": ["all"]}, replace=True)
        server.send(*fan(3), edge("top", "hub"))
        server.register("q", TWO_HOPS, sinks=["all"])
        server.call("DELETE", "/v1/queries/q")
        server.drain()

        refused = server.http.put("/v1/queries/r", json={"query": EDGES, "sinks": [receiver.url]})
        assert "has all, alerts" in problem(refused, 422, "invalid_query")["detail"]
        with server.subscribe_to({"query": EDGES, "sinks": ["all"]}) as subscriber:
            assert subscriber.frame()["code"] == "invalid_query"
    first, second, *_ = records = receiver.records()
    names = {"query": "q", "query_id": query_id, "diff": 1}
    assert first == names | {"type": "snapshot", "seq": 1, "row": {"a": "a", "b": 'b"\n{'}}
    assert second == names | {"type": "change", "seq": 2, "clock": 7, "row": {"a": "1", "b": "2"}}
    assert outline(records[2:]) == [
        ("change", 3, -1),
        ("ended", 3, "replaced"),
        ("ended", 6, "suspended"),
        ("gap", 7, 7),
        *[("snapshot", 7, 1)] * 3,
        ("ended", 7, "dropped"),
    ]


def test_alerts_enter_once_across_a_restart_and_skip_what_is_before_since(receiver, tmp_path):
    def pay(src, dst, **fields):
        return server.send(edge(src, dst, type="PAID", **fields))

    with sending_to(receiver.url, tmp_path, "--snapshot-mib", "0.001") as server:
        query_id = server.call("GET", "/v1/queries/paid")["query_id"]
        expected = [pay("a", "timeless")]
        flags, server.flags = server.flags, ()
        server.restart()  # With no configuration file, its records wait.
        pay("a", "old", ts=999)
        expected.append(pay("a", "new", ts=1000))
        pay("b", "old")
        server.restart(*flags)
        pay("b", "new")
        pay("a", "timeless", op="delete")
        expected.append(pay("b", "timeless"))
        server.drain()
    records = receiver.records("/alerts?key=hidden")
    assert outline(records) == [("change", seq, 1) for seq in expected]
    assert {record["query_id"] for record in records} == {query_id}


def test_only_a_2xx_acknowledges_and_ids_hold_across_retries_and_restarts(receiver, tmp_path):
    receiver.next_statuses += [200, 302, 500]
    receiver.status = 404
    with sending_to(receiver.url, tmp_path) as server:
        server.register("q", EDGES, sinks=["all"])
        server.send(*fan(3))
        eventually(lambda: "404" in (sink(server)["message"] or ""))
        assert (sink(server)["state"], sink(server)["waiting_records"]) == ("retrying", 2)
        server.kill()
        receiver.status = 204
        server.start()
        server.drain()
        assert sink(server)["state"] == "running"
        assert "redirects are not followed" in server.output
    assert {attempt.path for attempt in receiver.attempts} == {"/"}
    sent = [(attempt.record["seq"], attempt.id) for attempt in receiver.attempts]
    assert [seq for (seq, _), _ in groupby(sent)] == [1, 2, 3]
    assert len(sent) > 5


def test_a_sink_that_is_too_far_behind_fails_loudly_and_starts_afresh(receiver, tmp_path):
    receiver.status = 503
    with sending_to(receiver.url, tmp_path, "--sink-backlog-mib", "1") as server:
        server.register("q", "MATCH (a)-[e]->(b) RETURN e.text AS text", sinks=["all"])
        for op in ["insert", "delete"] * 3 + ["insert"]:
            server.send(edge(1, 2, op=op, props={"text": "." * 400_000}))
        assert sink(server)["state"] == "failed"
        assert "nothing after seq 3" in sink(server)["message"]
        assert "ERROR the sink 'all' has failed" in server.output
        assert len(server.rows("q")) == 1

        receiver.status = 204
        server.drain()
        assert sink(server)["state"] == "failed"
        server.restart()
        server.drain()
        assert sink(server)["state"] == "running"
    assert outline(receiver.records()[2:]) == [
        ("change", 3, 1),
        ("ended", 3, "sink_failed"),
        ("gap", 4, 7),
        ("snapshot", 7, 1),
    ]


def test_a_sink_that_is_down_shows_no_secret_and_does_not_hold_up_the_stop(tmp_path, dead_url):
    with sending_to(dead_url.replace("//", "//user:hidden@"), tmp_path) as server:
        server.send(edge(1, 2, type="PAID"))
        eventually(lambda: sink(server, "alerts")["state"] == "retrying")
        shown, began = server.http.get("/v1/status").text, time.monotonic()
        assert server.stop() == 0
        assert time.monotonic() - began < 10
        assert "cannot connect" in server.output
        for secret in ("hidden", SECRET):
            assert secret not in shown + server.output


def problems(server, path="/v1"):
    """Those of refused records, by their code."""
    found = server.call("GET", f"{path}/status")["problems"]
    return {each["code"]: each for each in found if each["code"] != "sink_failing"}


def test_a_refused_alert_is_parked_across_a_crash_until_it_is_retried(receiver, tmp_path):
    def alerted():
        return [record["row"]["b"] for record in receiver.records("/alerts?key=hidden")]

    def attempts():
        return [each for each in receiver.attempts if each.record["row"]["b"] == "bad"]

    receiver.refusal = lambda record: 422 if record["row"]["b"] == "bad" else None
    tokens = {"FYKE_TOKEN": "w" * 32, "FYKE_READ_TOKEN": "r" * 32}
    with sending_to(receiver.url, tmp_path, env=tokens) as server:
        server.http.headers["Authorization"] = f"Bearer {tokens['FYKE_TOKEN']}"
        server.send(*(edge("a", name, type="PAID") for name in ("one", "bad", "two")))
        server.drain()
        server.restart()
        server.send(edge("a", "three", type="PAID"))
        server.drain()
        assert (alerted(), len(attempts())) == (["one", "two", "three"], 3)
        assert sink(server, "alerts").items() >= {"state": "running", "parked_records": 1}.items()
        parked = problems(server)["parked_records"]
        assert (parked["count"], parked["last_seq"]) == (1, 2)
        assert server.call("GET", "/v1/queries/paid")["problems"] == [parked]
        for part in (attempts()[0].id, "422", '"b":"bad"', "POST /v1/sinks/alerts/retry"):
            assert part in parked["message"]
        metrics = scrape(server)
        assert metrics["fyke_problems", "parked_records", "paid"] == 1
        assert metrics["fyke_sink_parked_records", "alerts"] == 1

        reader = {"Authorization": f"Bearer {tokens['FYKE_READ_TOKEN']}"}
        problem(server.http.post("/v1/sinks/alerts/retry", headers=reader), 403, "read_only")
        problem(server.http.post("/v1/sinks/other/retry"), 404, "unknown_sink")
        problem(server.http.post("/v1/graphs/other/sinks/alerts/retry"), 404, "unknown_graph")

        receiver.refusal = lambda record: 409
        answer = server.http.post("/v1/sinks/alerts/retry")
        assert (answer.status_code, answer.json()) == (202, {"records": 1})
        eventually(lambda: "status 409" in problems(server)["parked_records"]["message"])

        receiver.refusal = lambda record: 503
        server.call("POST", "/v1/sinks/alerts/retry")
        server.kill()
        receiver.refusal = lambda record: None
        server.start()
        eventually(lambda: not problems(server))
    assert alerted() == ["one", "two", "three", "bad"]
    assert len({attempt.id for attempt in attempts()}) == 1


def test_a_refused_change_holds_back_its_query_alone_across_a_crash(receiver, tmp_path):
    def seqs(query):
        return [record["seq"] for record in receiver.records() if record["query"] == query]

    path = "/v1/graphs/acme"
    receiver.refusal = lambda record: 400 if (record["query"], record["seq"]) == ("q", 2) else None
    with sending_to(receiver.url, tmp_path) as server:
        for name in ("q", "other"):
            server.call("PUT", f"{path}/queries/{name}", {"query": EDGES, "sinks": ["all"]})
        server.call("POST", f"{path}/events", fan(3))
        eventually(lambda: seqs("other") == [1, 2, 3])
        server.restart()
        server.call("POST", f"{path}/events", edge(1, 2))
        eventually(lambda: seqs("other") == [1, 2, 3, 4])
        eventually(lambda: problems(server, path)["query_held_back"]["count"] == 3)
        assert (seqs("q"), problems(server)) == ([1], {})
        listed = server.call("GET", f"{path}/queries")["queries"]
        codes = {query["name"]: [each["code"] for each in query["problems"]] for query in listed}
        assert codes == {"q": ["query_held_back"], "other": []}

        receiver.refusal = lambda record: None
        assert server.call("POST", f"{path}/sinks/all/retry") == {"records": 0}
        eventually(lambda: not problems(server, path))
        eventually(lambda: "of the query 'q' at the sink 'all' has cleared" in server.output)
    assert seqs("q") == [1, 2, 3, 4]
