"""Paths, components and keyword search: their sizes, limits, refusals and plans."""

import msgspec
import pytest

from fyke import Definition, Engine, EventBatch, QueryError, QueryLimitError, UnknownRowError
from tests.engine.scenarios import matcher_of

ALL_PAIRS = "MATCH (a)-/ -+ /->(b)"


def edges(pairs, op="insert"):
    events = [{"op": op, "src": src, "dst": dst} for src, dst in pairs]
    return EventBatch.from_json(msgspec.json.encode(events))


def chain(length):
    return edges(zip(range(length), range(1, length), strict=False))


def test_a_chain_of_a_million_nodes_is_closed_and_cut():
    size, engine = 1_000_000, Engine()
    engine.tally(chain(size))
    engine.apply({"node": size - 1, "labels": ["End"]})
    engine.register("paths", "MATCH (a)-/ -+ /->(b:End)")
    engine.register("components", "CALL scc()")
    engine.register("keywords", "CALL keyword_search({keywords: ['End'], bound: 2000000})")
    assert [*map(engine.count, engine.queries())] == [size - 1, 0, size]
    closed = engine.tally(edges([(size - 1, 0)]))
    assert closed == {"paths": (1, 0), "components": (size, 0), "keywords": (0, 0)}
    cut = engine.tally(edges([(size - 11, size - 10)], "delete"))
    assert cut == {"paths": (0, size - 9), "components": (0, size), "keywords": (0, size - 10)}


def test_all_pairs_past_the_limit_are_refused_with_advice_and_can_still_be_asked_once():
    engine = Engine(max_path_marks=1000)
    engine.apply(chain(100))
    with pytest.raises(QueryLimitError, match=r"more than 1,000 marks.*narrow one of its ends"):
        engine.register("q", ALL_PAIRS)
    assert engine.queries() == []
    assert len(engine.match(ALL_PAIRS)) == 100 * 99 // 2
    engine.register("q", ALL_PAIRS + " WHERE id(b) = '99'")
    assert engine.count("q") == 99


def test_a_path_query_that_outgrows_the_limit_is_suspended_and_the_others_go_on():
    engine = Engine(max_path_marks=1000)
    engine.register("all", ALL_PAIRS)
    engine.register("edges", "MATCH (a)-->(b)")
    engine.apply(chain(100))
    assert "narrow one of its ends" in engine.describe("all").reason
    assert engine.count("edges") == 99


def test_a_registration_that_outgrows_the_limit_while_it_catches_up_is_refused():
    engine = Engine(max_path_marks=1000)
    registration = engine.prepare(Definition(query=ALL_PAIRS))
    engine.apply(chain(100))
    with pytest.raises(QueryLimitError):
        engine.install("q", registration)
    assert engine.queries() == []


@pytest.mark.parametrize("pattern", ["(a:Rare)-/ -+ /->(b:Common)", "(b:Common)-/ <-+ /->(a:Rare)"])
def test_state_is_kept_only_for_what_the_narrow_end_reaches(pattern):
    """The query is registered on an empty graph, which does not show which end that is."""
    engine = Engine()
    engine.register("q", f"MATCH {pattern}")
    engine.apply({"src": "rare", "dst": 995, "src_labels": ["Rare"]})
    engine.apply({"src": node, "dst": node + 1, "dst_labels": ["Common"]} for node in range(1000))
    assert engine.count("q") == 6
    assert matcher_of(engine)._paths.marks.count <= 2 + 3 * 6  # Three states for each node reached.


def test_the_end_with_more_nodes_is_searched_from_if_only_that_fits():
    engine = Engine(max_path_marks=100)
    engine.apply(chain(200))
    engine.apply([{"node": 0, "labels": ["A"]}, *({"node": n, "labels": ["B"]} for n in (1, 2))])
    engine.register("q", "MATCH (a:A)-/ -+ /->(b:B)")
    assert engine.count("q") == 2


def test_one_pair_is_found_from_both_ends_without_sweeping_the_graph():
    engine = Engine()
    tree = [(node // 4, node) for node in range(1, 100_000)]
    engine.apply(edges(tree))
    query = "MATCH (a)-/ -+ /->(b) WHERE id(a) = '0' AND id(b) = '99999'"
    with engine._core.prepare(Definition(query=query), once=True).reader() as reader:
        meeting, rows = reader._listing._reading._listing._search.meeting, []
        while not reader.done:
            rows += reader.read(10).values()
    assert rows == [{"a": "0", "b": "99999"}]
    assert len(meeting.near.queue) + len(meeting.far.queue) < 100


def test_work_on_a_giant_component_follows_the_smaller_side():
    size, engine = 20_000, Engine()
    ladder = [(node, (node + step) % size) for node in range(size) for step in (1, 2, -1)]
    engine.apply(edges([*ladder, (5, "x"), ("x", "y"), ("y", 5), ("before", 9), (9, "after")]))
    engine.register("q", "CALL scc()")
    progress = matcher_of(engine)._progress
    for event, changed in [
        *((edges([(node, node + 2)], "delete"), (0, 0)) for node in range(100, size - 2, 999)),
        (edges([("y", 5)], "delete"), (0, 2)),
        (edges([("after", "before")]), (2, 0)),
    ]:
        assert engine.tally(event)["q"] == changed
        assert progress.work < 500
    assert matcher_of(engine).rebuilds == 0


@pytest.mark.parametrize(
    "query",
    [
        "MATCH (a {first: true})-/ -+ /->(b)",
        "CALL scc()",
        "CALL keyword_search({keywords: [true], property: 'first', bound: 9})",
    ],
)
def test_a_large_batch_is_recomputed_and_a_small_one_is_repaired(query):
    engine = Engine()
    engine.apply({"node": 0, "props": {"first": True}})
    engine.register("q", query)
    star = [{"src": src, "dst": dst} for n in range(1, 20_000) for src, dst in [(0, n), (n, 0)]]
    engine.apply({"op": "batch", "events": star})
    assert (matcher_of(engine).rebuilds, engine.count("q")) == (1, 20_000)
    swap = [{"op": "delete", "node": 1}, {"src": 0, "dst": "new"}, {"src": "new", "dst": 0}]
    assert sorted(each.diff for each in engine.apply({"op": "batch", "events": swap})) == [-1, 1]
    assert matcher_of(engine).rebuilds == 1


REFUSED = {
    "CALL §sccs()": "there is no procedure sccs; use scc or keyword_search",
    "CALL scc({§size: 3})": "scc has no option size; it has types, min_size",
    "CALL scc({min_size: 1, §min_size: 2})": "given twice",
    "CALL scc({min_size: §0})": "min_size must be a whole number from 1",
    "CALL scc({min_size: §true})": "min_size must be a whole number",
    "CALL scc({min_size: §n})": "min_size must be a whole number",
    "CALL scc({types: §'R'})": "types must be a list",
    "CALL scc({types: §[]})": "types must be a list of one or more",
    "CALL §keyword_search({keywords: ['A']})": "keyword_search needs bound, as in",
    "CALL keyword_search({keywords: §[], bound: 1})": "a list of 1 to 32",
    "CALL keyword_search({keywords: §[null], bound: 1})": "a list of 1 to 32",
    "CALL keyword_search({keywords: §[7], bound: 1})": "to search for values, give property",
    "CALL keyword_search({keywords: ['A'], bound: §-1})": "bound must be a whole number from 0",
    "MATCH (a)§-/ [:R*200]*2 /->(b)": "more than 256 states",
}


@pytest.mark.parametrize("marked", REFUSED)
def test_a_refusal_names_the_option_and_its_place(marked):
    with pytest.raises(QueryError, match=REFUSED[marked]) as refusal:
        Engine().register("q", marked.replace("§", ""))
    assert refusal.value.column == marked.index("§") + 1


def test_a_procedure_takes_no_simulation_and_no_index_of_another_kind():
    with pytest.raises(QueryError, match="leave semantics out"):
        Engine().register("q", "CALL scc()", semantics="simulation")
    with pytest.raises(QueryError, match="'dcs' is not supported for scc"):
        Engine().register("q", "CALL scc()", index="dcs")


def test_the_plan_names_the_algorithm_and_the_size_of_the_automaton():
    explain = Engine().explain
    plan = explain(Definition(query="MATCH (a)-/ [[:R | :R]* :R*]* /->(b)"))
    assert (plan["algorithm"], plan["states"]) == ("IncRPQ", 3)
    plan = explain(Definition(query="CALL scc({types: $types})", params={"types": ["R"]}))
    assert (plan["algorithm"], plan["options"]) == ("IncSCC", {"types": ["R"], "min_size": 2})


@pytest.mark.parametrize("value", [None, 7, "nobody", "\ud800", [], [[1]], {}, 2**70, float("nan")])
@pytest.mark.parametrize(
    "fields",
    [
        {"query": "MATCH (a)-[e]-(b) RETURN a, e, properties(b)"},
        {"query": "MATCH (a)-/ -+ /->(b)"},
        {"query": "CALL scc()"},
        {"query": "CALL keyword_search({keywords: ['A'], bound: 1, paths: true})"},
        {"query": "MATCH (a)-->(b)", "semantics": "simulation"},
        {"query": "MATCH (a)-->(b)", "semantics": "simulation", "result_graph": True},
        {"query": "MATCH (a)-->(b)", "semantics": "strong_simulation"},
    ],
)
def test_a_row_with_any_other_value_has_no_witness(fields, value):
    engine = Engine()
    engine.apply({"node": node, "labels": ["A"], "props": {"w": 1}} for node in "xy")
    engine.apply(edges(["xy", "yx"]))
    engine.register("q", **fields)
    row = engine.results("q")[0]
    assert engine.witness("q", row).nodes == engine.witness("q", {"diff": 1, "row": row}).nodes
    for wrong in [{}, *(row | {column: value} for column in row)]:
        with pytest.raises(UnknownRowError):
            engine.witness("q", wrong)
    assert not engine._core._graph.pins


def test_a_witness_that_would_be_most_of_the_graph_says_that_it_is_cut_short(monkeypatch):
    monkeypatch.setattr("fyke.limits.MAX_WITNESS_WALKS", 10)
    engine = Engine()
    engine.apply(edges((node, (node + 1) % 100) for node in range(100)))
    engine.register("q", "MATCH (a)-->(a)", semantics="simulation")
    witness = engine.witness("q", {"var": "a", "node": "0"})
    assert witness.truncated
    assert 0 < len(witness.edges) <= 10
