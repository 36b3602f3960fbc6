"""Timed runs of fyke on a workload, whose answers are checked."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping

from benchmarks import checks
from benchmarks.workload_counts import Workload, tally
from fyke import Engine, EventBatch


def check(place: str, found: Mapping[str, object], expected: Mapping[str, object]) -> None:
    for query, answer in found.items():
        checks.check(f"{place} {query}", answer, expected[query])


def time_counting(workload: Workload, engine: Engine) -> float:
    seconds, found = tally(engine, workload.stream)
    check(workload.name, found, workload.expected)
    return seconds


def build_rows(engine: Engine, stream: Iterable[EventBatch]) -> tuple[float, dict[str, int]]:
    """The seconds taken to write every change as JSON, and how many each query had."""
    seconds, rows = 0.0, Counter(dict.fromkeys(engine.queries(), 0))
    for batch in stream:
        started = time.perf_counter()
        blocks = engine.advance(batch)
        seconds += time.perf_counter() - started
        for block in blocks:
            rows[block.query] += len(block)
    return seconds, rows
