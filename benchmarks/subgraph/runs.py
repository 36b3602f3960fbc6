"""Timed runs of fyke on a workload, whose answers are checked."""

from collections.abc import Mapping

from benchmarks import checks
from benchmarks.engines import tally
from benchmarks.workload_counts import Workload
from fyke import Engine


def check(place: str, found: Mapping[str, object], expected: Mapping[str, object]) -> None:
    for query, answer in found.items():
        checks.check(f"{place} {query}", answer, expected[query])


def time_counting(workload: Workload, engine: Engine) -> float:
    seconds, found = tally(engine, workload.stream)
    check(workload.name, found, workload.expected)
    return seconds
