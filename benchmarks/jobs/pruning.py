"""Time-ordered cycles tested in the search, against every cycle listed and filtered afterwards.

The filter's own time is left out, and so is that of the same stream with no query. The share pruned
is of whole matches, since the engine does not count partial ones.
"""

import json
from collections import Counter
from itertools import pairwise

import click

from benchmarks.jobs.replay import calls_of, replay
from examples.jobs import laundering
from fyke import Change, Definition, Engine

SHAPE = "MATCH (a:Account)-[hops:TRANSFER*3..5]->(a) WHERE all(t IN hops WHERE t.amount >= $least)"
TIMES = "[t IN hops | t.ts]"
PRUNED = f"{SHAPE} AND increasing({TIMES}) RETURN a, {TIMES} AS times"
LISTED = f"{SHAPE} RETURN a, {TIMES} AS times"
LEAST_AMOUNTS = [5000, 2500]


def tests_order_in_search(definition: dict) -> bool:
    plan = Engine().explain(Definition(**definition))
    guards = [stage.get("conditions_in_search", []) for stage in plan.get("stages", [plan])]
    return ".ts" in json.dumps(guards)


def in_order(change: Change) -> bool:
    return all(earlier < later for earlier, later in pairwise(change.row["times"]))


def counted(changes: list[Change]) -> Counter:
    return Counter((each.seq, each.diff, each.row["a"], *each.row["times"]) for each in changes)


def report(events: int) -> None:
    calls = calls_of(laundering.generate(events).events)
    bare = replay({}, calls).engine_seconds
    print("\n| Least amount | Matches | Pruned | In the search, s | Afterwards, s | Times faster |")
    print("| ---: | ---: | ---: | ---: | ---: | ---: |")
    for least in LEAST_AMOUNTS:
        both = [{"query": q, "params": {"least": least}, "window": "24h"} for q in (PRUNED, LISTED)]
        if [*map(tests_order_in_search, both)] != [True, False]:
            raise click.ClickException("only the first query should test the order in its search")
        pruned, listed = (replay({"cycles": definition}, calls) for definition in both)
        if counted(pruned.changes) != counted([*filter(in_order, listed.changes)]):
            raise click.ClickException("pruning and filtering give different changes")
        kept, found = (sum(max(each.diff, 0) for each in run.changes) for run in (pruned, listed))
        inside, after = pruned.engine_seconds - bare, listed.engine_seconds - bare
        print(
            f"| {least:,} | {found:,} | {1 - kept / found:.1%} | {inside:.2f} | {after:.2f} "
            f"| {after / inside:.1f} |",
            flush=True,
        )
