"""What a shard takes with it to another member, and what stays where it is."""

import json
import re
import time

from tests.service.samples import EDGES, TWO_HOPS, edge, fan, net
from tests.support.cluster import Cluster
from tests.support.receiver import SECRET, receiving
from tests.support.server import eventually

SINKS = """
version = 1
[sinks.hook]
url = "{url}"
secret = "{secret}"
on = "enter"
"""


def built(member):
    lists = re.findall(r"built the shards (\[.*?\]) of 'default'", member.output)
    return [shard for own in lists for shard in json.loads(own)]


def name_in(cluster, shard, stem):
    return next(name for n in range(999) if cluster.shard_of(name := f"{stem}{n}") == shard)


def test_a_shard_moves_with_all_that_its_queries_had_and_the_others_stay(real_kafka, tmp_path):
    config = tmp_path / "fyke.toml"
    flags = ["--config", str(config), "--max-step-rows", "100", "--session-seconds", "2"]
    with receiving() as receiver, Cluster(real_kafka, tmp_path, *flags, shards=4) as cluster:
        config.write_text(SINKS.format(url=receiver.url, secret=SECRET))
        (first,) = cluster.add()
        (second,) = cluster.add()
        assert sorted(built(first)) == [0, 1, 2, 3]  # None was built again when the second came.
        moving = built(second)
        pairs, loud, tuned = (name_in(cluster, moving[0], stem) for stem in ("p", "l", "t"))
        text = "MATCH (a)-[:P]->(b) RETURN a, b"
        query_id = first.register(pairs, text, key=["a"], sinks=["hook"])["query_id"]
        first.register(loud, TWO_HOPS)
        first.register(tuned, "MATCH (a)-[:P]->(b) WHERE b.id > $id RETURN b", params={"id": "1"})
        with first.subscribe(pairs) as subscriber:
            subscriber.snapshot()
            first.send(edge("x", 1, type="P"), *fan(101), edge("in", "hub"))
            eventually(receiver.records)
            eventually(lambda: {s["lag"] for s in cluster.status()["cluster"]["shards"]} == {0})
            receiver.status = 500
            first.send(edge("y", 1, type="P"))
            eventually(lambda: cluster.status()["sinks"][0]["waiting_records"] == 1)
            first.call("PATCH", f"/v1/queries/{tuned}", {"params": {"id": "0"}})
            cluster.forget(second).kill()
            seq = first.send(edge("x", 2, type="P"), edge("z", 1, type="P"))
            changes = subscriber.changes(through=seq)  # Its socket stays open.
        receiver.status = 204

        rows = [("x", "1"), ("y", "1"), ("x", "2"), ("z", "1")]
        assert [tuple(change["row"].values()) for change in changes] == rows
        resumed = first.call("GET", f"/v1/queries/{pairs}/changes", after=0, query_id=query_id)
        assert net(resumed["changes"]) == net(changes)
        assert first.call("GET", f"/v1/queries/{pairs}")["added"] == 4
        assert first.call("GET", f"/v1/queries/{loud}")["status"] == "suspended"
        assert len(first.rows(tuned)) == 4
        eventually(lambda: len(receiver.records()) == 3)
        assert [record["row"]["a"] for record in receiver.records()] == ["x", "y", "z"]
        assert sorted(built(first)) == sorted([0, 1, 2, 3, *moving])


def test_ticks_expire_a_window_and_bad_records_reach_their_topic(real_kafka, tmp_path):
    topic, letters = real_kafka.topic(), real_kafka.topic()
    flags = ["--topic", topic, "--dead-letter-topic", letters, "--tick", "50ms"]
    with Cluster(real_kafka, tmp_path, *flags, shards=2) as cluster:
        first, second = cluster.add(2)
        for graph in ("default", "near", "far"):
            first.call("PUT", f"/v1/graphs/{graph}/queries/q", {"query": EDGES, "window": "1s"})
            second.call(
                "POST", f"/v1/graphs/{graph}/events", edge(1, 2, ts=time.time_ns() // 10**6)
            )
        real_kafka.produce(topic, [b"no event"])
        for graph in ("default", "near", "far"):
            eventually(
                lambda own=graph: first.call("GET", f"/v1/graphs/{own}/queries/q")["removed"]
            )
        (letter,) = eventually(lambda: real_kafka.committed(letters))
        assert letter.value() == b"no event"


def test_a_source_s_graphs_move_between_members(real_kafka, tmp_path):
    topic, tenants = real_kafka.topic(2), ["a", "b", "c", "d"]
    flags = ["--topic", topic, "--graph-field", "tenant", "--session-seconds", "2"]

    def produce(first):
        records = [edge("n", n, tenant=own) for n in range(first, first + 50) for own in tenants]
        real_kafka.produce(topic, records, partition=first % 2)

    def seqs(member):
        eventually(lambda: member.status()["sources"][0]["lag"] == 0)
        return {member.http.get(f"/v1/graphs/{own}/status").json().get("seq") for own in tenants}

    with Cluster(real_kafka, tmp_path, *flags, shards=4) as cluster:
        cluster.add(2)
        produce(0)
        eventually(lambda: seqs(cluster.members[0]) == {50})
        for own in tenants:
            cluster.members[0].call("PUT", f"/v1/graphs/{own}/queries/q", {"query": EDGES})
        cluster.forget(cluster.owner(0)).kill()
        produce(51)
        (survivor,) = cluster.members
        eventually(lambda: seqs(survivor) == {100})
        for own in tenants:
            frame = survivor.call("GET", f"/v1/graphs/{own}/queries/q/changes", after=50)
            assert [change["seq"] for change in frame["changes"]] == list(range(51, 101))
