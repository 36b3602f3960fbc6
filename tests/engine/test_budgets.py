"""What one query may cost, and how a new one catches up with the stream."""

import random

import pytest

from fyke import Definition, Engine, EventBatch, QueryLimitError, limits
from fyke.matchers.driver import Driver
from fyke.rows.blocks import changes_of
from fyke.runtime.metering import Budget
from tests.engine import generators
from tests.engine.histories import briefly_seeded, by_step, differences, history
from tests.engine.scenarios import KINDS, scenario
from tests.engine.standing import edge, standing
from tests.naive.subgraph import bag

EDGES = "MATCH (a)-[:CALM]->(b)"
MIB = 1 << 20


def clique(size):
    return [{"src": a, "dst": b} for a in range(size) for b in range(size) if a != b]


def statuses(engine):
    return {name: engine.describe(name).status for name in engine.queries()}


def test_a_step_that_takes_too_long_suspends_only_its_query():
    engine = Engine(max_step_seconds=0.05)
    engine.apply(clique(40))
    hops = "".join(f"-->(n{number})" for number in range(8))
    engine.register("slow", f"MATCH (a)-[:GO]->(b){hops} WHERE size(n7.id + n6.id + b.id) > 99")
    engine.register("calm", EDGES)
    changes = engine.apply([{"src": 0, "dst": 1, "type": kind} for kind in ("GO", "CALM")])
    assert [change.query for change in changes] == ["calm"]
    assert engine.describe("slow").reason == f"step {engine.seq - 1} takes more than 0.05 s"


@pytest.mark.parametrize(
    "query",
    [
        "MATCH (a)-->(b)-->(c)",  # It keeps nothing, but one call's changes are large.
        "MATCH (a)-->(b)-->(c) RETURN DISTINCT a, b, c",
        "MATCH (a)-->(b) MATCH (b)-->(c) RETURN a, b, c, count(*)",
    ],
)
def test_a_query_that_needs_too_much_memory_is_suspended_after_whole_steps(query):
    engine, free = Engine(max_query_bytes=2 * MIB), Engine()
    for each in (engine, free):
        each.register("hungry", query)
        each.register("calm", EDGES)
    steps, expected = by_step(engine.apply(clique(50))), by_step(free.apply(clique(50)))
    assert statuses(engine) == {"hungry": "suspended", "calm": "running"}
    assert engine.describe("hungry").reason == "the query needs more than 2 MiB"
    assert steps == {seq: both for seq, both in expected.items() if seq <= max(steps, default=0)}
    assert len(steps) < len(expected)


def test_a_registration_and_a_single_match_are_refused_for_their_memory():
    engine, query = Engine(max_query_bytes=MIB), "MATCH (a)-->(b)-->(c) RETURN DISTINCT a, b, c"
    engine.apply(clique(50))
    for attempt in (lambda: engine.register("q", query), lambda: engine.match(query)):
        with pytest.raises(QueryLimitError, match="more than 1 MiB"):
            attempt()
    assert engine.queries() == []


@pytest.mark.parametrize(
    "query", ["MATCH (a)-->(b)-->(c)", "MATCH (a)-->()-->(c) RETURN DISTINCT c"]
)
def test_a_new_budget_holds_for_a_standing_query(query):
    engine = Engine(max_step_rows=2)
    engine.apply([{"src": "hub", "dst": leaf} for leaf in range(5)])
    engine.register("q", query)
    tight, engine._core.budget = engine._core.budget, Budget()
    assert len(engine.apply({"src": "x", "dst": "hub"})) == 5
    engine._core.budget = tight
    assert engine.apply({"op": "delete", "src": "x", "dst": "hub"}) == []
    assert statuses(engine) == {"q": "suspended"}


def test_a_matcher_that_fails_suspends_its_query_and_the_batch_is_applied(monkeypatch, caplog):
    def advance(driver, *arguments):
        if driver is faulty:
            raise IndexError("a bug")
        original(driver, *arguments)

    engine, original = Engine(), Driver.advance
    engine.register("faulty", "MATCH (a)-->(b)")
    engine.register("calm", EDGES)
    faulty = engine._core._queries["faulty"].body.drivers[0]
    monkeypatch.setattr(Driver, "advance", advance)
    blocks = engine.advance(EventBatch.from_objects([{"src": 1, "dst": 2, "type": "CALM"}]))
    assert {block.query: (len(block), block.suspended) for block in blocks} == {
        "faulty": (0, "maintaining it failed with IndexError"),
        "calm": (1, None),
    }
    assert "a bug" in caplog.text


@pytest.mark.parametrize("kind", [*KINDS, "bindings"])
@briefly_seeded
def test_first_rows_and_catching_up_in_slices_give_the_twins_changes(
    kind, seed, tiny_slices, monkeypatch
):
    monkeypatch.setattr(limits, "CHANGES_TO_CATCH_UP", 2)
    monkeypatch.setattr(limits, "RECORDS_PER_COMPACTION", 3)
    if kind == "bindings":
        rng = random.Random(seed)
        pattern, events = generators.pattern(rng), [generators.event(rng) for _ in range(60)]
        results = history(pattern, events)
    else:
        rng, pattern, events, results = scenario(kind, f"catching up {seed}")
    engine, start, rows = Engine(), rng.randrange(15), []
    engine.apply(events[:start])
    registration = engine.prepare(Definition.of(pattern.definition()))
    engine.apply(events[start:20])
    reader = registration.first_rows()
    while not reader.done:
        rows += reader.read(5).values()
    for event in events[20:30]:
        engine.apply(event)
        registration.catch_up()
    engine.install("q", registration)

    assert bag(rows) == results[start]
    caught_up = changes_of(registration.changes)
    expected = {seq: both for seq, both in differences(results).items() if seq > start}
    assert by_step(caught_up + engine.apply(events[30:])) == expected


@pytest.mark.parametrize(
    "query",
    [
        "MATCH (a)-->(b) MATCH (c)-->(d) RETURN a, c",
        "MATCH (a)-->(), (c)-->() WITH a, c, count(*) AS n RETURN a, c",
    ],
)
def test_a_step_past_the_limit_suspends_a_flow_after_the_steps_before_it(query):
    events = [edge((n, -n)) for n in range(1, 9)]
    limited, unlimited = Engine(max_step_rows=8), standing(query)
    limited.register("q", query)
    found, expected = limited.apply(events), unlimited.apply(events)
    stop = int(limited.describe("q").reason.split()[1])
    assert 2 < stop < 9
    assert found == [change for change in expected if change.seq < stop]
