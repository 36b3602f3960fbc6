"""What the property tests share. FYKE_TEST_SEEDS sets how many seeds each has."""

import json
import os
from collections import Counter

import pytest

from fyke import Engine
from tests.naive.graph import Graph

SEEDS = range(int(os.environ.get("FYKE_TEST_SEEDS", "24")))
seeded = pytest.mark.parametrize("seed", SEEDS)
briefly_seeded = pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
PLANS = ["auto", "dcs", "none"]


def under_each_plan(definition, threads=1, plans=PLANS):
    """An engine with one query for each plan, under the plan's name."""
    engine = Engine(threads=threads)
    for plan in plans:
        engine.register(plan, **definition, index=plan)
    return engine


def history(pattern, events):
    """The twin's result before any event, and after each."""
    graph = Graph()
    results = [pattern.rows(graph)]
    for event in events:
        graph.step(event)
        results.append(pattern.rows(graph))
    return results


def differences(results):
    """For each step that has any, the rows that it adds and those that it removes."""
    steps = {
        seq: (results[seq] - before, before - results[seq])
        for seq, before in enumerate(results[:-1], 1)
    }
    return {seq: both for seq, both in steps.items() if any(both)}


def by_step(changes):
    steps = {}
    for change in changes:
        side = steps.setdefault(change.seq, (Counter(), Counter()))[change.diff < 0]
        side[json.dumps(change.row, sort_keys=True)] += abs(change.diff)
    return steps


def by_query(changes):
    names = {change.query for change in changes}
    return {name: by_step(each for each in changes if each.query == name) for name in names}


def in_calls(rng, events):
    while events:
        size = rng.choice([1, 2, 5, 20])
        yield events[:size]
        events = events[size:]
