"""The memory of sixteen equal graphs, on one member and on two."""

import time

from benchmarks.cluster.members import cluster_of, resident_bytes
from benchmarks.durability import payments
from fyke import Engine
from tests.support.broker import Kafka

GRAPHS, EDGES = 16, 100_000
_HEADERS = {"Content-Type": "application/x-ndjson"}


def report(kafka: Kafka, rounds: int) -> None:
    requests, engine = list(payments.bodies(EDGES, 10_000, EDGES // 10)), Engine()
    payments.apply_all(engine, requests)
    most = {}
    for members in (1, 2):
        with cluster_of(kafka, members) as cluster:
            first, empty = cluster.members[0], list(map(resident_bytes, cluster.members))
            for path in (f"/v1/graphs/tenant-{number}" for number in range(GRAPHS)):
                for body in requests:
                    first.http.post(f"{path}/events", content=body, headers=_HEADERS)
                edges = first.call("GET", f"{path}/status")["edges"]
                payments.check("the edges", edges, engine.statistics().edges)
            time.sleep(3)
            held = [own["memory_bytes"] for own in cluster.status()["cluster"]["members"]]
            grown = [resident_bytes(m) - own for m, own in zip(cluster.members, empty, strict=True)]
            most[members] = max(held), max(grown)
    print(f"{GRAPHS} graphs of {EDGES:,} edges, in MiB on the fuller member")
    for what, one, two in zip(["the graphs", "the process's growth"], *most.values(), strict=True):
        print(
            f"  {what:21} {one / 2**20:5.0f} alone, {two / 2**20:5.0f} of two: {two / one:.2f}x",
            end="",
        )
        print(" (target: at most 0.7x)")
