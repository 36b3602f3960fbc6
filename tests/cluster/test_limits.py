"""Limits that only the member which holds a graph can see."""

import json
import time

import pytest

from tests.kafka.topics import ballast
from tests.service.samples import EDGES, TWO_HOPS, edge, fan
from tests.support.cluster import Cluster
from tests.support.server import eventually


def test_a_source_pauses_for_a_full_graph_on_another_member(real_kafka, tmp_path):
    topic = real_kafka.topic()
    flags = ["--topic", topic, "--graph-field", "tenant", "--max-graph-mib", "2"]
    with Cluster(real_kafka, tmp_path, *flags, shards=2) as cluster:
        first, _ = cluster.add(2)
        for graph in ("near", "far"):  # They get the shards in turn, and shard 0 copies.
            first.call("PUT", f"/v1/graphs/{graph}")
        bulk = [edge("a", n, props={"text": f"{n:.<10000}"}) for n in range(300)]
        first.call("POST", "/v1/graphs/far/events", bulk)

        def has_paused():
            real_kafka.produce(topic, [edge("a", "b", tenant="far")])
            return (source := first.status()["sources"][0])["state"] == "paused" and source

        assert "the graph 'far' has reached its limit of 2 MiB" in eventually(has_paused)["message"]
        first.call("POST", "/v1/graphs/far/events", [edge("a", n, op="delete") for n in range(300)])
        eventually(lambda: first.status()["sources"][0]["lag"] == 0)
        written = len(real_kafka.committed(topic))
        assert first.call("GET", "/v1/graphs/far/status")["seq"] == 600 + written


@pytest.mark.parametrize("graph", ["default", "far"])
def test_a_full_graph_frees_itself_and_the_waiting_records_match(real_kafka, tmp_path, graph):
    topic, path = real_kafka.topic(), f"/v1/graphs/{graph}"
    # Until it is made, a second topic keeps ordinary ticks from overtaking these old events.
    flags = ["--topic", topic, "--topic", f"{topic}-2", "--graph-field", "tenant"]
    flags += ["--max-graph-mib", "2", "--retain", "1h", "--tick", "50ms"]
    with Cluster(real_kafka, tmp_path, *flags, shards=2) as cluster:
        first, _ = cluster.add(2)
        first.call("PUT", "/v1/graphs/near")  # Graphs get the shards in turn, and shard 0 copies.
        first.call("PUT", f"{path}/queries/q", {"query": TWO_HOPS, "window": "10s"})
        start = time.time_ns() // 10**6 - 10**9
        events = ballast(range(start, start + 400_000, 1000))
        first.call("POST", f"{path}/events", events[:300])
        time.sleep(2)  # The copier hears that a graph is full about a second late.
        real_kafka.produce(topic, [event | {"tenant": graph} for event in events[300:]])
        eventually(lambda: first.call("GET", f"{path}/queries/q")["added"] == 399)
        status = first.call("GET", f"{path}/status")
        assert (status["clock"], status["retention"]) == (events[-1]["ts"], {"*": "1h"})
        assert status["edges"] < 200


def test_a_query_with_too_many_rows_for_a_new_sink_is_suspended_alone(real_kafka, tmp_path):
    def told():
        records = [json.loads(message.value()) for message in real_kafka.committed(topic)]
        return [(record["query"], record["type"]) for record in records]

    topic = real_kafka.topic()
    with Cluster(real_kafka, tmp_path, shards=1) as cluster:
        (first,) = cluster.add()
        first.send(*fan(5000))
        first.register("all", EDGES)
        first.register("loops", "MATCH (a)-->(a)")
        assert cluster.forget(first).stop() == 0
        (second,) = cluster.add(1, "--changes-topic", topic, "--sink-backlog-mib", "1")
        (problem,) = second.call("GET", "/v1/queries/all")["problems"]
        assert problem["code"] == "query_suspended"
        assert "raise --sink-backlog-mib" in problem["message"]
        second.send(edge("a", "a"))
        eventually(lambda: told() == [("loops", "change")])
        assert [sink["state"] for sink in cluster.status()["sinks"]] == ["running"]


def test_a_forwarded_read_takes_no_room_from_writes_and_its_answer_may_be_large(
    real_kafka, tmp_path
):
    with Cluster(real_kafka, tmp_path, "--max-queue-mib", "1", shards=1) as cluster:
        (owner,), (other,) = cluster.add(), cluster.add()
        owner, other = (owner, other) if cluster.owner(0) is owner else (other, owner)
        owner.register("q", "MATCH (a) RETURN a.text AS text")
        for node in range(5):
            owner.send({"node": node, "props": {"text": str(node) * 500_000}})
        assert sorted(row["text"] for row in other.rows("q")) == [n * 500_000 for n in "01234"]
        body, headers = b" " * (2 << 20), {"content-type": "application/json"}
        asked = [
            each.http.post("/v1/match", content=body, headers=headers) for each in (owner, other)
        ]
        assert asked[0].json()["code"] == asked[1].json()["code"] != "overloaded"
