"""A step in which very many edges expire suspends no query that could take them in."""

import numpy as np
import pytest

from fyke import Engine, EventBatch, limits
from fyke.runtime.metering import Budget
from tests.engine.standing import edge

EDGES = 2 * limits.CHANGES_TO_STREAM
TICK = {"op": "tick", "ts": 10_000_000}
QUERIES = {
    "MATCH (a)-->() RETURN count(DISTINCT a) AS n": (1, 1),
    "MATCH (a)-->(b) RETURN a, b": (0, EDGES),
    "MATCH (a)-->(b) MATCH (b)<--(c) RETURN b, count(*) AS n": (0, EDGES // 4),
    "MATCH (a) WHERE EXISTS { (a)-->() } RETURN count(a) AS n": (1, 1),
    "MATCH (a)-/ -+ /->(b) RETURN count(*) AS n": (1, 1),
}


@pytest.fixture(scope="module")
def payments():
    events = ({"src": f"a{n}", "dst": n // 4, "ts": n} for n in range(EDGES))
    return EventBatch.from_objects(events)


@pytest.mark.parametrize("way", ["window", "retention"])
def test_one_tick_expires_far_more_rows_than_a_step_may_change(payments, way):
    engine = Engine(max_step_rows=100, max_step_work=100_000)
    engine.retain("1h" if way == "retention" else None)
    for query in QUERIES:
        engine.register(query, query, window="1h" if way == "window" else None)
    engine.tally(payments)
    blocks = engine.advance(EventBatch.from_objects([TICK]))
    engine.check_running()
    for block in blocks:
        diffs = [change["diff"] for change in block.values()]
        assert (diffs.count(1), diffs.count(-1)) == QUERIES[block.query]
    assert len(blocks) == len(QUERIES)


def test_the_rows_that_expire_need_not_fit_in_the_querys_memory(payments):
    engine = Engine(max_query_bytes=1 << 20)
    engine.tally(payments)
    engine.register("rows", "MATCH (a)-->(b)", window="1h")
    assert len(engine.apply(TICK)) == EDGES
    engine.check_running()


def test_the_rows_of_a_large_step_are_not_all_held_at_once(payments, monkeypatch):
    monkeypatch.setattr(limits, "BYTES_PER_EXPIRY", 0)
    engine = Engine(max_query_bytes=2 << 20)
    engine.tally(payments)
    engine.register("q", "MATCH (a)-[t]->(b) RETURN count([a, t, b]) AS n", window="1h")
    assert [each.row["n"] for each in engine.apply(TICK)] == [EDGES, 0]


def test_the_event_that_moves_the_clock_has_only_its_own_budget():
    engine = Engine(max_step_rows=10)
    engine.register("q", "MATCH (a)-->(b)-->(c)", window="1s")
    engine.apply([edge((n, -n)) | {"ts": 0} for n in range(1, 100)])
    engine.apply([edge(("hub", f"leaf {n}")) for n in range(11)])
    engine.apply(edge(("x", "hub")) | {"ts": 5000})
    assert engine.describe("q").reason == f"step {engine.seq} touches more than 10 rows"


def test_one_expiry_with_an_endless_search_does_not_get_the_others_budgets():
    engine, size = Engine(max_step_work=2 * limits.WORK_PER_SLICE), 40
    engine.apply([edge((a, b)) for a in range(size) for b in range(size) if a != b])
    engine.apply([edge((n, -n)) | {"ts": 0, "type": "GO"} for n in range(100, 5000)])
    engine.apply(edge((0, 1)) | {"ts": 0, "type": "GO"})
    hops = "".join(f"-->(n{number})" for number in range(8))
    query = f"MATCH (a)-[:GO]->(b){hops} WHERE size(n7.id + n6.id + b.id) > 99"
    engine.register("q", query, window="1s", index="none")
    engine.apply(TICK)
    assert engine.describe("q").reason.endswith("takes more than 400,000 units of search")


def test_deleting_a_hub_has_budgets_by_its_size():
    leaves = limits.CHANGES_PER_BUDGET
    engine = Engine(max_step_rows=leaves * 3 // 4)
    engine.register("q", "MATCH (a)-->() RETURN count(DISTINCT a) AS n")
    engine.tally(EventBatch.from_objects(edge((n, "hub")) for n in range(leaves)))
    assert [each.row["n"] for each in engine.apply({"op": "delete", "node": "hub"})] == [leaves, 0]


@pytest.mark.parametrize("returns", ["a, b", "DISTINCT a, b", "count(DISTINCT a)"])
@pytest.mark.parametrize("edges", [5000, EDGES])
def test_a_query_is_no_larger_after_an_expiry(payments, returns, edges):
    engine = Engine()
    engine.register("q", f"MATCH (a)-->(b) RETURN {returns}", window="1h")
    engine.tally(payments.take(np.arange(edges)))
    engine._core.budget = Budget(memory=engine.describe("q").memory_bytes + 100_000)
    engine.advance(EventBatch.from_objects([edge("ab") | {"ts": TICK["ts"]}]))
    engine.check_running()
    assert engine.describe("q").memory_bytes < engine._core.budget.memory


def test_an_endless_expression_does_not_get_the_budgets_of_many_expiries(payments):
    engine = Engine(max_step_work=2_000_000)
    engine.tally(payments)
    endless = "[l IN [range(1, 900000 - 900000 * sign(n))] | size([x IN l WHERE -x IN l])]"
    engine.register("q", f"MATCH ()-->() WITH count(*) AS n RETURN {endless}", window="1h")
    engine.apply(TICK)
    assert engine.describe("q").reason.endswith("takes more than 2,000,000 units of search")
