"""Ten times the events take about ten times the work, as the matchers count it."""

import pytest

from benchmarks.growth.queries import QUERIES
from benchmarks.growth.streams import STREAMS, edge
from fyke import Engine, EventBatch
from fyke.native import checkpoint_handler
from tests.engine.scenarios import matcher_of

FIXPOINTS = ["path", "simulation", "simulation, unbounded", "components", "keywords"]
CASES = [
    *(("window, a hub", query) for query in [*FIXPOINTS, "pattern, two hops"]),
    ("new types, two-way star", "pattern, triangle"),
    ("new types, two-way star", "pattern, triangle, dcs"),
    ("new types, star outward", "pattern, two hops"),
    ("new types, one spoke flaps", "simulation, unbounded"),
    ("new types, one spoke flaps", "keywords"),
    ("two-way star, from a leaf", "pattern, two hops"),
    ("star, one spoke flaps", "keywords"),
    ("two-way ring, any edge flaps", "components"),
    ("two hubs, shared leaves", "keywords, with paths"),
    ("parallel edges, both ways", "pattern, triangle"),
]


def work_so_far(engine):
    matcher = matcher_of(engine)
    if runner := getattr(matcher, "_runner", None):
        return runner.spent + runner.view.work
    return (getattr(matcher, "_view", None) or matcher._query.sim.view).work


def work_of(stream, query, count):
    engine, events = Engine(), STREAMS[stream].events(count)
    fields = QUERIES[query] | {"window": STREAMS[stream].window}
    if query.startswith("pattern"):
        fields.setdefault("index", "none")  # A change of plan would start the count again.
    engine.register("q", **fields)
    for at in range(0, len(events), 50):
        engine.tally(EventBatch.from_objects(events[at : at + 50]))
    engine.check_running()
    return work_so_far(engine)


@pytest.mark.parametrize(("stream", "query"), CASES)
def test_work_grows_with_the_stream(stream, query):
    assert 0 < work_of(stream, query, 20_000) < 20 * work_of(stream, query, 2_000)


@pytest.mark.parametrize("query", ["components", "keywords"])
def test_a_step_that_deletes_many_parallel_edges_reads_each_a_few_times(query):
    engine, count = Engine(), 2000
    engine.register("q", **QUERIES[query])
    matcher_of(engine).never_recompute()
    edges = [edge("s", "t", id=number) for number in range(count + 1)]
    engine.apply([{"node": "t", "labels": ["T"]}, edge("t", "s"), *edges])
    before = work_so_far(engine)
    deletions = [{"op": "delete", "type": "R", "id": number} for number in range(count)]
    assert engine.apply({"op": "batch", "events": deletions}) == []
    assert work_so_far(engine) - before < 20 * count


@pytest.mark.parametrize("query", ["components", "keywords"])
def test_a_long_repair_passes_checkpoints(query):
    engine, count, calls = Engine(), 100_000, []
    engine.apply([{"node": "t", "labels": ["T"]}, *(edge(at, at + 1) for at in range(count))])
    far = "CALL keyword_search({keywords: ['T', 'U'], bound: 1000000})"
    engine.register("q", far if query == "keywords" else "CALL scc({min_size: 1000000})")
    matcher = matcher_of(engine)
    matcher.never_recompute()
    before, advance = work_so_far(engine), matcher._advance

    def watched(stop, matches):
        token = checkpoint_handler.set(calls.append)
        outcome = advance(stop, matches)
        checkpoint_handler.reset(token)
        return outcome

    matcher._advance = watched
    engine.apply(edge(count, "t" if query == "keywords" else 0))
    assert calls.count(0) >= (work_so_far(engine) - before) // 250_000 >= 3


@pytest.mark.parametrize("query", ["pattern, triangle, dcs", "components", "keywords"])
def test_a_tick_that_expires_far_more_than_a_steps_budget_suspends_nothing(query):
    engine, count = Engine(), 300_000
    engine.register("q", **QUERIES[query], window="1s")
    engine.apply([{"node": "t", "labels": ["T"]}, edge("s", "t", ts=1)])
    engine.tally(EventBatch.from_objects([edge(at, at + 1, ts=1) for at in range(count)]))
    engine._core.budget = engine._core.budget._replace(rows=100, work=250_000)
    changes = engine.apply({"op": "tick", "ts": 2000})
    engine.check_running()
    assert [change.row["root"] for change in changes] == ["s"] * (query == "keywords")
