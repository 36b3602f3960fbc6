"""Many copies of each example rule against a few, and the time to register many distinct rules.

Copies that differ in a threshold are ten near the job's own, and the rest stricter. A rule that has
no parameter gets a condition on a `team`, and the nodes are dealt out to as many teams as there are
copies. Either way, the many copies have about as many changes in all as the few.
"""

import re
import time
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.checks import check
from benchmarks.engines import build_rows, loaded
from benchmarks.jobs.replay import CALLS_A_TURN
from benchmarks.planner.timing import in_batches, medians
from examples.jobs import JOBS
from fyke import Definition, Engine, EventBatch, QueryWarning

FEW, MANY = 10, 1000
EVENTS = 1_000_000  # As in `benchmarks.jobs`.


class Family(NamedTuple):
    job: str
    rule: str
    parameter: str
    value: Callable[[int], int] = int  # For each copy, by its number.
    owner: str = ""  # The node whose team is tested, as the rule writes it.

    def definition(self, copy: int) -> Definition:
        fields = JOBS[self.job].QUERIES[self.rule]
        query, params = (
            fields["query"],
            fields.get("params", {}) | {self.parameter: self.value(copy)},
        )
        if self.owner:
            query = query.replace(self.owner, f"{self.owner} {{team: $team}}")
        return Definition.of(fields | {"query": query, "params": params})


def _amount(copy: int) -> int:
    return 5000 + 10 * copy if copy < FEW else 100_000 + 100 * copy


FAMILIES = [
    Family("laundering", "rings", "large", _amount),
    Family("laundering", "scatter-gather", "large", _amount),
    Family("laundering", "scatter-gather", "mules", lambda copy: 5 + copy),
    Family("security", "spray", "accounts", lambda copy: 10 + copy),
    Family("security", "lateral-movement", "team", owner="entry:Flagged"),
    Family("operations", "impact", "team", owner="customer:Customer"),
    Family("operations", "silence", "team", owner="service:Service"),
    Family("recommendation", "suggestions", "friends", lambda copy: 3 + copy),
    Family("ownership", "control", "team", owner="owner:Sanctioned"),
]


def _with_teams(events: list[dict], teams: int) -> list[EventBatch]:
    def dealt(event: dict) -> dict:
        if "node" not in event or event.get("op") == "delete":
            return event
        return event | {
            "props": event.get("props", {}) | {"team": zlib.crc32(event["node"].encode()) % teams}
        }

    return in_batches(map(dealt, events), 1000)


def _replay(family: Family) -> tuple[list[float], list[list[int]]]:
    """The seconds of the few and of the many, which take turns, and each copy's changes."""
    events, counts = JOBS[family.job].generate(EVENTS).events, (FEW, MANY)
    streams = [_with_teams(events, count) for count in counts]
    del events  # Or the collector would walk its dictionaries while the clock runs.
    engines = [
        loaded([], {str(copy): family.definition(copy) for copy in range(count)})
        for count in counts
    ]
    seconds = [0.0, 0.0]
    for first in range(0, len(streams[0]), CALLS_A_TURN):
        for at, (engine, stream) in enumerate(zip(engines, streams, strict=True)):
            seconds[at] += build_rows(engine, stream[first : first + CALLS_A_TURN])[0]
    for engine in engines:
        engine.check_running()
    totals = [[*map(engine.describe, engine.queries())] for engine in engines]
    return seconds, [[each.added + each.removed for each in infos] for infos in totals]


def report() -> None:
    print(
        f"\n| Rule | Differs in | Changes of {FEW} | Of {MANY:,} | {FEW}, s | {MANY:,}, s | Ratio |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for family in FAMILIES:
        (few, many), (of_few, of_many) = _replay(family)
        alike = of_many if family.owner else of_many[:FEW]
        check(f"the changes of {family.rule}", sum(alike), sum(of_few))
        print(
            f"| {family.rule} | `${family.parameter}` | {sum(of_few):,} | {sum(of_many):,} "
            f"| {few:.2f} | {many:.2f} | {many / few:.2f} |",
            flush=True,
        )


def _register(count: int) -> float:
    """Register the example rules in turn, each with edge types of its own, and take one step."""
    rules = [fields for job in JOBS.values() for fields in job.QUERIES.values()]
    engine, began = Engine(), time.perf_counter()
    for number in range(count):
        fields = rules[number % len(rules)]
        query = re.sub(r":([A-Z_]{2,})\b", rf":\1_{number}", fields["query"])
        with warnings.catch_warnings(action="ignore", category=QueryWarning):
            engine.register(str(number), **fields | {"query": query})
    engine.apply({"src": "a", "dst": "b"})
    return time.perf_counter() - began


def report_registering(rounds: int) -> None:
    few, many = medians(
        {count: partial(_register, count) for count in (100, 1000)}, rounds
    ).values()
    print("\n| Registering 100 distinct rules, s | 1,000, s | Ratio |")
    print("| ---: | ---: | ---: |")
    print(f"| {few:.2f} | {many:.2f} | {many / few:.1f} |")
