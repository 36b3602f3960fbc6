"""Limits that only the member which holds a graph can see."""

from tests.service.samples import EDGES, edge, fan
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


def test_a_new_sink_that_cannot_take_a_query_s_first_rows_shows_as_failed(real_kafka, tmp_path):
    with Cluster(real_kafka, tmp_path, shards=1) as cluster:
        (first,) = cluster.add()
        first.send(*fan(5000))
        first.register("all", EDGES)
        assert cluster.forget(first).stop() == 0
        cluster.add(1, "--changes-topic", real_kafka.topic(), "--sink-backlog-mib", "1")
        (sink,) = cluster.status()["sinks"]
        assert sink["state"] == "failed"
        assert "it cannot start on 'all'" in sink["message"]
