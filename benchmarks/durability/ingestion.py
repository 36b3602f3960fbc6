"""Requests of 1,000 events to a server with its default settings, against the library alone."""

import statistics
import tempfile
from pathlib import Path

from benchmarks import payments, posting
from benchmarks.checks import check
from fyke import Engine
from tests.support.server import serving

CONNECTIONS = (1, 4)


def report(events: int, rounds: int) -> None:
    requests = list(payments.bodies(events, 1000, events // payments.EDGES_PER_NODE))
    seconds: dict[int, list[float]] = {connections: [] for connections in (0, *CONNECTIONS)}
    for _ in range(rounds):
        engine = Engine()
        engine.register("q", payments.ROUND_TRIPS)
        seconds[0].append(payments.apply_all(engine, requests))
        for connections in CONNECTIONS:
            with tempfile.TemporaryDirectory() as data, serving(Path(data)) as server:
                server.register("q", payments.ROUND_TRIPS)
                seconds[connections].append(
                    posting.seconds_to_post(server.port, requests, connections)
                )
                check("the edges", server.status()["edges"], engine.statistics().edges)
    library = statistics.median(seconds[0])
    print(f"Ingestion of {events:,} events, 1,000 to a request; medians of {rounds} rounds")
    print(f"  the library     {events / library:9,.0f} events/s")
    for connections in CONNECTIONS:
        median = statistics.median(seconds[connections])
        ratio = f"{library / median:.2f}x (target: at least 0.5x)"
        print(
            f"  {connections} connection(s) {events / median:9,.0f} events/s: {ratio}", flush=True
        )
