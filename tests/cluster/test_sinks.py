"""Records that a webhook refuses stay set aside when their shard moves."""

import asyncio
import uuid

import pytest
from msgspec.structs import replace

from fyke_server.config.settings import Settings, Sink
from fyke_server.connectors.sinks.protocols import StaleError
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.hosts.cluster.sink_queue import TopicQueue
from fyke_server.storage.checkpoints import Batch, Parked, Place, Query
from tests.cluster.test_moves import name_in
from tests.service.samples import EDGES, edge, fan, problem
from tests.support.cluster import Cluster
from tests.support.receiver import SECRET, receiving
from tests.support.server import eventually

SINKS = """
version = 1
[sinks.alerts]
url = "{url}/alerts"
secret = "{secret}"
on = "enter"
[sinks.all]
url = "{url}/all"
secret = "{secret}"
"""


def test_parked_and_held_records_outlast_a_takeover_and_any_member_retries(real_kafka, tmp_path):
    def seqs(sink, query, graph=None):
        records = receiver.records(f"/{sink}")
        return [r["seq"] for r in records if (r["query"], r.get("graph")) == (query, graph)]

    def counts(path="/v1"):
        problems = cluster.members[0].call("GET", f"{path}/status")["problems"]
        return [(each["code"], each["count"]) for each in problems]

    def totals():
        return [(s["waiting_records"], s["parked_records"]) for s in cluster.status()["sinks"]]

    config = tmp_path / "fyke.toml"
    flags = ["--config", str(config), "--session-seconds", "2"]
    with receiving() as receiver, Cluster(real_kafka, tmp_path, *flags, shards=2) as cluster:
        config.write_text(SINKS.format(url=receiver.url, secret=SECRET))
        receiver.refusal = lambda r: 422 if r["seq"] == 2 and "graph" not in r else None
        cluster.add(2)
        first, second = cluster.owner(0), cluster.owner(1)
        names = [name_in(cluster, shard, "q") for shard in (0, 1)]
        for name in names:
            first.register(name, EDGES, sinks=["alerts", "all"])
        first.send(*fan(3))
        set_aside = [("parked_records", 1)] * 2 + [("query_held_back", 2)] * 2
        eventually(lambda: counts() == set_aside and totals() == [(0, 2), (4, 0)])
        eventually(lambda: all(seqs("alerts", name) == [1, 3] for name in names))
        described = [second.call("GET", f"/v1/queries/{name}") for name in names]
        for query in (*described, *first.call("GET", "/v1/queries")["queries"]):
            codes = sorted(each["code"] for each in query["problems"])
            assert codes == ["parked_records", "query_held_back"]

        # Queries of these names in another graph share a shard with a held one, and go on.
        for name in names:
            first.call("PUT", f"/v1/graphs/acme/queries/{name}", {"query": EDGES, "sinks": ["all"]})
        first.call("POST", "/v1/graphs/acme/events", fan(3))
        eventually(lambda: all(seqs("all", name, "acme") == [1, 2, 3] for name in names))
        assert counts("/v1/graphs/acme") == []
        assert second.call("POST", "/v1/graphs/acme/sinks/alerts/retry") == {"records": 0}
        problem(second.http.post("/v1/sinks/other/retry"), 404, "unknown_sink")
        assert second.call("POST", "/v1/sinks/alerts/retry") == {"records": 2}

        cluster.forget(first).kill()
        second.send(edge(1, 2, props={"text": "." * 1000}))
        set_aside[2:] = [("query_held_back", 3)] * 2
        eventually(lambda: counts() == set_aside and totals() == [(0, 2), (6, 0)])
        assert [seqs("all", name) for name in names] == [[1], [1]]

        receiver.refusal = lambda record: None
        second.call("POST", "/v1/sinks/alerts/retry")
        second.call("POST", "/v1/sinks/all/retry")
        eventually(lambda: counts() == [] and totals() == [(0, 0), (0, 0)])
        assert [seqs("all", name) for name in names] == [[1, 2, 3, 4]] * 2
        assert [sorted(seqs("alerts", name)) for name in names] == [[1, 2, 3, 4]] * 2
    refused = [each for each in receiver.attempts if each.status == 422]
    assert {each.id for each in refused} <= {e.id for e in receiver.attempts if e.status == 204}


def test_a_former_owner_cannot_replace_a_checkpoint_however_large(real_kafka):
    def parking(checkpoint, name):
        record = Batch(Place(0), Place(1), name, "q", b"." * 1_500_000 + b"\n")
        entry = Parked(record, Query("default", "q"), 1, "refused")
        return replace(checkpoint, parked=checkpoint.parked | {name: entry})

    async def check():
        async with Broker(settings) as broker:
            await broker.admin.create(*broker.topics.shard_specs())
            shard = Shard(0, broker, None, asyncio.Condition())
            former, owner, heir = (TopicQueue("hook", shard, broker, "s") for _ in range(3))
            stale = await former.load()
            await owner.save(checkpoint := parking(await owner.load(), "first"))
            with pytest.raises(StaleError):
                await former.save(parking(stale, "stale"))
            await owner.save(checkpoint := parking(checkpoint, "second"))
            assert await heir.load() == checkpoint

    name, sinks = f"c{uuid.uuid4().hex[:8]}", (Sink(name="hook"),)
    settings = Settings(kafka=real_kafka.address, cluster=name, shards=1, sinks=sinks)
    asyncio.run(check())
