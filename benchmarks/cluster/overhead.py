"""A cluster of one against a single server, with one selective query, by HTTP and from a topic."""

import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks import backlog, payments, posting
from benchmarks.checks import check
from benchmarks.cluster.members import cluster_of
from benchmarks.usage import cpu_seconds
from fyke import Engine, EventBatch
from tests.support.broker import Kafka
from tests.support.server import Server, serving

EVENTS, REQUEST, PARTITIONS, IDLE_SECONDS = 1_000_000, 1000, 4, 5
WAYS = {"HTTP, one connection": 1, "HTTP, four connections": 4, "a topic's backlog": 0}


def report(kafka: Kafka, rounds: int) -> None:
    requests = list(payments.bodies(EVENTS, REQUEST, EVENTS // payments.EDGES_PER_NODE))
    engine, topic = Engine(), kafka.topic(PARTITIONS)
    payments.apply_all(engine, requests)
    records = b"".join(requests).splitlines()
    for partition in range(PARTITIONS):
        kafka.produce(topic, records[partition::PARTITIONS], partition)
    expected = len(engine.match(payments.ROUND_TRIPS))
    seconds, cpu = defaultdict(list), []

    def run(server: Server, connections: int) -> float:
        if connections:
            server.register("q", payments.ROUND_TRIPS)
            took = posting.seconds_to_post(server.port, requests, connections)
        else:
            per_second, _ = backlog.follow(server, "q", EVENTS)
            took = EVENTS / per_second
        check("the edges", server.status()["edges"], engine.statistics().edges)
        if connections != 4:  # There, the order of two payments between the same ends may differ.
            check("the rows", len(server.rows("q")), expected)
        return took

    for _ in range(rounds):
        for way, connections in WAYS.items():
            with tempfile.TemporaryDirectory() as folder:
                config = Path(folder, "fyke.toml")
                config.write_text(f"version = 1\nqueries.q.query = '{payments.ROUND_TRIPS}'")
                flags = [] if connections else ["--topic", topic, "--config", str(config)]
                broker = ["--kafka", kafka.address] if flags else []
                with serving(Path(folder, "data"), *broker, *flags) as server:
                    seconds[way, "single"].append(run(server, connections))
                with cluster_of(kafka, 0, *flags) as cluster:
                    member = cluster.launch()
                    member.wait_until_ready()
                    before = cpu_seconds(member.process.pid)
                    seconds[way, "cluster"].append(run(member, connections))
                    cpu += [cpu_seconds(member.process.pid) - before] if connections == 4 else []
    print(f"Ingestion of {EVENTS:,} events, in events/s; medians of {rounds} rounds")
    for way in WAYS:
        single, member = (
            EVENTS / statistics.median(seconds[way, host]) for host in ("single", "cluster")
        )
        print(f"  {way:23} {single:8,.0f} single, {member:8,.0f} in a cluster of one: ", end="")
        print(f"{member / single:.2f}x (target: at least 0.5x)")
    size = len(EventBatch.from_json(requests[-1]).to_bytes()) / REQUEST
    print(f"  an event takes {size:.0f} B of the log, and ", end="")
    print(f"{1e6 * statistics.median(cpu) / EVENTS:.1f} us of the member's processor")
    _report_idle(kafka)


def _report_idle(kafka: Kafka) -> None:
    with cluster_of(kafka, 1) as cluster:
        (member,), shares = cluster.members, []
        for graphs in (0, 20):
            for number in range(graphs):
                member.call("POST", f"/v1/graphs/g{number}/events", {"node": "n"})
            time.sleep(IDLE_SECONDS)
            before = cpu_seconds(member.process.pid)
            time.sleep(IDLE_SECONDS)
            shares.append((cpu_seconds(member.process.pid) - before) / IDLE_SECONDS)
    print(f"  an idle member takes {shares[0]:.1%} of a core, and ", end="")
    print(f"{(shares[1] - shares[0]) / graphs:.2%} more for each graph")
