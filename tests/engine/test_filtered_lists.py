"""Filtered lists and heaps, on graphs whose hubs are large enough to have them by default."""

import contextvars
import random

import numpy as np
import pytest

from fyke import Engine, EventBatch
from fyke.native import checkpoint_handler
from fyke.views import filtered
from fyke.views.matches import COUNT, Matches
from tests.engine import generators, simulations
from tests.engine.histories import (
    PLANS,
    briefly_seeded,
    by_query,
    check_readers_and_late_registrations,
    differences,
    draw_history,
    in_calls,
    under_each_plan,
)
from tests.engine.scenarios import KINDS, matcher_of
from tests.engine.test_time import WINDOWS, timed
from tests.naive.ageing import Windowed


def windowed_history(rng, draw_query):
    def draw():
        return Windowed(draw_query(rng), rng.choice(WINDOWS)), timed(
            rng, simulations.stream(rng, 50)
        )

    return draw_history(draw, 4)


@pytest.mark.parametrize("kind", KINDS)
@briefly_seeded
def test_readers_of_a_window_see_their_own_step(kind, seed, tiny_slices):
    rng = random.Random(f"pinned window {kind} {seed}")
    query, events, results = windowed_history(rng, KINDS[kind])
    fields = query.definition()
    check_readers_and_late_registrations(rng, fields, events, results, most_work=6, rows_a_step=2)


@briefly_seeded
def test_a_pattern_in_a_window_is_exact_under_each_plan_on_threads(seed, tiny_slices):
    rng = random.Random(f"threads window {seed}")
    pattern, events, results = windowed_history(rng, lambda rng: generators.pattern(rng, 3, 3))
    for threads, plans in [(1, [*PLANS, "recompute"]), (3, ["none"])]:
        engine = under_each_plan(pattern.definition(), threads, plans)
        changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
        assert by_query(changes) == dict.fromkeys(plans, differences(results))


@briefly_seeded
@pytest.mark.parametrize("index", ["none", "dcs"])
def test_triangles_among_thousands_of_parallel_edges_are_the_trace_of_a_cube(index, seed):
    rng, engine, counts = random.Random(f"parallel {seed}"), Engine(), np.zeros((6, 6), int)
    engine.register(
        "q", "MATCH (a)-->(b)-->(c)-->(a) RETURN a", index=index, semantics="homomorphism"
    )
    alive, found, had_lists = [], 0, False
    for call in range(40):
        events = []
        for number in range(100):
            if call > 25 and rng.random() < 0.8:
                event, diff = alive.pop(rng.randrange(len(alive))) | {"op": "delete"}, -1
            else:
                src, dst = rng.sample(range(2 if rng.random() < 0.99 else 6), 2)
                alive.append({"src": src, "dst": dst, "id": f"{call} {number}"})
                event, diff = alive[-1], 1
            counts[event["src"], event["dst"]] += diff
            events.append(event)
        tally = engine.tally(EventBatch.from_objects(events))["q"]
        found += tally.positive - tally.negative
        assert found == np.trace(counts @ counts @ counts)
        had_lists |= matcher_of(engine)._runner.view.filtered.count != 0
    assert had_lists
    assert engine.count("q") == found


def expired_hub(engine):
    engine.apply({"src": "hub", "dst": leaf, "ts": 1} for leaf in range(1000))
    engine.apply({"src": "hub", "dst": "live", "ts": 100})


def test_a_list_is_freed_once_its_hub_has_gone():
    engine = Engine()
    engine.register("q", "MATCH (a)-->(b)-->(c)", window="10ms", index="none")
    expired_hub(engine)
    engine.apply({"src": parent, "dst": "hub", "ts": 100} for parent in "abcdefgh")
    lists = matcher_of(engine)._runner.view.filtered
    assert lists.count == 1
    engine.apply({"op": "delete", "node": "hub"})
    engine.apply([{"src": "hub", "dst": "x"}, {"op": "delete", "node": "hub"}])
    assert lists.count == 0
    assert lists.memory_bytes() < 100


def test_a_reader_that_is_stopped_while_it_builds_a_list_leaves_the_query_exact(monkeypatch):
    monkeypatch.setattr(filtered, "FREE_WASTE", -(10**7))  # So the first scan builds one.
    engine, leaves = Engine(), 100_000
    engine.apply({"src": "hub", "dst": leaf, "src_labels": ["Hub"]} for leaf in range(leaves))
    engine.register("q", "MATCH (:Hub)-->(b) RETURN b", index="none")
    lists = matcher_of(engine)._runner.view.filtered

    def stop(more_bytes):
        if lists.first.count != 0:
            raise TimeoutError

    def read():
        checkpoint_handler.set(stop)
        matches = Matches(wanted=COUNT, work_left=10**9, room=1)
        matcher_of(engine).listing().read(engine._core._graph.stamp, matches)

    with pytest.raises(TimeoutError):
        contextvars.copy_context().run(read)
    assert engine.count("q") == leaves
