"""Queries that really kill the process that maintains them. See `poison/sitecustomize.py`."""

import json
import signal
from pathlib import Path

from tests.service.samples import EDGES, edge
from tests.support.cluster import Cluster
from tests.support.server import Server, eventually

ENV = {"PYTHONPATH": str(Path(__file__).with_name("poison"))}
POISON = edge("x", "y", src_labels=["Poison"])


def cluster_of(kafka, folder, *flags, shards):
    flags = "--session-seconds", "3", *flags
    return Cluster(kafka, folder, *flags, shards=shards, env=ENV, kind=Server)


def death_of(cluster, member):
    eventually(lambda: member.process.poll() is not None)
    return signal.Signals(-cluster.forget(member).process.returncode)


def statuses(member):
    return {own["name"]: own["status"] for own in member.call("GET", "/v1/queries")["queries"]}


def test_a_query_that_crashes_one_member_is_suspended_and_harms_no_other(real_kafka, tmp_path):
    topic, changes = real_kafka.topic(), real_kafka.topic()
    flags = ["--topic", topic, "--changes-topic", changes]
    with cluster_of(real_kafka, tmp_path, *flags, shards=2) as cluster:
        first, _ = cluster.add(2)
        for name in (calm := list("abcd")):
            first.register(name, EDGES)
        first.register("bad", "MATCH (poison)-->(b)")
        assert cluster.shard_of("bad") in map(cluster.shard_of, calm)
        first.send(edge(1, 2))
        owner = cluster.owner(cluster.shard_of("bad"))
        real_kafka.produce(topic, [POISON, edge(2, 3)])
        assert death_of(cluster, owner) == signal.SIGSEGV
        cluster.settle()
        (survivor,) = cluster.members
        assert statuses(survivor) == dict.fromkeys(calm, "running") | {"bad": "suspended"}
        assert "died of it" in survivor.call("GET", "/v1/queries/bad")["reason"]
        eventually(lambda: [len(survivor.rows(name)) for name in calm] == [3] * 4)

        def sent(name):
            records = [json.loads(each.value()) for each in real_kafka.committed(changes)]
            return [own.get("reason") or own["seq"] for own in records if own["query"] == name]

        eventually(lambda: "suspended" in sent("bad"))
        eventually(lambda: all(sent(name) == [1, 2, 3] for name in calm))

        cluster.forget(survivor).kill()
        (newcomer,) = cluster.add()
        assert statuses(newcomer) == dict.fromkeys(calm, "running") | {"bad": "suspended"}
        newcomer.send({"op": "delete", "node": "x"})
        assert newcomer.register("bad", "MATCH (poison)-->(b)")["status"] == "running"
        assert len(newcomer.rows("bad")) == 2


def test_a_configured_query_that_crashes_as_it_is_built_costs_one_start(real_kafka, tmp_path):
    config = tmp_path / "fyke.toml"
    config.write_text(
        f'version = 1\nqueries.calm.query = "{EDGES}"\n'
        'queries.bad.query = "MATCH (unbuildable)-->(b)"'
    )
    with cluster_of(real_kafka, tmp_path, "--config", str(config), shards=1) as cluster:
        assert death_of(cluster, cluster.launch()) == signal.SIGSEGV
        (second,) = cluster.add()
        assert statuses(second) == {"bad": "suspended", "calm": "running"}


def test_a_query_that_takes_members_along_with_their_dry_runs_is_suspended(real_kafka, tmp_path):
    topic = real_kafka.topic()
    with cluster_of(real_kafka, tmp_path, "--topic", topic, shards=1) as cluster:
        (first,) = cluster.add()
        first.register("calm", EDGES)
        first.register("bad", "MATCH (greedy)-->(b)")
        real_kafka.produce(topic, [POISON])
        assert death_of(cluster, first) == signal.SIGKILL
        for _ in range(2):
            assert death_of(cluster, cluster.launch()) == signal.SIGKILL
        (last,) = cluster.add()
        assert statuses(last) == {"bad": "suspended", "calm": "running"}
        assert len(last.rows("calm")) == 1


def test_only_a_death_calls_for_a_dry_run_and_kills_in_a_row_suspend_nothing(real_kafka, tmp_path):
    def children(member):
        threads = Path(f"/proc/{member.process.pid}/task").glob("*/children")
        return [pid for thread in threads for pid in thread.read_text().split()]

    with Cluster(real_kafka, tmp_path, "--session-seconds", "3", shards=2) as cluster:
        (first,) = cluster.add()
        for name in "abcd":
            first.register(name, EDGES)
        first.send(edge(1, 2))
        (second,) = cluster.add()
        assert cluster.forget(first).stop() == 0
        cluster.settle()
        assert "since their owner died" not in second.output
        cluster.forget(second).kill()
        for _ in range(3):
            member = cluster.launch()
            (child,) = eventually(lambda own=member: children(own))
            member.kill()
            output = Path(f"/proc/{child}/fd/1")
            eventually(lambda own=output: not own.exists())
        (last,) = cluster.add()
        assert "since their owner died" in last.output
        assert statuses(last) == dict.fromkeys("abcd", "running")
        eventually(lambda: not children(last))


def test_a_query_whose_values_nest_too_deeply_harms_no_member(real_kafka, tmp_path):
    deep = "MATCH (a)-[e]->(b) RETURN toString(reduce(l = e.x, i IN range(1, 1500) | [l])) AS text"
    with Cluster(real_kafka, tmp_path, shards=2) as cluster:
        first, second = cluster.add(2)
        first.register("calm", EDGES)
        first.register("deep", deep)
        second.send(edge(1, 2, props={"x": 1}))
        cluster.add()
        for member in cluster.members:
            member.send(edge(1, member.port, props={"x": 1}))
        assert len(first.rows("calm")) == 4
        query = first.call("GET", "/v1/queries/deep")
        assert (query["status"], first.rows("deep")) == ("running", [{"text": None}] * 4)
        assert not any("since their owner died" in member.output for member in cluster.members)
