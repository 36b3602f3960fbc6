"""Three members under load, and each fault in turn. FYKE_TEST_ROUNDS runs all of them again."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.kafka.load import PARTITIONS, Load
from tests.kafka.undisturbed import QUERIES, RETENTION, check_changes, configuration
from tests.service.samples import problem
from tests.support.cluster import Cluster
from tests.support.forked import EAGER
from tests.support.server import eventually

ROUNDS = int(os.environ.get("FYKE_TEST_ROUNDS", "1"))


def kill_one(cluster, kafka):
    cluster.forget(cluster.owner(0)).kill()  # It is also the one that copies the source.
    cluster.settle()


def add_one(cluster, kafka):
    cluster.add()


def freeze_one(cluster, kafka):
    frozen = cluster.owner(0)
    os.kill(frozen.process.pid, signal.SIGSTOP)
    cluster.forget(frozen)
    cluster.settle()
    time.sleep(1)
    os.kill(frozen.process.pid, signal.SIGCONT)
    cluster.members.append(frozen)
    cluster.settle()


def replace_one(cluster, kafka):
    assert cluster.forget(cluster.members[0]).stop() == 0
    cluster.add()


def restart_the_broker(cluster, kafka):
    kafka.real.stop()
    for member in cluster.members:
        tick = member.http.post("/v1/events", json={"op": "tick", "ts": 1})
        problem(tick, 503, "broker_unreachable")
    kafka.real.start()
    cluster.settle()


def restart_all_with_empty_folders(cluster, kafka):
    for member in cluster.members:
        cluster.forget(member).kill()
    cluster.add(3)


FAULTS = [
    kill_one,
    add_one,
    freeze_one,
    replace_one,
    restart_the_broker,
    restart_all_with_empty_folders,
]


@contextmanager
def loaded(load, pool):
    load.is_over.clear()
    writers = [pool.submit(load.produce), *(pool.submit(load.post, n) for n in range(2))]
    try:
        time.sleep(1)
        yield
        time.sleep(1)
    finally:
        load.is_over.set()
    for writer in writers:
        writer.result()


def wait_for_rest(cluster, load):
    def is_at_rest():
        status = cluster.status()
        lags = {shard["lag"] for shard in status["cluster"]["shards"]}
        waiting = status["sinks"][0]["waiting_records"]
        return status["seq"] > len(load.events) and lags == {0} and not waiting

    eventually(is_at_rest)
    assert {member.status()["seq"] for member in cluster.members} == {len(load.events) + 1}


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_after_each_fault_every_query_has_the_changes_of_one_process(real_kafka, tmp_path, seed):
    topic, changes_topic = real_kafka.topic(PARTITIONS), real_kafka.topic(2)
    (config := tmp_path / "fyke.toml").write_text(configuration())
    flags = ["--config", str(config), "--retain", RETENTION, "--session-seconds", "3"]
    flags += ["--snapshots", str(tmp_path / "shared"), "--snapshot-mib", "0.1"]
    flags += ["--topic", topic, "--changes-topic", changes_topic]
    with (
        Cluster(real_kafka, tmp_path, *flags, env={EAGER: "1"}) as cluster,
        ThreadPoolExecutor(16) as pool,
    ):
        cluster.add(3)
        load = Load(seed, cluster, real_kafka, topic, patience_seconds=5)
        followers = {name: pool.submit(load.follow, name) for name in QUERIES}
        try:
            for fault in FAULTS:
                print(time.strftime("%X"), fault.__name__)
                with loaded(load, pool):
                    fault(cluster, real_kafka)
                wait_for_rest(cluster, load)
                eventually(lambda: load.has_followed(followers, len(load.events) + 1))
                records = [json.loads(each.value()) for each in real_kafka.committed(changes_topic)]
                check_changes(load, records, cluster.members[-1].rows)
        finally:
            load.last_seq = 0
        assert real_kafka.start_of(f"fyke.{cluster.name}.log.default") > 0
