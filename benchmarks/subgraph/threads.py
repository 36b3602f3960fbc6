"""Two threads against one, counting: across queries, and across the changes of one query."""

import click

from benchmarks.subgraph.runs import time_counting
from benchmarks.workload_counts import Workload

SLOWEST = 3


def measure(workload: Workload, rounds: int) -> list[dict]:
    rows = [_compare(workload, list(workload.expected), "auto", rounds)]
    return rows + [_compare(workload, [query], "none", rounds) for query in _slowest(workload)]


def _slowest(workload: Workload) -> list[str]:
    """Chosen in a run of their own, so that a slow moment does not flatter the second thread."""
    engine = workload.engine(workload.expected, "none")
    time_counting(workload, engine)
    return sorted(workload.expected, key=lambda query: -engine.describe(query).seconds)[:SLOWEST]


def _compare(workload: Workload, queries: list[str], index: str, rounds: int) -> dict:
    runs = [
        [time_counting(workload, workload.engine(queries, index, threads)) for threads in (1, 2)]
        for _ in range(rounds)
    ]
    one, two = map(min, zip(*runs, strict=True))
    work = queries[0] if len(queries) == 1 else f"{len(queries)} together"
    click.echo(f"{workload.name} {work}: {one:.3f} s on one thread, {two:.3f} s on two")
    return {"workload": workload.name, "queries": work, "index": index, "one": one, "two": two}
