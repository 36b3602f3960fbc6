"""From `kill -9` of a query's owner until a subscriber on another member has a later change.

Payments keep coming meanwhile. The rebuild time is that of a member that starts afterwards with an
empty folder, from its assignment until it has restored the graph and built the same queries.
"""

import json
import threading
import time
from datetime import datetime

from benchmarks import payments, posting
from benchmarks.checks import check
from benchmarks.cluster.members import cluster_of
from fyke_server.config.settings import Settings
from tests.support.broker import Kafka
from tests.support.server import Server, eventually

EDGES, NODES = 1_000_000, 100_000
QUERIES = [
    "MATCH (a)-[t:PAID]->(b) WHERE t.amount > 9900 RETURN a, b",
    payments.ROUND_TRIPS,
    "MATCH (a)-[t:PAID]->() WHERE t.amount > 9000 RETURN a, count(*) AS large",
]


def report(kafka: Kafka, rounds: int) -> None:
    print(f"From a kill to changes, at {EDGES:,} edges and 2,000 events/s")
    for _ in range(rounds):
        outage, rebuild = _measure(kafka)
        target = Settings.session_seconds + 2 * rebuild
        print(f"  {outage:4.1f} s (target: {target:4.1f} s, as a rebuild takes {rebuild:.1f} s)")


def _measure(kafka: Kafka) -> tuple[float, float]:
    with cluster_of(kafka, 2, "--log-format", "json") as cluster:
        victim = cluster.owner(0)
        (survivor,) = set(cluster.members) - {victim}
        posting.post_all(survivor.port, list(payments.bodies(EDGES, 10_000, NODES)), 2)
        owned = (f"q{n}" for n in range(999) if cluster.owner(cluster.shard_of(f"q{n}")) is victim)
        names = [next(owned) for _ in QUERIES]
        for name, query in zip(names, QUERIES, strict=True):
            survivor.register(name, query)
        time.sleep(5)  # A quiet graph gets a snapshot.
        eventually(lambda: not victim.status()["storage"]["is_saving"])
        is_over = threading.Event()
        (paying := threading.Thread(target=_pay, args=(survivor, is_over))).start()
        try:
            with survivor.subscribe(names[0]) as subscriber:
                rows = len(subscriber.snapshot())
                time.sleep(2)
                victim.kill()
                began, killed_at = time.perf_counter(), _seq(survivor)
                changes = subscriber.changes(through=killed_at + 1000)
                outage = time.perf_counter() - began
                is_over.set()
                paying.join()
                changes += subscriber.changes(through=survivor.send({"node": "last"}))
        finally:
            is_over.set()
        expected = survivor.call("POST", "/v1/match", {"query": QUERIES[0]}, limit=10**6)["rows"]
        check("the rows", rows + sum(change["diff"] for change in changes), len(expected))
        cluster.forget(victim)
        cluster.forget(survivor).stop()
        lines = list(map(json.loads, cluster.add()[0].output.splitlines()))
    times = {line.get("event"): datetime.fromisoformat(line["time"]) for line in lines}
    return outage, (times["shards_built"] - times["assigned"]).total_seconds()


def _seq(member: Server) -> int:
    return member.send({"node": "mark"})


def _pay(member: Server, is_over: threading.Event) -> None:
    with posting.connected(member.port) as connection:
        for body in payments.bodies(10**9, 100, NODES, first=EDGES):
            posting.post(connection, body)
            if is_over.wait(0.05):
                return
