"""Memory after 2 windows and after 10, of a steady stream whose ids are ever new.

Each row is measured in a process of its own, which makes the stream as it goes.
"""

import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import click
import msgspec

import fyke
from benchmarks.jobs.replay import CALL, calls_of
from benchmarks.usage import resident_bytes
from examples.jobs.alerts import engine_with
from examples.jobs.streams import HOUR, START, Draws

WINDOW, EARLY, LATE = "1h", 2, 10
KINDS = {
    "pattern": "MATCH (a)-[t:PAID]->(b)-[u:PAID]->(c) WHERE t.ts < u.ts AND t.amount = u.amount",
    "aggregate": "MATCH (a)-[t:PAID]->(b) RETURN b, count(DISTINCT a), sum(t.amount), max(t.ts)",
    "absence": "MATCH (a)-[:PAID]->(b) WHERE NOT EXISTS { (b)-[:REVIEWED]->() } RETURN a, b",
    "path": "MATCH (a)-/ :REVIEWED :PAID*1..3 /->(b)",
    "scc": "CALL scc({types: ['PAID']})",
}


def hour_of_calls(hour: int, per_hour: int) -> Iterator[bytes]:
    """Accounts open at a steady rate, are busiest when new, and fall quiet within the hour."""
    draws, active = Draws(hour), per_hour // 4
    for first in range(0, per_hour, CALL):
        events = []
        for number in range(hour * per_hour + first, hour * per_hour + min(first + CALL, per_hour)):
            src, dst = (f"a{10**8 + number // 4 - draws.skewed(active)}" for _ in range(2))
            kind = "REVIEWED" if draws.random() < 0.05 else "PAID"
            edge = {"src": src, "type": kind, "dst": dst, "id": f"e{10**9 + number}"}
            ts = START + number * HOUR // per_hour
            events.append(edge | {"ts": ts, "props": {"amount": draws.randrange(100)}})
        yield from calls_of(events)


def measure(kinds: list[str], per_hour: int) -> list[tuple[int, int]]:
    """fyke's own bytes and the resident ones, early and late."""
    fyke.warm_up()
    queries = {kind: {"query": KINDS[kind], "window": WINDOW} for kind in kinds}
    engine, sizes = engine_with(queries), []
    engine.retain(WINDOW)
    for hour in range(LATE):
        for call in hour_of_calls(hour, per_hour):
            engine.advance(fyke.EventBatch.from_json(call))
        if hour + 1 in (EARLY, LATE):
            of_queries = sum(engine.describe(kind).memory_bytes for kind in kinds)
            sizes.append(
                (of_queries + engine.statistics().memory_bytes, resident_bytes(os.getpid()))
            )
    fresh = fyke.Engine()
    for call in hour_of_calls(LATE - 1, per_hour):
        fresh.advance(fyke.EventBatch.from_json(call))
    for kind in kinds:
        both = engine.results(kind), fresh.match(**queries[kind])
        kept, expected = (Counter(map(msgspec.json.encode, rows)) for rows in both)
        if kept != expected:
            raise click.ClickException(f"{kind}: the rows are not those of the last window alone")
    return sizes


def report(events: int) -> None:
    print(
        f"\n| Queries | fyke after {EARLY}, MB | After {LATE}, MB | Growth "
        f"| RSS after {EARLY}, MB | After {LATE}, MB | Growth |"
    )
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    rows = {"none": [], **{kind: [kind] for kind in KINDS}, "all five": list(KINDS)}
    for name, kinds in rows.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            sizes = process.submit(measure, kinds, max(events // LATE, CALL)).result()
        cells = (
            f"{early / 1e6:.1f} | {late / 1e6:.1f} | {late / early - 1:+.1%}"
            for early, late in zip(*sizes, strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
