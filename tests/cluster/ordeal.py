"""Put three loaded members through some faults, and compare them with one process after each."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.kafka.load import PARTITIONS, Load
from tests.kafka.undisturbed import QUERIES, RETENTION, check_changes, configuration
from tests.support.cluster import Cluster
from tests.support.forked import EAGER
from tests.support.server import eventually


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


def check_through(faults, kafka, folder, seed):
    topic, changes_topic = kafka.topic(PARTITIONS), kafka.topic(2)
    (config := folder / "fyke.toml").write_text(configuration())
    flags = ["--config", str(config), "--retain", RETENTION, "--session-seconds", "3"]
    flags += ["--snapshots", str(folder / "shared"), "--snapshot-mib", "0.1"]
    flags += ["--topic", topic, "--changes-topic", changes_topic]
    with (
        Cluster(kafka, folder, *flags, env={EAGER: "1"}) as cluster,
        ThreadPoolExecutor(16) as pool,
    ):
        cluster.add(3)
        load = Load(seed, cluster, kafka, topic, patience_seconds=5)
        followers = {name: pool.submit(load.follow, name) for name in QUERIES}
        try:
            for fault in faults:
                print(time.strftime("%X"), fault)
                with loaded(load, pool):
                    fault(cluster, kafka)
                wait_for_rest(cluster, load)
                eventually(lambda: load.has_followed(followers, len(load.events) + 1))
                records = [json.loads(each.value()) for each in kafka.committed(changes_topic)]
                check_changes(load, records, cluster.members[-1].rows)
        finally:
            load.last_seq = 0
        assert kafka.start_of(f"fyke.{cluster.name}.log.default") > 0
