"""Time-ordered cycles tested in the search, against every cycle listed and filtered afterwards.

The filter's own time is left out, and so is that of the same stream with no query.
Both sides search with no index, so that their partial matches can be compared.
"""

import json
from collections import Counter
from itertools import pairwise

import click

from benchmarks.jobs.replay import Run, calls_of, replay
from examples.jobs import laundering
from fyke import Change, Definition, Engine

SHAPE = "MATCH (a:Account)-[hops:TRANSFER*3..5]->(a) WHERE all(t IN hops WHERE t.amount >= $least)"
TIMES = "[t IN hops | t.ts]"
PRUNED = f"{SHAPE} AND increasing({TIMES}) RETURN a, {TIMES} AS times"
LISTED = f"{SHAPE} RETURN a, {TIMES} AS times"
# The least amount, and how much of the stream to take. The less it is, the more is left to search.
STREAMS = [(5000, 1), (2500, 1), (1000, 1), (500, 0.4), (250, 0.3)]


def tests_order_in_search(definition: dict) -> bool:
    plan = Engine().explain(Definition(**definition))
    guards = [stage.get("conditions_in_search", []) for stage in plan.get("stages", [plan])]
    return ".ts" in json.dumps(guards)


def in_order(change: Change) -> bool:
    return all(earlier < later for earlier, later in pairwise(change.row["times"]))


def counted(changes: list[Change]) -> Counter:
    return Counter((each.seq, each.diff, each.row["a"], *each.row["times"]) for each in changes)


def partial_matches(run: Run) -> int:
    drivers = run.engine._core._queries["cycles"].body.drivers
    return sum(driver.matcher._runner.search.partial_matches for driver in drivers)


def report(events: int) -> None:
    calls = calls_of(laundering.generate(events).events)
    print(
        "\n| Least amount | Events | Cycles | Cycles pruned | Partial matches pruned "
        "| In the search, s | Afterwards, s | Time saved | Times faster |"
    )
    print("| ---: " * 9 + "|")
    for least, share in STREAMS:
        both = [
            {"query": q, "params": {"least": least}, "window": "24h", "index": "none"}
            for q in (PRUNED, LISTED)
        ]
        if [*map(tests_order_in_search, both)] != [True, False]:
            raise click.ClickException("only the first query should test the order in its search")
        part = calls[: max(1, int(share * len(calls)))]
        bare, pruned, listed = replay(part, {}, *({"cycles": definition} for definition in both))
        ordered, cycles = pruned.changes, listed.changes
        if counted(ordered) != counted([*filter(in_order, cycles)]):
            raise click.ClickException("pruning and filtering give different changes")
        kept, found = (sum(max(each.diff, 0) for each in changes) for changes in (ordered, cycles))
        inside, after = (run.engine_seconds - bare.engine_seconds for run in (pruned, listed))
        print(
            f"| {least:,} | {bare.engine.seq:,} | {found:,} | {1 - kept / found:.0%} "
            f"| {1 - partial_matches(pruned) / partial_matches(listed):.0%} "
            f"| {inside:.2f} | {after:.2f} | {1 - inside / after:.0%} | {after / inside:.1f} |",
            flush=True,
        )
