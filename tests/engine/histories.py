"""What the property tests share. FYKE_TEST_SEEDS sets how many seeds each has."""

import json
import os
from collections import Counter

import pytest

from fyke import Definition, Engine
from tests.naive.graph import Graph
from tests.naive.subgraph import bag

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


def draw_history(draw, least_steps):
    """The first query and events from `draw` whose result changes that often, and the results."""
    while True:
        query, events = draw()
        results = history(query, events)
        if len(differences(results)) >= least_steps:
            return query, events, results


def rest_of(reader):
    """The rows that a reader has yet to give."""
    rows = []
    while not reader.done:
        rows += reader.read(100).values()
    return rows


def check_against_recomputing(definitions, events):
    """For longer streams than the twin has time for."""
    updater, baseline = Engine(), Engine()
    for number, definition in enumerate(definitions):
        updater.register(f"q{number}", **definition)
        baseline.register(f"q{number}", **definition | {"index": "recompute"})
    assert by_query(updater.apply(events)) == by_query(baseline.apply(events))


def prepare_anew(engine, fields):
    """A registration with a text of its own. `install` would drop a twin of a standing query."""
    return engine.prepare(Definition.of(fields | {"query": f"{fields['query']} // {engine.seq}"}))


def check_readers_and_late_registrations(rng, fields, events, results, *, most_work, rows_a_step):
    """Keep reading a query, and replacing it, while the events go on."""
    engine, readers, late, changes = Engine(), [], None, []
    engine.register("q", **fields)
    for event in events:
        changes += engine.apply(event)
        if late is None:
            readers.append((engine.reader("q"), []))
            late = prepare_anew(engine, fields)
        if any(late.work() for _ in range(rng.randint(0, most_work))):
            engine.install("q", late)
            late = None
        for reader, rows in readers:
            rows += reader.read(rows_a_step).values()
    assert by_step(changes) == differences(results)
    for reader, rows in readers:
        assert bag(rows + rest_of(reader)) == results[reader.seq]
