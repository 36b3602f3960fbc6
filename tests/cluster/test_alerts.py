"""No alert is lost or repeated when a query's owner dies, and no cursor outlives its history."""

import asyncio
from unittest.mock import patch

import pytest

from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.hosts.cluster.migration import migrate
from fyke_server.hosts.cluster.registry import Registry
from tests.cluster.test_moves import name_in
from tests.service.samples import EDGES, edge, problem
from tests.support.cluster import Cluster
from tests.support.forked import EAGER, run_command, serving
from tests.support.receiver import SECRET, receiving
from tests.support.server import eventually

MINUTE, NOON = 60_000, 1_700_000_000_000
SHARED_DEVICE = "MATCH (:Flagged)-[:USED]->(device)<-[:USED]-(user) RETURN device, user"
LOGINS = "MATCH (a)-[:LOGIN]->() RETURN a"
FAN_IN = "MATCH ()-[:PAID]->(a) WITH a, count(*) AS n WHERE n >= 2 RETURN a, n"
SINKS = """
version = 1
[sinks.hook]
url = "{url}"
secret = "{secret}"
on = "enter"
[sinks.all]
url = "{url}/all"
secret = "{secret}"
"""
CONFIGURED = """
[queries.{name}]
query = "MATCH (a) WHERE a.risk > $least RETURN a"
params = {{ least = {least} }}
sinks = ["hook"]
"""


def flagged(device, *users):
    uses = [edge(user, device, type="USED") for user in users]
    return [*uses, edge(f"thief of {device}", device, type="USED", src_labels=["Flagged"])]


def test_each_case_alerts_once_across_the_deaths_of_its_owners(real_kafka, tmp_path):
    def configure(least):
        sink = SINKS.format(url=receiver.url, secret=SECRET)
        config.write_text(sink + CONFIGURED.format(name=risky, least=least))

    def told(query):
        """The first column of each alert, and the type of any other record."""
        records = (each for each in receiver.records() if each["query"] == query)
        return [
            next(iter(each["row"].values())) if "row" in each else each["type"] for each in records
        ]

    def described(query):
        return cluster.members[0].call("GET", f"/v1/queries/{query}")

    def kill_the_owner():
        eventually(lambda: {shard["lag"] for shard in cluster.status()["cluster"]["shards"]} == {0})
        cluster.forget(cluster.owner(0)).kill()

    config = tmp_path / "fyke.toml"
    flags = ["--config", str(config), "--max-step-rows", "100", "--session-seconds", "3"]
    flags += ["--snapshots", str(tmp_path / "all"), "--snapshot-mib", "0.001"]
    cluster = Cluster(real_kafka, tmp_path, *flags, shards=2, env={EAGER: "1"})
    rule, logins, fan_in, risky = (name_in(cluster, 0, stem) for stem in "dlfr")
    with receiving() as receiver, cluster:
        configure(least=80)
        member, _ = cluster.add(2)
        member.register(rule, SHARED_DEVICE, key=["device"], sinks=["hook"])
        member.register(logins, LOGINS, window="10m", sinks=["hook"])
        member.register(fan_in, FAN_IN, sinks=["hook"])
        ages = (0, 15, 25, 35)
        member.send(*(edge(f"{n}m", "web", type="LOGIN", ts=NOON - n * MINUTE) for n in ages))
        member.send(*(edge(payer, "shop", type="PAID") for payer in "abc"))
        member.send(*({"node": f"r{risk}", "props": {"risk": risk}} for risk in (90, 70, 50)))
        member.call("PATCH", f"/v1/queries/{logins}", {"window": "20m"})
        member.call("PATCH", f"/v1/queries/{risky}", {"params": {"least": 60}})
        member.send(*flagged("known", "ann"))
        first_missed = member.send(*flagged("kiosk", *range(101)))
        member.send(*flagged("before", "bob"))
        rule_id = described(rule)["query_id"]
        kill_the_owner()

        (member,) = cluster.members
        assert described(rule)["status"] == "suspended"
        last_missed = member.send(*flagged("after", "cat"))
        eventually(lambda: described(rule)["status"] == "running")
        assert described(rule)["query_id"] == rule_id
        member.send(edge("d", "shop", type="PAID"), edge("a", "shop", type="PAID", op="delete"))
        wider = {"query": LOGINS, "window": "30m", "sinks": ["hook"]}
        member.call("PUT", f"/v1/queries/{logins}", wider, replace="true")
        kill_the_owner()

        # This member has only the snapshots and the topics, and it declares the file's query again.
        assert list(tmp_path.glob("all/*/default.d/snapshot-*"))
        (member,) = cluster.add()
        assert described(risky)["definition"]["params"] == {"least": 60}
        member.call("PATCH", f"/v1/queries/{logins}", {"window": "40m"})
        configure(least=40)
        cluster.add()
        assert described(risky)["definition"]["params"] == {"least": 40}
        member.send(edge("dan", "known", type="USED"), *flagged("last", "eve"))
        member.send(*(edge(payer, "bar", type="PAID") for payer in "abc"))
        eventually(lambda: "bar" in told(fan_in))  # One shard sends its records in order.

    known, gap, *meanwhile, last = told(rule)
    assert (known, gap, last) == ("known", "gap", "last")
    assert sorted(meanwhile) == ["after", "before", "kiosk"]
    (gap,) = (each for each in receiver.records() if each["type"] == "gap")
    assert (gap["from"], gap["through"]) == (first_missed, last_missed)
    assert told(logins) == ["0m", "15m", "25m", "35m"]
    assert told(fan_in) == ["shop", "bar"]
    assert told(risky) == ["r90", "r70", "r50"]


def poll(server, after, query_id):
    return server.http.get("/v1/queries/q/changes", params={"after": after, "query_id": query_id})


@pytest.mark.parametrize("source", ["data", "backup"])
def test_a_migrated_cluster_and_its_folder_refuse_each_other_s_later_cursors(
    real_kafka, tmp_path, source
):
    data, config = tmp_path / "data", tmp_path / "fyke.toml"
    snapshots = "--snapshots", str(tmp_path / "all")
    cluster = Cluster(real_kafka, tmp_path, "--config", str(config), *snapshots, shards=1)
    with receiving() as receiver, cluster:
        config.write_text(SINKS.format(url=receiver.url, secret=SECRET))
        with serving(data, "--config", str(config)) as server:
            first_id = server.register("q", EDGES, sinks=["hook", "all"])["query_id"]
            server.send(edge("a", "both"))
            server.drain()
            server.stop()
            run_command("backup", "--data", data, tmp_path / "backup").check_returncode()
            migration = "migrate", "--data", tmp_path / source, *cluster.joining, *snapshots
            run_command(*migration).check_returncode()
            (member,) = cluster.add()
            member.send(edge("a", "cluster"), edge("b", "cluster"))
            eventually(lambda: all(receiver.records(to)[-1]["seq"] == 3 for to in ("/", "/all")))
            assert [record["seq"] for record in receiver.records()] == [1, 2, 3]
            told = [record["type"] for record in receiver.records("/all")[1:-2]]
            assert told == ([] if source == "data" else ["ended", "snapshot"])
            cluster.forget(member).stop()
            (member,) = cluster.add()
            server.start()
            server.send(edge("a", "server"), edge("b", "server"))

            for asked, other in (member, server), (server, member):
                assert len(poll(asked, 0, first_id).json()["changes"]) == 3
                other_id = poll(other, 1, first_id).json()["query_id"]
                problem(poll(asked, 2, other_id), 410, "query_replaced")


def test_a_migration_that_was_cut_short_leaves_no_keys_to_the_next(real_kafka, tmp_path):
    def stored_pages():
        records = real_kafka.committed(f"fyke.{cluster.name}.progress")
        latest = {record.key(): record.value() for record in records}
        return [key for key, value in latest.items() if value and key.count(b"/") == 3]

    data, config, cluster = tmp_path / "data", tmp_path / "fyke.toml", Cluster(real_kafka, tmp_path)
    place = {"kafka": real_kafka.address, "cluster": cluster.name, "snapshots": f"{tmp_path}/all"}
    with receiving() as receiver:
        config.write_text(SINKS.format(url=receiver.url, secret=SECRET))
        with serving(data, "--config", str(config)) as server:
            server.register("q", EDGES, sinks=["hook"])
            server.send(edge("a", "b"))
            server.drain()
            server.stop()
            with patch.object(Registry, "claim", side_effect=OSError), pytest.raises(ServeError):
                asyncio.run(migrate(Settings(data=data, shards=1, **place)))
            assert stored_pages() == [b"default/q/hook/0"]
            server.start()
            server.call("DELETE", "/v1/queries/q")
            server.stop()
    asyncio.run(migrate(Settings(data=data, shards=1, **place)))
    assert stored_pages() == []


def test_a_new_cluster_of_the_same_name_refuses_the_old_one_s_cursors(real_kafka, tmp_path):
    (config := tmp_path / "fyke.toml").write_text(f'version = 1\nqueries.q.query = "{EDGES}"')
    flags = "--config", str(config), "--snapshots", str(tmp_path / "all"), "--snapshot-mib", "0.001"
    with Cluster(real_kafka, tmp_path, *flags, shards=1, env={EAGER: "1"}) as cluster:
        (old,) = cluster.add()
        seq = old.send(edge("a", "old", props={"text": "." * 2000}))
        old_id = old.call("GET", "/v1/queries/q")["query_id"]
        eventually(lambda: list(tmp_path.glob("all/*/default.d/snapshot-*")))
        cluster.forget(old).stop()
        for topic in real_kafka.topics():
            if topic.startswith(f"fyke.{cluster.name}."):
                real_kafka.delete(topic)
        (new,) = cluster.add()
        assert new.send(edge("a", "new"), edge("b", "new")) > seq
        problem(poll(new, seq, old_id), 410, "query_replaced")
        assert {row["b"] for row in new.rows("q")} == {"new"}
