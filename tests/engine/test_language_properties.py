"""Random queries over the whole language, each held to the naive twin after every step."""

import copy
import json
from collections import Counter

import pytest

from fyke import Engine
from tests.engine import queries
from tests.engine.histories import (
    briefly_seeded,
    by_query,
    by_step,
    check_readers_and_late_registrations,
    differences,
    in_calls,
    seeded,
)
from tests.engine.queries.scenarios import reported, scenario
from tests.naive.graph import Graph
from tests.naive.subgraph import bag

each_round = pytest.mark.parametrize("round", range(3))


def check_every_step(make, seed, steps=30):
    _, query, events, results = scenario(make, seed, steps)
    with reported(seed, query):
        engine, expected = Engine(), differences(results)
        engine.register("q", **query.definition())
        assert bag(engine.results("q")) == results[0]
        for seq, event in enumerate(events, 1):
            changes = by_step(engine.apply(event))
            assert changes == ({seq: expected[seq]} if seq in expected else {}), (seq, event)
            assert bag(engine.results("q")) == results[seq], (seq, event)


def check_late_registration(seed):
    rng, query, events, results = scenario(queries.query, seed)
    with reported(seed, query):
        engine, loaded = Engine(), rng.randint(1, len(events) // 2)
        engine.apply(events[:loaded])
        engine.register("q", **query.definition())
        assert bag(engine.results("q")) == results[loaded]
        later = {seq: both for seq, both in differences(results).items() if seq > loaded}
        assert by_step(engine.apply(events[loaded:])) == later
        assert bag(engine.results("q")) == results[-1]


def expiries(query, events, results):
    """For each step that has any, the rows that it retracts and that the clock alone would."""
    graph, found = Graph(), {}
    for seq, event in enumerate(events, 1):
        aged, before = copy.deepcopy(graph), results[seq - 1]
        graph.step(event)
        aged.clock = graph.clock
        if expired := (before - results[seq]) & (before - query.rows(aged)):
            found[seq] = expired
    return found


@each_round
@seeded
def test_changes_and_results_equal_the_twins_after_every_step(seed, round):
    check_every_step(queries.query, f"steps {seed} {round}")


@each_round
@seeded
def test_deep_expressions_have_the_twins_values(seed, round):
    check_every_step(queries.expression_query, f"expressions {seed} {round}", steps=12)


@each_round
@seeded
def test_changes_do_not_depend_on_calls(seed, round):
    seed = f"grouped {seed} {round}"
    rng, query, events, results = scenario(queries.query, seed)
    with reported(seed, query):
        engine, changes = Engine(), []
        engine.register("q", **query.definition())
        for call in in_calls(rng, events):
            changes += engine.apply(call)
            assert bag(engine.results("q")) == results[engine.seq]
        assert [change.seq for change in changes] == sorted(change.seq for change in changes)
        assert by_step(changes) == differences(results)


@each_round
@briefly_seeded
def test_a_query_starts_from_the_graph_that_is_loaded(seed, round):
    check_late_registration(f"loaded {seed} {round}")


@each_round
@briefly_seeded
def test_pauses_change_neither_the_first_rows_nor_the_changes(seed, round, tiny_slices):
    check_late_registration(f"paused {seed} {round}")


@each_round
@seeded
def test_a_retraction_is_expired_if_the_clock_alone_causes_it(seed, round):
    seed = f"expired {seed} {round}"
    rng, query, events, results = scenario(queries.windowed_query, seed, also=expiries)
    with reported(seed, query):
        engine, expired = Engine(), {}
        engine.register("q", **query.definition())
        changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
        assert by_step(changes) == differences(results)
        for change in changes:
            if change.expired:
                row = json.dumps(change.row, sort_keys=True)
                expired.setdefault(change.seq, Counter())[row] -= change.diff
        assert expired == expiries(query, events, results)


@briefly_seeded
def test_a_flows_readers_and_late_registrations_see_their_own_step(seed, tiny_slices):
    rng, query, events, results = scenario(queries.query, f"pinned {seed}")
    with reported(seed, query):
        check_readers_and_late_registrations(
            rng, query.definition(), events, results, most_work=30, rows_a_step=1
        )


@pytest.mark.parametrize("make", [queries.query, queries.windowed_query])
@briefly_seeded
def test_the_baseline_has_the_twins_changes_and_expiries(seed, make, tiny_slices):
    rng, query, events, results = scenario(make, f"baseline {seed}", 20)
    with reported(seed, query):
        engine, fields = Engine(), query.definition()
        engine.register("baseline", **fields | {"index": "recompute"})
        engine.register("q", **fields)
        changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
        for kept in (changes, [change for change in changes if change.expired]):
            assert by_query(kept).get("baseline") == by_query(kept).get("q")
        assert by_query(changes)["baseline"] == differences(results)
        assert bag(engine.results("baseline")) == results[-1]
