"""`kill -9` a real server at random moments, under load from HTTP and from Kafka.

FYKE_TEST_KILLS sets how many times. Past one round of them, the broker is restarted as well.
"""

import json
import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.kafka.load import PARTITIONS, Load
from tests.kafka.undisturbed import QUERIES, RETENTION, check_changes, configuration
from tests.support.forked import EAGER, serving
from tests.support.server import PATIENCE_SECONDS, eventually

KILLS = int(os.environ.get("FYKE_TEST_KILLS", "10"))
ROUND = 25  # Kills on one data folder.


def kill_when_there(server, name, patience, delay=0.0):
    """Kill the server a moment after its folder has this file, and say whether it still has."""
    path, deadline = server.data / name, time.monotonic() + patience
    while not path.exists() and time.monotonic() < deadline and server.process.poll() is None:
        time.sleep(0.0005)
    time.sleep(delay)
    server.kill()
    return path.exists()


def kill_repeatedly(rng, server, broker, kills):
    """Return how many kills came at each kind of moment."""
    moments, restart_at = Counter(), rng.randrange(kills) if KILLS > ROUND else None
    while moments.total() < kills:
        if restart_at is not None and moments.total() >= restart_at:
            broker.stop()
            broker.start()
            restart_at = None
        time.sleep(rng.uniform(0.1, 1))
        assert server.answers("/readyz")
        is_hit = kill_when_there(server, "snapshot.partial", rng.choice([0, 0, 2]))
        moments["during a snapshot" if is_hit else "under load"] += 1
        if moments.total() < kills and rng.random() < 0.3:
            server.launch()
            is_hit = kill_when_there(server, "replaying", PATIENCE_SECONDS, rng.uniform(0, 0.03))
            moments["during recovery" if is_hit else "just after recovery"] += 1
        server.start()
    return moments


@pytest.mark.parametrize("first", range(0, KILLS, ROUND))
def test_subscribers_and_the_changes_topic_equal_an_undisturbed_run(real_kafka, tmp_path, first):
    topic, changes_topic = real_kafka.topic(PARTITIONS), real_kafka.topic(2)
    (config := tmp_path / "fyke.toml").write_text(configuration())
    flags = ["--config", str(config), "--snapshot-mib", "0.01", "--retain", RETENTION]
    flags += ["--kafka", real_kafka.address, "--topic", topic, "--changes-topic", changes_topic]
    with (
        serving(tmp_path / "data", *flags, env={EAGER: "1"}) as server,
        ThreadPoolExecutor(16) as pool,
    ):
        load = Load(first, server, real_kafka, topic)
        writers = [pool.submit(load.produce), *(pool.submit(load.post, n) for n in range(2))]
        followers = {name: pool.submit(load.follow, name) for name in QUERIES}
        try:
            kills = min(ROUND, KILLS - first)
            moments = kill_repeatedly(random.Random(first), server, real_kafka.real, kills)
            load.is_over.set()
            for writer in writers:
                writer.result()
            eventually(lambda: server.status()["seq"] > len(load.events))
            server.drain()
            load.last_seq = server.status()["seq"]
        finally:
            load.is_over.set()
            load.last_seq = load.last_seq or 0
        for follower in followers.values():
            follower.result()
        assert load.last_seq == len(load.events) + 1
        records = [json.loads(each.value()) for each in real_kafka.committed(changes_topic)]
        check_changes(load, records, server.rows)
        assert "Traceback" not in server.output
    print(f"\n{dict(moments)}: {len(load.events):,} events, {len(records):,} changes")
