"""Work that would never end, or would take all the memory, in each part of a query.

None of these tests is timed. Without its budget, each would run for hours.
"""

import re
from itertools import product

import pytest

from fyke import Definition, Engine, QueryError, QueryLimitError, QuerySuspendedError, limits
from fyke.runtime.metering import Budget
from tests.engine import queries
from tests.engine.histories import briefly_seeded, by_step, differences, rest_of, seeded
from tests.engine.queries.scenarios import reported, scenario
from tests.engine.scenarios import KINDS
from tests.engine.scenarios import scenario as fixpoint_scenario
from tests.engine.standing import edge, standing

MIB = 1 << 20
# Each is quick where `t.n` is 1, and endless where it is large.
ENDLESS = {
    "lists": "[l IN [range(1, t.n)] | size([x IN l WHERE -x IN l]) + 1][0]",
    "nested lists": "[l IN [[x IN range(1, t.n / 3) | [x]]] | size([x IN l | l[-1]])][0]",
    "new lists": "size([x IN range(1, t.n) WHERE size(range(1, t.n)) = 0])",
    "texts": "size([x IN range(1, t.n) WHERE t.s CONTAINS 'ab'])",
    "comparisons": "[s IN [t.s + ''] | size([x IN range(1, t.n) WHERE s < t.s])][0]",
    "callbacks": "size([x IN range(1, t.n) WHERE t.s =~ '(.*a){20}b'])",
}
PLACES = {
    "column": "MATCH (a)-[t]->() RETURN a, {} AS x",
    "condition": "MATCH (a)-[t]->() WHERE {} >= 0 RETURN a",
    "condition of the search": "MATCH (a)-[t]->(b) WHERE {} + size(b.id) > 0 RETURN a",
    "aggregate": "MATCH (a)-[t]->() RETURN a, max({}) AS x",
    "after a join": "MATCH (a)-[t]->() MATCH (a)-[u]->() WHERE {} + u.n > 0 RETURN a",
    "simulation": "MATCH (a)-[t]->(b) WHERE {} >= 0 RETURN a",
}
CALM, RUNAWAY = edge("ab", n=1, s="a"), edge("cd", n=900_000, s="a" * 1_000_000)


def definition(place, work="lists"):
    semantics = {"semantics": place} if place == "simulation" else {}
    return {"query": PLACES[place].format(ENDLESS[work]), **semantics}


@pytest.mark.parametrize(
    ("place", "work"), sorted({*product(PLACES, ["lists"]), *product(["column"], ENDLESS)})
)
@pytest.mark.parametrize("threads", [1, 2])
def test_an_endless_expression_suspends_its_query_after_the_steps_before(place, work, threads):
    engine = Engine(max_step_seconds=0.05, threads=threads)
    engine.register("q", **definition(place, work))
    engine.register("calm", "MATCH (a)-->()")
    changes = engine.apply([CALM, RUNAWAY, edge("ef", n=1, s="a")])
    assert [(each.query, each.seq) for each in changes if each.query == "q"] == [("q", 1)]
    assert [each.seq for each in changes if each.query == "calm"] == [1, 2, 3]
    assert engine.describe("q").reason == "step 2 takes more than 0.05 s"


@pytest.mark.parametrize("threads", [1, 2])
def test_steps_that_share_a_search_each_have_their_own_budget(threads):
    engine = Engine(max_step_work=30_000_000, threads=threads)
    engine.register("q", **definition("condition"))
    engine.apply({"op": "batch", "events": [edge((n, -n), n=1) for n in range(20_000)]})
    costly = [edge((f"a{n}", "b"), n=9000 if n % 16 == 5 else 1) for n in range(64)]
    assert len(engine.apply([*costly, RUNAWAY, CALM])) == 64
    assert engine.describe("q").reason.startswith("step 66 takes")


def test_a_hubs_filtered_list_charges_no_step_for_the_conditions_of_others():
    engine = Engine(max_step_work=5_000_000)
    query = f"MATCH (a)-[:U]->()-[t:T]->(:C) WHERE {ENDLESS['lists']} + t.k > 5 RETURN a"
    engine.register("q", query, index="none")
    for n in range(200):
        engine.apply(edge(("hub", n), n=500, k=9 * (n == 0)) | {"type": "T", "dst_labels": ["C"]})
        engine.apply(edge((f"u{n}", "hub")) | {"type": "U"})
    unseen = [edge(("hub", f"other {n}"), n=1500, k=0) | {"type": "T"} for n in range(100)]
    assert len(engine.apply([edge(("last", "hub")) | {"type": "U"}, *unseen])) == 1
    engine.check_running()


def test_the_changes_that_a_registration_keeps_count_against_its_memory():
    engine, fields = Engine(max_query_bytes=MIB), {"params": {"text": "x" * 1000}}
    registration = engine.prepare(Definition(query="MATCH (a)-->() RETURN a, $text", **fields))
    registration.first_rows().close()
    for first in (0, 500):
        engine.apply(edge((n, "hub")) for n in range(first, first + 450))
        registration.catch_up()
    engine.apply(edge((n, "other")) for n in range(450))
    with pytest.raises(QueryLimitError, match="more than 1 MiB"):
        registration.catch_up()


def test_the_budget_of_work_stops_an_expression_too():
    engine = Engine(max_step_work=1_000_000)
    engine.register("q", **definition("column"))
    assert len(engine.apply([CALM, RUNAWAY])) == 1
    assert engine.describe("q").reason == "step 2 takes more than 1,000,000 units of search"


@pytest.mark.parametrize("place", PLACES)
def test_an_endless_expression_is_stopped_in_a_single_match(place):
    engine = Engine(max_step_seconds=0.05)
    engine.apply([CALM, RUNAWAY])
    with pytest.raises(QueryLimitError, match=r"takes more than 0\.05 s"):
        engine.match(**definition(place))


def test_the_deadline_stops_an_expression():
    engine = standing(**definition("after a join"))
    engine.give_up_after(0.05)
    with pytest.raises(InterruptedError):
        engine.apply(RUNAWAY)


def test_a_failed_reader_keeps_failing_and_leaves_its_query_running():
    engine = Engine(max_step_seconds=0.05)
    engine.apply(RUNAWAY)
    engine.register("q", **definition("column"))
    with engine.reader("q") as reader:
        for _ in range(2):
            with pytest.raises(QueryLimitError):
                rest_of(reader)
    assert [each.row for each in engine.apply(CALM)] == [{"a": "a", "x": 1}]


def test_a_failed_build_cannot_be_taken_for_a_finished_one():
    engine = Engine(max_step_seconds=0.05)
    engine.apply(RUNAWAY)
    registration = engine.prepare(Definition.of(definition("aggregate")))
    with pytest.raises(QueryLimitError):
        registration.finish()
    with pytest.raises(QuerySuspendedError):
        engine.install("q", registration)


def test_a_build_that_is_long_only_in_all_goes_on_in_slices():
    engine = Engine(max_step_work=2 * limits.WORK_PER_SLICE)
    engine.apply(edge((f"a{n}", "hub"), n=n) for n in range(1500))
    query = "MATCH ()-[t]->(h) MATCH ()-[u]->(h) WHERE t.n + u.n > 2995 RETURN count(*) AS n"
    assert engine.match(query) == [{"n": 6}]


def test_a_join_that_never_ends_is_stopped_within_its_step():
    engine = Engine(max_step_seconds=0.05)
    engine.register("q", "MATCH (a:A) MATCH (b:B) WHERE a.n + b.n < 0 RETURN a, b")
    nodes = [{"node": n, "labels": ["A", "B"], "props": {"n": n}} for n in range(50_000)]
    engine.apply({"op": "batch", "events": nodes})
    assert engine.describe("q").reason == "step 1 takes more than 0.05 s"


@pytest.mark.parametrize("returns", ["", "DISTINCT", "count(*),", "collect(a) AS all,"])
def test_one_huge_row_is_stopped_before_it_is_made(returns):
    engine = Engine(max_query_bytes=16 * MIB)
    query = f"MATCH (a)-[t]->() RETURN {returns} [i IN range(1, t.n) | $text] AS x"
    engine.register("q", query, params={"text": "x" * 100_000})
    assert [each.seq for each in engine.apply([CALM, RUNAWAY])] == [1]
    assert engine.describe("q").reason == "the query needs more than 16 MiB"
    assert engine.describe("q").memory_bytes == 0
    with pytest.raises(QueryLimitError, match="more than 16 MiB"):
        engine.match(query, params={"text": "x" * 100_000})


@pytest.mark.parametrize("returns", ["", "DISTINCT"])
def test_a_row_is_kept_within_32_bits_where_there_is_no_budget(returns):
    engine = standing("RETURN 1", RUNAWAY)
    with pytest.raises(QueryLimitError, match="a row has more than 256 MiB"):
        engine.match(f"MATCH ()-[t]->() RETURN {returns} [i IN range(1, t.n) | t.s] AS x")


@pytest.mark.parametrize(
    "query", ["MATCH (a) RETURN $text", "UNWIND range(1, 40) AS i RETURN $text"]
)
def test_a_reader_gives_long_rows_a_few_at_a_time(query):
    engine = Engine(max_query_bytes=16 * MIB)
    engine.apply({"node": n} for n in range(40))
    engine.register("q", query, params={"text": "x" * MIB})
    counts = []
    with engine.reader("q") as reader:
        while not reader.done:
            counts.append(len(reader.read(1000)))
            engine.apply([{"node": "new"}, {"op": "delete", "node": len(counts)}])
    assert sum(counts) == 40
    assert max(counts) <= 4


def test_reading_a_query_does_not_count_against_its_memory():
    engine = Engine()
    engine.apply(edge((n, -n)) for n in range(1, 60_000))
    engine.register("q", "MATCH (a)-->(b) RETURN DISTINCT a, b")
    engine._core.budget = Budget(memory=engine.describe("q").memory_bytes + 100_000)
    with engine.reader("q"):
        assert len(engine.apply(CALM)) == 1


def test_a_witness_is_cut_at_its_size():
    engine = Engine(max_query_bytes=4 * MIB)
    engine.apply(edge((n, "hub"), text=f"{n:>100000}") for n in range(200))
    engine.register("q", "MATCH ()-->(b) RETURN b, count(*) AS n")
    witness = engine.witness("q", {"b": "hub", "n": 200})
    assert (witness.truncated, len(witness.nodes), len(witness.edges) < 100) == (True, 201, True)


def test_a_witness_of_a_long_chain_of_joins_is_whole():
    engine = standing("RETURN 1", *(edge((n, n + 1)) for n in range(63)))
    clauses = "".join(f"MATCH (n{n})-->(n{n + 1}) " for n in range(63))
    engine.register("chain", f"{clauses} RETURN n0")
    witness = engine.witness("chain", {"n0": "0"})
    assert (witness.truncated, len(witness.edges)) == (False, 63)


def check_steps_before_the_fault(rng, fields, events, results):
    budget = rng.choice([{"max_step_work": rng.choice([5, 20, 80])}, {"max_step_rows": 4}])
    engine = Engine()
    engine.register("q", **fields)
    engine.apply(events[0])
    engine._core.budget = Budget(budget.get("max_step_rows"), budget.get("max_step_work"))
    changes, reason = engine.apply(events[1:]), engine.describe("q").reason
    stop = int(re.match(r"step (\d+) ", reason)[1]) if reason else len(results)
    assert by_step(changes) == {
        seq: both for seq, both in differences(results).items() if 1 < seq < stop
    }


@seeded
def test_a_suspended_query_has_given_exactly_the_steps_before(seed, tiny_slices):
    rng, query, events, results = scenario(queries.windowed_query, f"suspended {seed}")
    with reported(seed, query):
        check_steps_before_the_fault(rng, query.definition(), events, results)


@pytest.mark.parametrize("kind", KINDS)
@briefly_seeded
def test_a_suspended_fixpoint_has_given_exactly_the_steps_before(kind, seed, tiny_slices):
    rng, pattern, events, results = fixpoint_scenario(kind, f"suspended {seed}")
    check_steps_before_the_fault(rng, pattern.definition(), events, results)


@pytest.mark.parametrize(
    ("query", "params"),
    [
        ("RETURN [" + ",".join(["$l"] * 10_000) + "]", {"l": [*range(100_000)]}),
        ("MATCH (a) RETURN [" + ",".join(["range(1, 255)"] * 400) + "]", {}),
        ("MATCH (a)-[*1..16]->()-[*1..15]->() WHERE " + " AND ".join(["a.x>1"] * 300), {}),
    ],
    ids=["parameters", "folding", "lengths"],
)
def test_a_short_text_for_a_huge_plan_is_refused(query, params, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PLANNING_WORK", 500_000)
    with pytest.raises(QueryError, match="too large to plan"):
        Engine().register("q", query, params=params)


def test_setting_a_query_up_is_held_to_the_time_of_a_step():
    query = "MATCH (a)-[*1..16]->()-[*1..15]->() WHERE a.x IN $l RETURN a"
    with pytest.raises(QueryLimitError, match=r"more than 0\.05 s"):
        Engine(max_step_seconds=0.05).register("q", query, params={"l": [*range(100_000)]})


def test_a_description_warns_of_only_a_few_names():
    engine = standing("RETURN 1", edge("ab", **{f"name{n}": n for n in range(100)}))
    engine.maintain(
        "q", Definition(query=f"MATCH (a) RETURN {', '.join(f'a.name{n}' for n in range(400))}")
    )
    assert len(engine.describe("q").warnings) == limits.MAX_WARNINGS
