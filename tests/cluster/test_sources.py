"""A cluster's topics, and what its copier carries over to the next."""

import asyncio
from contextlib import closing

import pytest
from confluent_kafka.admin import ConfigSource

from fyke import EventBatch
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.elections import UNCLEAN_ELECTIONS
from fyke_server.errors import ServeError
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.migration import migrate
from fyke_server.names import graph_folder
from fyke_server.storage.ledger import Delivery, Partition, Receipt
from fyke_server.storage.log import SqliteLog
from tests.kafka.topics import problems, source
from tests.service.samples import edge
from tests.support.cluster import Cluster
from tests.support.server import eventually


def test_a_cluster_s_topics_forbid_unclean_elections_and_so_do_earlier_ones(real_kafka):
    earlier = real_kafka.topic(name="fyke.votes.log.old")
    other = real_kafka.topic(name="fyke.votes-2.log.old")
    for topic in (earlier, other):
        real_kafka.configure(topic, UNCLEAN_ELECTIONS, "true")
    real_kafka.configure(earlier, "retention.ms", "-1")

    async def found():
        async with Broker(Settings(kafka=real_kafka.address, cluster="votes")) as broker:
            topics = broker.topics
            plans = [topics.registry_spec(), topics.log_spec("new"), *topics.shard_specs()]
            return await broker.admin.create(*plans)

    def forbids(topic):
        setting = real_kafka.setting(topic, UNCLEAN_ELECTIONS)
        return (setting.value, setting.source) == ("false", ConfigSource.DYNAMIC_TOPIC_CONFIG.value)

    made = asyncio.run(found())
    eventually(lambda: all(map(forbids, [earlier, *made])))
    assert not forbids(other)
    assert real_kafka.setting(earlier, "retention.ms").value == "-1"


def test_a_folder_in_which_a_graph_is_ahead_of_the_default_graph_is_not_migrated(tmp_path):
    for graph, offset in [("default", 5), ("behind", 3), ("further", 8)]:
        (folder := graph_folder(tmp_path, graph)).mkdir(parents=True, exist_ok=True)
        with closing(SqliteLog(folder / "log.sqlite")) as log:
            delivery = Delivery(EventBatch.from_objects([]), offsets={Partition("t", 0): offset})
            log.ledger.save(delivery, Receipt(0, 0))
    with pytest.raises(ServeError, match="which the graph 'further' has had"):
        asyncio.run(migrate(Settings(data=tmp_path)))


def test_held_records_are_applied_once_when_another_member_takes_over(real_kafka, tmp_path):
    topic = real_kafka.topic()
    flags = ["--topic", topic, "--graph-field", "tenant", "--lateness", "1h", "--allow-gap", topic]
    hour = 3_600_000

    def pay(*hours):
        real_kafka.produce(topic, [edge("a", "b", ts=own * hour, tenant="acme") for own in hours])

    def has(edges, held):
        status = cluster.members[0].http.get("/v1/graphs/acme/status").json()
        own = source(cluster.members[0])
        return (status.get("edges"), own["held"], own["lag"]) == (edges, held, held)

    with Cluster(real_kafka, tmp_path, *flags, "--session-seconds=3", shards=2) as cluster:
        cluster.add(2)
        pay(10, 1, 2, 10, 3)
        eventually(lambda: has(edges=3, held=2))
        cluster.forget(cluster.owner(0)).kill()
        cluster.settle()
        real_kafka.produce(topic, [b"no event"])
        pay(4, 12)
        eventually(lambda: has(edges=6, held=1))
        assert source(cluster.members[0])["rejected"] == 1
        assert problems(cluster.members[0])["rejected_records"]["count"] == 1

        cluster.forget(cluster.members[0]).kill()
        real_kafka.delete(topic)
        real_kafka.topic(name=topic)
        pay(20, 13)
        cluster.add()
        eventually(lambda: has(edges=7, held=1))
        assert "made anew" in problems(cluster.members[0])["source_gap"]["message"]
