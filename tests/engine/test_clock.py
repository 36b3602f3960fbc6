"""An event moves the clock no further than the moment at which it was accepted."""

import random
import time

import msgspec
import numpy as np
import pytest

from fyke import Engine, EventBatch
from fyke.spans import Spans
from tests.engine import queries
from tests.engine.histories import seeded
from tests.engine.snapshots import saved
from tests.naive.ageing import RetainingGraph, texts, within, young_edges

MINUTE, HOUR = 60_000, 3_600_000


def now():
    return time.time_ns() // 1_000_000


def edge(dst, ts):
    return {"src": "a", "dst": dst, "ts": ts}


def problems_of(engine):
    return {problem.code: problem for problem in engine.problems.current()}


def test_an_event_nine_hours_ahead_wipes_nothing_and_keeps_its_time():
    engine, began = Engine(), now()
    engine.retain("1h")
    engine.apply([edge("kept", began - MINUTE), edge("slipped", began + 9 * HOUR)])
    engine.apply(edge("next", now()))
    assert began <= engine.clock <= now()
    times = {row["b"]: row["ts"] for row in engine.match("MATCH ()-[e]->(b) RETURN b, e.ts AS ts")}
    assert (len(times), times["slipped"]) == (3, began + 9 * HOUR)
    (problem,) = engine.problems.current()
    assert (problem.code, problem.count, problem.last_seq) == ("future_times", 1, 3)
    assert "540 min" in problem.message
    assert engine.statistics().out_of_order_events == 0


def test_under_a_minute_ahead_is_no_problem_and_only_a_tick_passes_the_wall():
    engine, ahead = Engine(), now() + HOUR
    engine.apply(edge("b", now() + 50_000))
    assert engine.clock <= now()
    engine.apply({"op": "batch", "events": [{"op": "tick", "ts": ahead}]})
    assert (engine.clock, problems_of(engine)) == (ahead, {})


def test_a_replay_reads_no_wall_clock(monkeypatch):
    ahead = now() + HOUR
    stored, first = EventBatch.from_objects([edge("b", ahead)]).to_bytes(), Engine()
    first.apply(EventBatch.from_bytes(stored))
    monkeypatch.setattr(time, "time_ns", lambda: (ahead + HOUR) * 1_000_000)
    again, released = Engine(), Engine()
    again.apply(EventBatch.from_bytes(stored))
    released.apply(EventBatch.from_bytes(msgspec.msgpack.encode(edge("b", ahead + 2 * HOUR))))
    assert again.clock == first.clock < ahead
    assert (released.clock, problems_of(released)) == (ahead + 2 * HOUR, {})


@seeded
def test_edges_from_the_future_leave_windows_and_the_graph_at_their_own_times(seed):
    rng, retention, window = random.Random(seed), {"*": 60 * MINUTE}, {"*": 25 * MINUTE}
    engine, graph, moment = Engine(), RetainingGraph(retention), 0
    engine.retain(texts(retention))
    for event in queries.stream(rng, 80):
        for part in event.get("events", [event]):
            if "ts" in part:
                moment = max(moment, part["ts"] * MINUTE)
                ahead = rng.choice([0, 0, 0, 1, MINUTE, 30 * MINUTE]) * (part.get("op") != "tick")
                part["ts"] = part["ts"] * MINUTE + ahead
        if rng.random() < 0.1:
            engine.restore(saved(engine))
        if rng.random() < 0.1 or not engine.queries():
            engine.register(str(engine.seq), "MATCH ()-[e]->() RETURN e.ts", window=texts(window))
        batch = EventBatch.from_objects([event]).accepted_by(np.array([moment]))
        too_old, clock = engine._core.graph.count_too_old(batch, engine.clock)
        engine.problems.clear("late_for_retention")
        engine.apply(batch)
        graph.step(event, moment)
        assert (engine.clock, engine.statistics().edges) == (graph.clock, len(graph.edges))
        reported = problems_of(engine).get("late_for_retention")
        assert (too_old, clock) == (reported.count if reported else 0, graph.clock)
        assert engine.count(engine.queries()[0]) == len(within(graph, window).edges)
        assert engine._core.graph.count_past(Spans.parse(texts(window))) == len(graph.edges) - len(
            young_edges(graph, window)
        )


def test_events_that_come_out_of_order_are_counted_through_a_snapshot():
    engine = Engine()
    engine.apply([edge(1, 10), edge(2, 10), edge(3, 9), {"op": "tick", "ts": 50}, edge(4, 20)])
    engine.restore(saved(engine))
    engine.apply([edge(5, 19), {"src": "a", "dst": 6}])
    assert engine.statistics().out_of_order_events == 2


@pytest.mark.parametrize(
    ("times", "count"),
    [
        ([1_740_992_400, 1_741_770_000], 2),
        ([1_740_992_400_000, 1_740_992_401], 1),
        ([0, 1_740_992_400], 1),
        ([day * 24 * HOUR for day in range(60)], 0),  # A simulation that counts from zero.
    ],
)
def test_times_that_look_like_seconds_are_a_problem(times, count):
    engine = Engine()
    engine.apply([edge("b", ts) for ts in times])
    assert sum(each.count for each in engine.problems.current()) == count
    assert all("--time-unit s" in each.message for each in engine.problems.current())
