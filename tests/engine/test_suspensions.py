"""A suspended query says through which step its changes are whole, and what stopped it."""

import random

import pytest

from fyke import Engine, limits
from fyke.matchers.driver import Driver
from fyke.runtime.query import Suspension
from tests.engine.histories import briefly_seeded, by_step, in_calls

HUB = [{"src": "hub", "dst": leaf} for leaf in range(9)]
INTO_HUB = {"src": "x", "dst": "hub"}
# One change for most queries here, and then steps that change no row.
CALM = [{"src": "p", "dst": "q"}, {"src": "q", "dst": "r"}, {"node": "lone"}, {"node": "lone"}]
QUERIES = [
    "MATCH (a)-->(b)-->(c)",
    "MATCH (a)-->(b) MATCH (b)-->(c) RETURN a, c, count(*) AS n",
]


def fail_in_step(monkeypatch, engine, seq, error):
    def advance(driver, *arguments):
        if engine.seq >= seq:
            raise error
        original(driver, *arguments)

    original = Driver.advance
    monkeypatch.setattr(Driver, "advance", advance)


@pytest.mark.parametrize("query", QUERIES)
def test_a_step_in_the_middle_of_a_batch_suspends_a_query_after_the_step_before(query):
    engine = Engine(max_step_rows=5)
    engine.apply(HUB)
    engine.register("q", query)
    assert engine.describe("q").suspension is None
    changes = engine.apply([*CALM, INTO_HUB, {"src": "r", "dst": "s"}])
    assert [change.seq for change in changes] == [11]
    assert engine.describe("q").suspension == Suspension(through=13, is_over_budget=True)


def test_each_member_of_a_shared_scan_has_its_own_suspension():
    engine = Engine(max_step_rows=5)
    engine.apply(HUB)
    for first in "xypz":
        engine.register(first, f"MATCH (a)-->(b)-->(c) WHERE a.id = '{first}'")
    engine.apply([*CALM, INTO_HUB, {"node": "lone"}, {"src": "y", "dst": "hub"}, {"node": "end"}])
    suspensions = [engine.describe(name).suspension for name in "xypz"]
    assert suspensions == [(13, True), (15, True), None, None]


@pytest.mark.parametrize("query", QUERIES)
def test_a_query_whose_changes_outgrow_its_memory_has_returned_all_through_its_step(query):
    events = [{"src": a, "dst": b} for a in range(50) for b in range(50) if a != b]
    engine, free = Engine(max_query_bytes=2 << 20), Engine()
    for each in (engine, free):
        each.register("q", query)
    changes = engine.apply(events)
    through, is_over_budget = engine.describe("q").suspension
    assert is_over_budget
    assert 0 < through < len(events)
    assert by_step(changes) == by_step(free.apply(events[:through]))


def test_a_failure_with_no_place_suspends_a_query_after_the_slice_before(monkeypatch):
    monkeypatch.setattr(limits, "STEPS_PER_SLICE", 4)
    engine = Engine()
    engine.register("q", "MATCH (a)-->(b)")
    fail_in_step(monkeypatch, engine, 6, IndexError("a bug"))
    assert [change.seq for change in engine.apply(HUB)] == [1, 2, 3, 4]
    assert engine.describe("q").suspension == Suspension(through=4, is_over_budget=False)


def test_an_interrupted_call_suspends_every_query_as_of_the_call_before(monkeypatch):
    monkeypatch.setattr(limits, "STEPS_PER_SLICE", 2)
    engine = Engine(max_step_rows=5)
    engine.apply(HUB)
    engine.register("edges", "MATCH (a)-->(b)")
    engine.register("wedges", QUERIES[0])
    fail_in_step(monkeypatch, engine, 14, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        engine.apply([*CALM[:3], INTO_HUB, *HUB[:1], {"src": "r", "dst": "s"}])
    assert engine.describe("edges").suspension == (9, False)
    assert engine.describe("wedges").suspension == (9, True)


@pytest.mark.parametrize("query", QUERIES)
@briefly_seeded
def test_a_query_returns_exactly_the_changes_through_its_suspension(query, seed, tiny_slices):
    rng = random.Random(seed)
    events = [{"src": rng.randrange(7), "dst": rng.randrange(7)} for _ in range(60)]
    engine, free = Engine(max_step_rows=rng.randint(3, 6), threads=1 + seed % 2), Engine()
    for each in (engine, free):
        each.register("q", query)
    changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
    info = engine.describe("q")
    assert info.reason.startswith(f"step {info.suspension.through + 1} touches")
    assert by_step(changes) == by_step(free.apply(events[: info.suspension.through]))
