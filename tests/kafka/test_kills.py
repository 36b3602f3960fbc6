"""`kill -9` a real server at random moments, under load from HTTP and from Kafka.

FYKE_TEST_KILLS sets how many times. Past one round of them, the broker is restarted as well.
"""

import json
import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from fyke import Engine
from tests.kafka.load import PARTITIONS, Load
from tests.service.samples import bag
from tests.support.forked import EAGER, serving
from tests.support.server import PATIENCE_SECONDS, eventually

KILLS = int(os.environ.get("FYKE_TEST_KILLS", "10"))
ROUND = 25  # Kills on one data folder.
RETENTION = "600ms"

_CYCLE = "MATCH (a:A)-[:R]->(b)-[:S]->(a)"
QUERIES = {
    "order": {"query": Load.ORDER},
    "triangles": {"query": "MATCH (a)-[:R]->(b)-[:R]->(c)-[:R]->(a)", "index": "dcs"},
    "windowed": {"query": "MATCH (a)-[x:R]->(b)-[y:S]->(a) WHERE x.w < y.w", "window": "300ms"},
    "grouped": {"query": "MATCH (a:A)-[e]->() RETURN a, count(*) AS n, sum(e.w) AS total"},
    "absent": {"query": "MATCH (a:A)-[:R]->(b:B) WHERE NOT EXISTS { (b)-[:S]->(a) } RETURN a, b"},
    "simulation": {"query": _CYCLE, "semantics": "simulation"},
    "bounded": {"query": "MATCH (a:A)-[:R*1..2]->(b:B)", "semantics": "dual_simulation"},
    "strong": {"query": _CYCLE, "semantics": "strong_simulation"},
    "paths": {"query": "MATCH (a:A)-/ :R+ :S /->(b:B)"},
    "components": {"query": "CALL scc({types: ['R']})"},
    "keywords": {"query": "CALL keyword_search({keywords: ['A', 'B'], bound: 2})"},
}


def configuration():
    tables = [
        f"[queries.{name}]\n" + "".join(f"{key} = {json.dumps(own[key])}\n" for key in own)
        for name, own in QUERIES.items()
    ]
    return "\n".join(["version = 1", *tables])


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


def summed(changes):
    totals = Counter()
    for change in changes:
        row = json.dumps(change["row"], sort_keys=True)
        totals[change["seq"], change.get("clock"), change.get("expired", False), row] += change[
            "diff"
        ]
    return dict(totals)


def undisturbed(events):
    engine = Engine()
    for name, definition in QUERIES.items():
        engine.register(name, **definition)
    changes = msgspec.to_builtins(engine.retain(RETENTION) + engine.apply(events))
    return engine, {name: summed(c for c in changes if c["query"] == name) for name in QUERIES}


def check_order(load, changes):
    """Return the events in the log's order, in which each must be exactly once."""
    seqs = {change["row"]["number"]: change["seq"] for change in changes if change["diff"] > 0}
    assert sorted(seqs) == sorted(load.events)
    assert sorted(seqs.values()) == list(range(2, load.last_seq + 1))  # The retention is step 1.
    assert load.acknowledged == {number: seqs[number] for number in load.acknowledged}
    for numbers in load.produced:
        assert numbers == sorted(numbers, key=seqs.get)
    return [load.events[number] for number in sorted(seqs, key=seqs.get)]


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
            eventually(lambda: server.status()["sinks"][0]["waiting_records"] == 0)
            load.last_seq = server.status()["seq"]
        finally:
            load.is_over.set()
            load.last_seq = load.last_seq or 0
        followed = {name: follower.result() for name, follower in followers.items()}
        engine, expected = undisturbed(check_order(load, followed["order"][1]))
        records = [json.loads(each.value()) for each in real_kafka.committed(changes_topic)]
        for name, (query_id, changes) in followed.items():
            own = [record for record in records if record["query"] == name]
            assert {(record["type"], record["query_id"]) for record in own} == {
                ("change", query_id)
            }
            assert summed(changes) == summed(own) == expected[name]
            assert [record["seq"] for record in own] == [change["seq"] for change in changes]
            assert bag(server.rows(name)) == bag(engine.results(name))
        assert "Traceback" not in server.output
    print(f"\n{dict(moments)}: {len(load.events):,} events, {len(records):,} changes")
