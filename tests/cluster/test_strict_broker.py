"""A broker as a provider runs it: with small messages, rules for new topics, and access lists."""

import asyncio
import shutil
import subprocess
from pathlib import Path

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.elections import UNCLEAN_ELECTIONS
from fyke_server.hosts.cluster.broker import Broker
from tests.kafka.topics import outline
from tests.service.samples import EDGES, edge, fan, problem
from tests.support import broker
from tests.support.broker import Kafka
from tests.support.cluster import Cluster
from tests.support.forked import serving
from tests.support.server import PATIENCE_SECONDS, eventually
from tools.kafka import install, running

PROPERTIES = {
    "message.max.bytes": "20000",
    "create.topic.policy.class.name": "TopicPolicy",
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "allow.everyone.if.no.acl.found": "true",
}


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    if not (shutil.which("javac") and shutil.which("mvn")):
        pytest.skip("the broker's policy needs a JDK and Maven")
    classes, policy = tmp_path_factory.mktemp("classes"), Path(broker.__file__).parent
    command = ["javac", "-cp", f"{install()}/*", "-d", classes, policy / "TopicPolicy.java"]
    subprocess.run(command, check=True)
    with running(properties=PROPERTIES, class_path=[classes]) as real:
        yield Kafka(real.address, real)


def allow_only(kafka, topic, *operations):
    resource = ResourceType.TOPIC, topic, ResourcePatternType.LITERAL
    rights = [
        AclBinding(*resource, "User:ANONYMOUS", "*", each, AclPermissionType.ALLOW)
        for each in operations
    ]
    for made in kafka.admin.create_acls(rights).values():
        made.result(PATIENCE_SECONDS)


def test_a_cluster_fits_its_topics_and_its_records_to_the_broker(strict, tmp_path):
    topic, changes = strict.topic(), strict.topic()
    flags = ["--topic", topic, "--changes-topic", changes]
    with Cluster(strict, tmp_path, *flags, shards=2) as cluster:
        (first,) = cluster.add()
        first.register("q", EDGES)
        first.send(*fan(3000))
        for start in range(0, 3000, 200):
            strict.produce(topic, (edge("b", number) for number in range(start, start + 200)))
        eventually(lambda: len(strict.committed(changes)) == 6000)
        assert outline(strict, changes) == [("change", seq) for seq in range(1, 6001)]

        refused = problem(first.http.put("/v1/graphs/forbidden"), 503, "broker_unreachable")
        assert "that name is against the house rules" in refused["detail"]
        assert cluster.forget(first).stop() == 0
        assert "max.message.bytes" not in first.output
        (second,) = cluster.add()
        assert len(second.rows("q")) == 6000


def test_a_member_refuses_a_topic_whose_unclean_elections_it_may_not_forbid(strict):
    async def connect(cluster):
        async with Broker(Settings(kafka=strict.address, cluster=cluster)):
            pass

    for cluster in ("clean", "unclean"):
        topic = strict.topic(name=f"fyke.{cluster}.log.default")
        if cluster == "unclean":
            strict.configure(topic, UNCLEAN_ELECTIONS, "true")
        allow_only(strict, topic, AclOperation.READ, AclOperation.DESCRIBE_CONFIGS)
    asyncio.run(connect("clean"))
    with pytest.raises(BrokerError, match=f"{topic!r} allows unclean elections.*=false on it"):
        asyncio.run(connect("unclean"))


def test_a_sink_that_may_not_ask_for_its_topic_s_limit_finds_it_by_trial(strict, tmp_path):
    topic = strict.topic()
    allow_only(strict, topic, AclOperation.READ, AclOperation.WRITE)
    with serving(tmp_path, "--kafka", strict.address, "--changes-topic", topic) as server:
        server.register("q", EDGES)
        server.send(*fan(3000))
        server.drain()
        assert "max.message.bytes" in server.output
    assert outline(strict, topic) == [("change", seq) for seq in range(1, 3001)]


def test_a_sink_that_may_not_see_its_topic_says_so(strict, tmp_path):
    topic = strict.topic()
    allow_only(strict, topic, AclOperation.ALTER_CONFIGS)
    with serving(tmp_path, "--kafka", strict.address, "--changes-topic", topic) as server:
        assert "Authorization" in eventually(lambda: server.status()["sinks"][0]["message"])
