"""Any member answers any route. These tests share one cluster of two."""

import json

import pytest
from websockets.sync.client import connect

from tests.service.samples import EDGES, TWO_HOPS, bag, edge, fan, problem
from tests.support.cluster import Cluster
from tests.support.manual import examples
from tests.support.metrics import scrape
from tests.support.server import eventually


@pytest.fixture(scope="module")
def cluster(kafka, tmp_path_factory):
    if kafka.real is None:
        pytest.skip("the mock cluster cannot do this; install Java 17 and Maven")
    flags = ["--max-step-rows", "1000", "--session-seconds", "6"]
    with Cluster(kafka, tmp_path_factory.mktemp("cluster"), *flags, shards=4) as cluster:
        cluster.add(2)
        yield cluster


def owner_and_other(cluster, name):
    owner = cluster.owner(cluster.shard_of(name))
    return owner, next(member for member in cluster.members if member is not owner)


def test_a_read_on_any_member_sees_a_write_that_any_has_acknowledged(cluster):
    first, second = cluster.members
    names = [f"seen{number}" for number in range(6)]
    for number, name in enumerate(names):
        cluster.members[number % 2].register(name, "MATCH (a)-[:SEEN]->(b) RETURN b")
    assert len({cluster.owner(cluster.shard_of(name)) for name in names}) == 2
    for number in range(12):
        writer, reader = (first, second) if number % 2 else (second, first)
        seq = writer.send(edge("a", number, type="SEEN"))
        result = reader.call("GET", f"/v1/queries/{names[number // 2]}/results")
        assert (result["seq"], len(result["rows"])) == (seq, number + 1)
        assert reader.call("POST", "/v1/match", {"query": EDGES})["seq"] == seq
    listed = [
        [each["name"] for each in own.call("GET", "/v1/queries")["queries"]]
        for own in (first, second)
    ]
    assert listed[0] == listed[1] == sorted(listed[0])
    assert set(names) <= set(listed[0])
    problem(first.http.get("/v1/queries?graph=acme"), 422, "invalid_request")


def test_a_query_lives_its_life_through_a_member_that_does_not_own_it(cluster):
    owner, other = owner_and_other(cluster, "life")
    text = "MATCH (a)-[e:LIFE]->(b) WHERE e.w > $least RETURN b"
    other.send(*(edge("a", w, type="LIFE", props={"w": w}) for w in (1, 5)))
    query_id = other.register("life", text, params={"least": 2})["query_id"]
    assert owner.register("life", text, params={"least": 2})["query_id"] == query_id
    problem(other.http.put("/v1/queries/life", json={"query": EDGES}), 409, "query_conflict")
    with other.subscribe("life", subprotocols=["fyke.v1"]) as subscriber:
        assert subscriber.connection.subprotocol == "fyke.v1"
        assert subscriber.snapshot() == [{"b": "5"}]
        seq = other.call("PATCH", "/v1/queries/life", {"params": {"least": 0}})["seq"]
        assert subscriber.changes(seq) == [{"seq": seq, "diff": 1, "row": {"b": "1"}}]
        assert other.status()["seq"] == owner.status()["seq"] == seq
        polled = other.call("GET", "/v1/queries/life/changes", after=seq - 1, query_id=query_id)
        assert len(polled["changes"]) == 1
        assert len(other.call("POST", "/v1/queries/life/witness", {"b": "1"})["edges"]) == 1
        page = other.call("GET", "/v1/queries/life/results", limit=1, paged=True)
        rest = owner.call("GET", "/v1/queries/life/results", cursor=page["next"])
        assert bag(page["rows"] + rest["rows"]) == bag([{"b": "1"}, {"b": "5"}])
        with other.http.stream("GET", "/v1/queries/life/subscribe") as stream:
            data = next(line for line in stream.iter_lines() if line.startswith("data: "))
        assert json.loads(data.removeprefix("data: "))["query_id"] == query_id
        other.call("DELETE", "/v1/queries/life")
        assert subscriber.until_error()[1]["code"] == "query_dropped"
    problem(other.http.get("/v1/queries/life"), 404, "unknown_query")
    with other.subscribe("life") as subscriber:
        assert subscriber.frame()["code"] == "unknown_query"


def test_an_idempotency_key_counts_once_across_members(cluster):
    def post(member, dst):
        body, headers = edge("a", dst, type="KEY"), {"Idempotency-Key": "once"}
        return member.http.post("/v1/events", json=body, headers=headers)

    first, second = cluster.members
    assert post(first, 1).json() == post(second, 1).json()
    problem(post(second, 2), 422, "idempotency_key_reused")


def test_a_request_of_many_records_is_one_write(cluster):
    first, second = cluster.members
    events = [
        edge("big", number, type="BIG", props={"text": "." * 10_000}) for number in range(300)
    ]
    before = first.status()["seq"]
    assert first.send(*events) == before + 300
    assert second.status()["types"]["BIG"] == 300


def test_a_suspended_query_is_revived_by_its_definition(cluster):
    owner, other = owner_and_other(cluster, "loud")
    text = TWO_HOPS.replace("-->", "-[:LOUD]->")
    old = other.register("loud", text)["query_id"]
    other.send(*(each | {"type": "LOUD"} for each in [*fan(1001), edge("in", "hub")]))
    assert other.call("GET", "/v1/queries/loud")["status"] == "suspended"
    new = other.register("loud", text)
    assert (new["status"], len(owner.rows("loud"))) == ("running", 1001)
    assert new["query_id"] != old


def test_a_named_graph_is_held_by_one_member_and_answered_by_both(cluster):
    names = [f"tenant{number}" for number in range(4)]
    for number, name in enumerate(names):
        writer, reader = cluster.members[:: 1 if number < 2 else -1]
        writer.call("PUT", f"/v1/graphs/{name}/queries/q", {"query": EDGES})
        assert reader.call("POST", f"/v1/graphs/{name}/events", edge(name, "b"))["seq"] == 1
        for member in cluster.members:
            rows = member.call("GET", f"/v1/graphs/{name}/queries/q/results")["rows"]
            assert rows == [{"a": name, "b": "b"}]
            assert member.call("GET", f"/v1/graphs/{name}/status")["graph"] == name
            assert len(member.call("GET", f"/v1/graphs/{name}/queries")["queries"]) == 1
    held = [
        set(member["graphs"]) - {"default"} for member in cluster.status()["cluster"]["members"]
    ]
    assert sorted(name for own in held for name in own) == names
    assert list(map(len, held)) == [2, 2]
    problem(cluster.members[0].http.get("/v1/graphs/nobody/status"), 404, "unknown_graph")


def test_a_socket_with_its_own_query_reaches_a_graph_on_another_member(cluster):
    cluster.members[0].call("POST", "/v1/graphs/far/events", edge("a", "b"))
    for member in cluster.members:
        with connect(f"ws://127.0.0.1:{member.port}/v1/graphs/far/subscribe", proxy=None) as socket:
            socket.send(json.dumps({"query": EDGES}))
            assert json.loads(socket.recv(30))["rows"] == [{"a": "a", "b": "b"}]


def test_the_status_and_the_metrics_have_shards_and_lag(cluster):
    eventually(lambda: {shard["lag"] for shard in cluster.status()["cluster"]["shards"]} == {0})
    for member in cluster.members:
        status = member.status()["cluster"]
        assert (status["name"], status["member"]) == (cluster.name, member.url)
        assert [len(each["shards"]) for each in status["members"]] == [2, 2]
        assert member.http.get("/metrics").text.count("\nfyke_shard_lag_records{") == 2


def test_the_manual_s_examples_print_what_it_shows(cluster):
    addresses = {
        f"localhost:800{at}": f"127.0.0.1:{m.port}" for at, m in enumerate(cluster.members)
    }
    shown = list(examples("cluster.md", addresses))
    for example in shown:
        printed = example.run()
        assert example.shows(printed), f"{example.command}\n{printed}"
    assert shown


def test_each_members_status_has_a_querys_problem_once_and_its_owner_alone_logs_it(cluster):
    owner, other = owner_and_other(cluster, "untimed")

    def listed(member):
        return [each for each in member.status()["problems"] if "'untimed'" in each["message"]]

    other.send(edge("a", "b", type="UNTIMED"))
    (found,) = other.register("untimed", "MATCH ()-[:UNTIMED]->()", window="1h")["problems"]
    assert listed(other) == listed(owner) == [found]
    assert [found["message"] in member.output for member in (owner, other)] == [True, False]
    series = "fyke_problems", "window_without_times", "untimed"
    assert [series in scrape(member) for member in (owner, other)] == [True, False]
    other.call("DELETE", "/v1/queries/untimed")
    assert listed(other) == listed(owner) == []
