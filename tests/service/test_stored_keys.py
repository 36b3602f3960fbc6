"""An `enter` sink gets each key once, whatever happens to its query or to the server."""

import time

import pytest

from tests.service.samples import EDGES, edge, fan, problem
from tests.support.forked import EAGER, RESUME_SECONDS, serving
from tests.support.machines import snapshot_files
from tests.support.receiver import SECRET
from tests.support.server import eventually

CONFIG = """
version = 1
sinks.all = { url = "${URL}/all", secret = "${SECRET}" }
sinks.alerts = { url = "${URL}/", secret = "${SECRET}", on = "enter" }
"""
REACHES = "MATCH (a)-->()-->(c) RETURN a, c"
FAN_IN = "MATCH ()-->(a) WITH a, count(*) AS n WHERE n >= 2 RETURN a, n"
LARGE = "MATCH (a)-[t]->() WHERE t.amount >= $least RETURN a"


@pytest.fixture(params=["steady", "crashing"])
def alerting(request, receiver, tmp_path):
    """A server, and a function that returns its new alerts and may then kill and start it."""

    def news():
        server.drain()
        found = receiver.records()[len(seen) :]
        seen.extend(found)
        if request.param == "crashing":
            server.restart()
        return [each["row"] if each["type"] == "change" else each for each in found]

    seen = []
    (config := tmp_path / "fyke.toml").write_text(CONFIG)
    env = {"URL": receiver.url, "SECRET": SECRET, RESUME_SECONDS: "3600"}
    with serving(tmp_path / "data", f"--config={config}", "--max-step-rows=4", env=env) as server:
        yield server, news
        assert "Traceback" not in server.output


def status(server):
    return server.call("GET", "/v1/queries/q")["status"]


def suspend(server):
    """Alert on "old", suspend the query, and let cases arise. Return its last step."""
    server.register("q", REACHES, key=["a"], sinks=["alerts", "all"])
    through = server.send(edge("old", "x"), edge("x", "y"), *fan(5))
    server.send(edge("top", "hub"), edge("meanwhile", "x"))
    assert status(server) == "suspended"
    return through


def test_a_resumed_query_sends_a_gap_and_then_the_keys_that_arose_meanwhile(alerting, receiver):
    server, news = alerting
    through = suspend(server)
    assert news() == [{"a": "old", "c": "y"}]
    server.register("q", REACHES, key=["a"], sinks=["alerts", "all"])
    gap, *rows = news()
    assert (gap["type"], gap["query"], gap["from"]) == ("gap", "q", through + 1)
    assert gap["through"] == through + 2
    assert "more than 4 " in gap["reason"]
    assert sorted(row["a"] for row in rows) == ["meanwhile", "top"]
    kinds = [record["type"] for record in receiver.records("/all")]
    assert kinds == ["change", "ended", "gap", *["snapshot"] * 7]

    server.send(edge("later", "x"), edge("x", "z"))
    assert news() == [{"a": "later", "c": "y"}]


def test_a_query_that_a_budget_suspended_resumes_by_itself_under_its_id(alerting):
    server, news = alerting
    server.env[RESUME_SECONDS] = "2"
    server.restart()
    began = time.monotonic()
    suspend(server)
    query_id = server.call("GET", "/v1/queries/q")["query_id"]
    alerts = news()
    eventually(lambda: status(server) == "running")
    assert time.monotonic() - began >= 2
    alerts += news()
    names = [alert.get("a", "a gap") for alert in alerts]
    assert (names[:2], sorted(names[2:])) == (["old", "a gap"], ["meanwhile", "top"])
    description = server.call("GET", "/v1/queries/q")
    assert (description["query_id"], description["problems"]) == (query_id, [])
    assert news() == []


def test_a_replacement_alerts_on_the_keys_that_it_adds(alerting):
    def replace(least):
        body = {"query": LARGE, "params": {"least": least}, "sinks": ["alerts"]}
        server.call("PUT", "/v1/queries/q", body, replace=True)

    server, news = alerting
    replace(30)
    server.send(*(edge(amount, "bank", props={"amount": amount}) for amount in (10, 20, 30)))
    assert news() == [{"a": "30"}]
    replace(20)
    assert news() == [{"a": "20"}]
    replace(30)
    assert news() == []
    replace(10)
    assert sorted(row["a"] for row in news()) == ["10", "20"]

    server.call("DELETE", "/v1/queries/q")
    replace(0)
    assert news() == []  # A new query starts from what it finds.


def test_a_patch_of_any_field_is_one_step_under_the_same_id(alerting):
    def patch(**fields):
        return server.call("PATCH", "/v1/queries/q", fields)

    server, news = alerting
    query_id = server.register("q", EDGES, window="1m", sinks=["alerts"])["query_id"]
    server.send(edge("early", 0, ts=1000), edge("late", 0, ts=100_000))
    assert [row["a"] for row in news()] == ["early", "late"]

    before = server.status()["seq"]
    assert patch(window="1h")["query_id"] == query_id
    assert news() == [{"a": "early", "b": "0"}]
    assert patch(query="MATCH (a)<--(b) RETURN a, b", window=None)["query_id"] == query_id
    assert sorted(row["b"] for row in news()) == ["early", "late"]
    changes = server.call("GET", "/v1/queries/q/changes", after=before, query_id=query_id)
    steps = sorted((change["seq"] - before, change["diff"]) for change in changes["changes"])
    assert steps == [(1, 1), (2, -1), (2, -1), (2, 1), (2, 1)]

    assert patch(query="MATCH (a)<--(b) RETURN a, b, 1 AS c", key=["b"])["query_id"] != query_id
    assert news() == []
    refused = server.http.patch("/v1/queries/q", json={"sinks": ["nowhere"]})
    assert "no sink 'nowhere'" in problem(refused, 422, "invalid_query")["detail"]


def test_the_default_key_of_an_aggregation_is_its_group(alerting):
    server, news = alerting
    assert server.register("q", FAN_IN, sinks=["alerts"])["key"] == ["a"]
    server.send(*(edge(sender, "mule") for sender in range(5)))
    assert news() == [{"a": "mule", "n": 2}]
    server.send(*(edge(sender, "mule", op="delete") for sender in range(4)))
    assert news() == []
    server.send(edge("again", "mule"), edge("and again", "mule"))
    assert news() == [{"a": "mule", "n": 2}]


def test_a_replacement_with_a_longer_key_alerts_on_each_new_key(alerting):
    server, news = alerting
    server.register("q", "MATCH (a)-[t]->(b) WHERE t.amount > 9 RETURN a", sinks=["alerts"])
    server.send(edge("old", "x", props={"amount": 10}))
    server.send(edge("old", "y"), edge("new", "x"), edge("new", "y"))
    assert news() == [{"a": "old"}]
    server.call("PUT", "/v1/queries/q", {"query": EDGES, "sinks": ["alerts"]}, replace=True)
    assert sorted((row["a"], row["b"]) for row in news()) == [("new", "x"), ("new", "y")]


def test_a_query_goes_on_once_the_file_says_what_its_patch_said(alerting, tmp_path):
    def configure(least):
        query = f'{{ query = "{LARGE}", params.least = {least}, sinks = ["alerts"] }}'
        (tmp_path / "fyke.toml").write_text(f"{CONFIG}queries.q = {query}")
        server.restart()

    server, news = alerting
    configure(30)
    query_id = server.call("PATCH", "/v1/queries/q", {"params": {"least": 20}})["query_id"]
    before = server.send(edge("first", "bank", props={"amount": 25})) - 1
    configure(20)
    assert news() == [{"a": "first"}]
    server.send(edge("second", "bank", props={"amount": 25}))
    assert news() == [{"a": "second"}]
    changes = server.call("GET", "/v1/queries/q/changes", after=before, query_id=query_id)
    assert [change["row"]["a"] for change in changes["changes"]] == ["first", "second"]


def test_too_many_new_keys_suspend_their_query_and_leave_the_sink_to_the_others(alerting):
    def replace(least):
        body = {"query": LARGE, "params": {"least": least}, "sinks": ["alerts"]}
        server.call("PUT", "/v1/queries/q", body, replace=True)

    server, news = alerting
    server.env["FYKE_SINK_BACKLOG_MIB"] = "1"
    server.restart()
    replace(30)
    server.register("other", "MATCH (a)-[:FLAG]->() RETURN a", sinks=["alerts"])
    server.send(*(edge(f"{n:01000}", "bank", props={"amount": 10}) for n in range(600)))
    replace(10)
    server.send(edge("flagged", "bank", type="FLAG", props={"amount": 30}))
    assert news() == [{"a": "flagged"}]
    assert "--sink-backlog-mib" in server.call("GET", "/v1/queries/q")["reason"]
    replace(30)
    gap, *rows = news()
    assert (gap["type"], rows) == ("gap", [{"a": "flagged"}])


def test_the_wait_doubles_for_a_query_that_is_suspended_again_and_again(tmp_path):
    with serving(tmp_path, "--max-step-rows=4", env={RESUME_SECONDS: "0.5"}) as server:
        server.register("q", REACHES)
        server.send(*fan(5))
        for turn, seconds in enumerate([0.5, 1, 2]):
            began = time.monotonic()
            server.send(edge(f"top{turn}", "hub"))
            eventually(lambda: status(server) == "running")
            assert time.monotonic() - began >= seconds


def test_a_sink_that_a_patch_adds_to_too_many_rows_goes_on_with_the_others(receiver, tmp_path):
    (config := tmp_path / "fyke.toml").write_text(CONFIG)
    env = {"URL": receiver.url, "SECRET": SECRET}
    with serving(
        tmp_path / "data", f"--config={config}", "--sink-backlog-mib=1", env=env
    ) as server:
        server.register("q", EDGES)
        server.register("other", "MATCH (a)-[:FLAG]->() RETURN a", sinks=["all"])
        server.send(*(edge(f"{n:01000}", "bank") for n in range(600)))
        patched = server.call("PATCH", "/v1/queries/q", {"sinks": ["all"]})
        server.send(edge("flagged", "bank", type="FLAG"))
        server.drain()
    assert [record.get("row") for record in receiver.records("/all")] == [{"a": "flagged"}]
    assert "--sink-backlog-mib" in patched["reason"]


def test_a_query_keeps_its_figures_through_a_snapshot_taken_while_it_was_suspended(tmp_path):
    env = {RESUME_SECONDS: "3600", EAGER: "1"}
    with serving(tmp_path, "--max-step-rows=4", "--snapshot-mib=1", env=env) as server:
        server.register("q", REACHES)
        server.send(edge("old", "x"), edge("x", "y"), *fan(5), edge("top", "hub"))
        server.send(*(edge(f"{n:01000}", "padding") for n in range(1500)))
        eventually(lambda: snapshot_files(tmp_path))
        server.env[RESUME_SECONDS] = "0.1"
        server.restart()
        eventually(lambda: status(server) == "running")
        server.restart()
        assert server.call("GET", "/v1/queries/q")["added"] == 1


@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_a_sink_that_is_named_again_gets_a_gap_and_the_keys_from_between(alerting, method):
    def name(*sinks):
        options = {"replace": True} if method == "PUT" else {}
        server.call(method, "/v1/queries/q", {"query": EDGES, "sinks": sinks}, **options)

    server, news = alerting
    server.register("q", EDGES, sinks=["alerts"])
    last = server.send(edge("old", "x"))
    name()
    assert news() == [{"a": "old", "b": "x"}]
    through = server.send(edge("between", "x"))
    assert news() == []
    name("alerts")
    gap, *rows = news()
    assert (gap["type"], gap["from"], gap["through"]) == ("gap", last + 1, through)
    assert rows == [{"a": "between", "b": "x"}]

    name()
    server.send(edge("forgotten", "x"))
    server.call("DELETE", "/v1/queries/q")
    server.register("q", EDGES, sinks=["alerts"])
    assert news() == []


def test_a_sink_that_was_left_out_neither_warns_nor_stands_in_for_a_live_one(receiver, tmp_path):
    def configure(*names):
        sink = '{ url = "${URL}/%s", secret = "${SECRET}", on = "enter" }'
        config.write_text("version = 1\n" + "".join(f"sinks.{n} = {sink % n}\n" for n in names))

    config, env = tmp_path / "fyke.toml", {"URL": receiver.url, "SECRET": SECRET}
    configure("gone", "live", "new")
    with serving(tmp_path / "data", f"--config={config}", env=env) as server:
        server.register("q", EDGES, sinks=["gone", "live"])
        server.call("PATCH", "/v1/queries/q", {"sinks": ["live"]})
        server.send(edge("before", "x"))
        server.call("PATCH", "/v1/queries/q", {"sinks": ["live", "new"]})
        configure("live", "new")
        server.restart()
        server.send(edge("after", "x"))
        server.drain()
        assert [sink["name"] for sink in server.status()["sinks"]] == ["live", "new"]
        assert "is not configured" not in server.output
    assert [record.get("row") for record in receiver.records("/new")] == [{"a": "after", "b": "x"}]


def test_keys_with_no_column_in_common_are_compared_by_position_or_are_all_new(alerting):
    def replace(least, returned):
        body = {"query": LARGE + returned, "params": {"least": least}, "sinks": ["alerts"]}
        server.call("PUT", "/v1/queries/q", body, replace=True)

    server, news = alerting
    replace(30, "")
    server.send(*(edge(amount, "bank", props={"amount": amount}) for amount in (20, 30)))
    assert news() == [{"a": "30"}]
    replace(20, " AS payer")
    assert news() == [{"payer": "20"}]
    replace(20, " AS who, t.amount AS amount")
    assert sorted(row["who"] for row in news()) == ["20", "30"]
    server.call("PATCH", "/v1/queries/q", {"key": ["who"]})
    server.call("PATCH", "/v1/queries/q", {"key": ["amount"]})
    assert news() == []


def test_a_suspension_names_its_budget_and_a_start_reports_a_lost_patch(alerting, tmp_path):
    def configure(least):
        query = f'{{ query = "{LARGE}", params.least = {least} }}'
        (tmp_path / "fyke.toml").write_text(f"{CONFIG}queries.large = {query}")
        server.restart()

    server, _ = alerting
    suspend(server)
    message = server.call("GET", "/v1/queries/q")["problems"][0]["message"]
    assert message.startswith("the query 'q' is suspended")
    assert "4 rows (see --max-step-rows)" in message
    configure(30)
    configure(40)
    assert "loses its patch" not in server.output
    server.call("PATCH", "/v1/queries/large", {"params": {"least": 20}})
    configure(50)
    eventually(lambda: "the query 'large' loses its patch" in server.output)
