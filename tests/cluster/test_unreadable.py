"""What a member must read, in Kafka and in an object store, when that is odd or out of order."""

import asyncio
from types import SimpleNamespace

import msgspec

import tests.support.store  # noqa: F401
from fyke import EventBatch
from fyke_server.config.settings import Settings
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.joining import check_store
from fyke_server.hosts.cluster.progress import GraphProgress
from fyke_server.hosts.cluster.replica_state import encode
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots
from fyke_server.storage.ledger import Delivery
from tests.service.samples import EDGES, edge, fan
from tests.support.batches import batch, produce_batch, record
from tests.support.cluster import Cluster
from tests.support.forked import EAGER
from tests.support.server import eventually


def test_a_shard_loads_past_an_empty_control_batch_and_a_header_key_that_is_not_utf_8(
    real_kafka, tmp_path
):
    with Cluster(real_kafka, tmp_path, shards=1) as cluster:
        (first,) = cluster.add()
        first.register("q", EDGES)
        first.send(edge(1, 2))
        assert cluster.forget(first).stop() == 0
        progress, log = (f"fyke.{cluster.name}.{own}" for own in ("progress", "log.default"))
        real_kafka.leave_an_empty_control_batch(
            progress, b"g", msgspec.msgpack.encode(GraphProgress())
        )
        entry = Delivery(EventBatch.from_objects([edge(2, 3)]))
        ((key, value),) = framing.split(encode(entry), 1000)
        produce_batch(real_kafka, log, batch([record(0, value, key, header=b"\xff")]))
        (second,) = cluster.add()
        assert len(second.rows("q")) == 2


def test_a_member_that_cannot_read_a_snapshot_serves_its_other_shards_and_tries_again(
    real_kafka, tmp_path
):
    store, outage = tmp_path / "store", tmp_path / "outage"
    flags = ["--snapshots", f"flaky://{store}", "--snapshot-mib", "0.01"]
    with Cluster(real_kafka, tmp_path, *flags, shards=2, env={EAGER: "1"}) as cluster:
        cluster.add(2)
        names = {cluster.shard_of(name): name for name in "abcdefgh"}
        staying, leaving = cluster.owner(0), cluster.owner(1)
        for name in names.values():
            staying.register(name, EDGES)
        staying.send(*fan(1000))
        eventually(lambda: list(store.glob("*/default.d/snapshot-*")))
        outage.write_text("read")
        leaving.send(edge("x", "y"))
        leaving.process.terminate()
        cluster.forget(leaving)

        def troubles():
            staying.send({"op": "tick", "ts": 1})  # Its graph goes on past the other shard.
            messages = [shard["message"] for shard in staying.status()["cluster"]["shards"]]
            return messages[1] and messages

        assert eventually(troubles) == [
            None,
            "cannot restore the graph 'default': StoreError: 503 Slow Down",
        ]
        assert len(staying.rows(names[0])) == 1001
        outage.unlink()
        cluster.settle()
        assert len(staying.rows(names[1])) == 1001


def test_a_member_that_cannot_list_the_snapshots_asks_again(tmp_path, caplog):
    async def run():
        store = ClusterSnapshots(f"flaky://{tmp_path}/store", "id")
        registry = SimpleNamespace(store_token=store.tokens()[0])
        (outage := tmp_path / "outage").write_text("ls")
        asyncio.get_running_loop().call_later(0.2, outage.unlink)
        await check_store(store, registry, Settings())

    asyncio.run(run())
    assert "cannot read --snapshots: StoreError: 503 Slow Down" in caplog.text
