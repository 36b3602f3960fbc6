"""Three members under load on three brokers, each of which is killed in its turn."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

from tests.cluster.ordeal import check_through
from tests.service.samples import edge
from tests.support.broker import Kafka
from tests.support.server import PATIENCE_SECONDS, eventually, free_port
from tools.kafka import Broker

REPLICATED = {
    "default.replication.factor": "3",
    "min.insync.replicas": "2",
    "offsets.topic.replication.factor": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
    "transaction.state.log.num.partitions": "3",
}


@pytest.fixture
def brokers(tmp_path):
    ports = [(free_port(), free_port()) for _ in range(3)]
    voters = ",".join(f"{node}@127.0.0.1:{own}" for node, (_, own) in enumerate(ports, 1))
    with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
        brokers = []
        for node, (port, controller) in enumerate(ports, 1):
            own = {
                "node.id": str(node),
                "controller.quorum.voters": voters,
                "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}",
            }
            (folder := tmp_path / f"broker-{node}").mkdir()
            brokers.append(stack.enter_context(Broker(folder, port, properties=REPLICATED | own)))
        list(pool.map(Broker.start, brokers))  # None is ready until two are.
        yield brokers


def kill_a_broker(broker, cluster, kafka):
    broker.process.kill()
    broker.process.wait()
    before = cluster.status()["seq"]
    eventually(lambda: cluster.status()["seq"] > before + 500)  # More than was on its way.
    cluster.settle()
    for member in cluster.members:
        path = f"/v1/graphs/g{broker.port}-{member.port}/events"
        eventually(lambda: member.http.post(path, json=edge(1, 2)).is_success)  # noqa: B023


def start_it_again(broker, cluster, kafka):
    broker.start()

    def is_in_sync():
        topics = kafka.admin.list_topics(timeout=PATIENCE_SECONDS).topics.values()
        return all(len(own.isrs) == 3 for topic in topics for own in topic.partitions.values())

    eventually(is_in_sync)


def test_no_broker_s_death_loses_or_repeats_a_change(brokers, tmp_path):
    kafka = Kafka(",".join(broker.address for broker in brokers), brokers[0])
    faults = [partial(own, each) for each in brokers for own in (kill_a_broker, start_it_again)]
    check_through(faults, kafka, tmp_path, seed=0)
