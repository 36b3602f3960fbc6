"""The memory of sixteen equal graphs, on one member and on two."""

import time

from benchmarks import payments
from benchmarks.checks import check
from benchmarks.cluster.members import cluster_of
from benchmarks.posting import HEADERS
from benchmarks.usage import resident_bytes
from fyke import Engine
from tests.support.broker import Kafka

GRAPHS, EDGES = 16, 100_000


def report(kafka: Kafka, rounds: int) -> None:
    requests, engine = list(payments.bodies(EDGES, 10_000, EDGES // 10)), Engine()
    payments.apply_all(engine, requests)
    most = {}
    for members in (1, 2):
        with cluster_of(kafka, members) as cluster:
            first, pids = cluster.members[0], [member.process.pid for member in cluster.members]
            empty = list(map(resident_bytes, pids))
            for path in (f"/v1/graphs/tenant-{number}" for number in range(GRAPHS)):
                for body in requests:
                    first.http.post(f"{path}/events", content=body, headers=HEADERS)
                edges = first.call("GET", f"{path}/status")["edges"]
                check("the edges", edges, engine.statistics().edges)
            time.sleep(3)
            held = [member["memory_bytes"] for member in cluster.status()["cluster"]["members"]]
            grown = [resident_bytes(pid) - before for pid, before in zip(pids, empty, strict=True)]
            most[members] = max(held), max(grown)
    print(f"{GRAPHS} graphs of {EDGES:,} edges, in MiB on the fuller member")
    for what, one, two in zip(["the graphs", "the process's growth"], *most.values(), strict=True):
        print(
            f"  {what:21} {one / 2**20:5.0f} alone, {two / 2**20:5.0f} of two: {two / one:.2f}x",
            end="",
        )
        print(" (target: at most 0.7x)")
