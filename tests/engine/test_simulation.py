from itertools import pairwise

import pytest

import fyke
from fyke import Definition, Engine, QueryError
from tests.engine.scenarios import matcher_of

INDEXES = pytest.mark.parametrize("index", ["distances", "landmarks"])


def links(*nodes, op="insert"):
    return [{"op": op, "src": src, "dst": dst} for src, dst in pairwise(nodes)]


def net(changes):
    return sorted((change.diff, change.row["var"], change.row["node"]) for change in changes)


@INDEXES
@pytest.mark.parametrize("arrow", ["-->", "-[*1..2]->", "-[*]->", "-/ - [- -]* /->"])
def test_one_edge_closes_a_cycle_of_candidates_that_only_support_each_other(index, arrow):
    engine = Engine()
    engine.register("q", f"MATCH (a){arrow}(a)", semantics="simulation", index=index)
    assert engine.apply(links(*range(30))) == []
    everyone = sorted(map(str, range(30)))
    assert net(engine.apply(links(29, 0))) == [(1, "a", node) for node in everyone]
    assert net(engine.apply(links(7, 8, op="delete"))) == [(-1, "a", node) for node in everyone]


@INDEXES
def test_a_cycle_does_not_support_itself_once_its_exit_is_gone(index):
    engine = Engine()
    engine.apply([{"node": "x", "labels": ["Goal"]}, *links("a", "b", "a"), *links("b", "x")])
    engine.apply([{"node": "y", "labels": ["Goal"]}, *links("c", "y")])
    engine.register("q", "MATCH (s)-[*]->(:Goal)", semantics="simulation", index=index)
    assert net(engine.apply(links("b", "x", op="delete"))) == [(-1, "s", "a"), (-1, "s", "b")]


def test_a_result_empties_and_returns_whole_with_no_rebuild():
    engine = Engine()
    engine.apply([*links("a", "b", "c"), {"node": "k", "labels": ["Key"]}])
    engine.register("q", "MATCH (s)-->(), (k:Key) RETURN s AS source", semantics="simulation")
    rows = [("source", "a"), ("source", "b")]
    assert net(engine.apply({"node": "k"})) == [(-1, *row) for row in rows]
    assert engine.apply(links("c", "d")) == []
    rows.append(("source", "c"))
    assert net(engine.apply({"node": "k", "labels": ["Key"]})) == [(1, *row) for row in rows]
    assert matcher_of(engine).rebuilds == 0


def test_an_edge_outside_the_pattern_can_widen_a_ball():
    engine = Engine()
    engine.apply(edge | {"type": "R"} for edge in links(*"abcdea"))
    engine.register("q", "MATCH (x)-[:R]->(y)-[:R]->(x) RETURN x", semantics="strong_simulation")
    assert engine.results("q") == []
    shortcuts = [{"src": "a", "dst": far, "type": "OTHER"} for far in "cd"]
    assert [(c.seq, c.diff, c.row) for c in engine.apply(shortcuts)] == [(7, 1, {"x": [*"abcde"]})]
    assert [change.diff for change in engine.apply(shortcuts[0] | {"op": "delete"})] == [-1]


def test_a_node_that_comes_to_match_just_outside_a_ball_is_noticed_when_an_edge_brings_it_in():
    engine = Engine()
    engine.register("q", "MATCH (x)-[:R]->(y:A)<--(z)", semantics="strong_simulation")
    engine.apply({"src": "c", "dst": far, "type": "R"} for far in "ef")
    engine.apply([{"node": "f", "labels": ["A"]}, *links("b", "f"), {"node": "e", "labels": ["A"]}])
    assert len(engine.results("q")) == 3
    engine.apply(links("c", "b"))
    assert engine.results("q") == [{"x": ["c"], "y": ["e", "f"], "z": ["b", "c"]}]


@pytest.mark.parametrize("semantics", ["simulation", "dual_simulation"])
def test_a_long_chain_needs_no_recursion_and_no_join_for_each_link(semantics):
    engine = Engine()
    engine.apply(links(*range(200_000)))
    engine.register("q", "MATCH (a)-->(a)", semantics=semantics)
    assert engine.count("q") == 0
    assert len(engine.apply(links(199_999, 0))) == 200_000


def test_a_step_that_changes_most_of_the_graph_is_recomputed_and_the_next_is_not():
    engine = Engine()
    engine.register("q", "MATCH (a)-[*1..2]->(b)-->(c) RETURN a", semantics="simulation")
    matcher = matcher_of(engine)
    assert len(engine.apply({"op": "batch", "events": links(*range(50_000))})) == 49_998
    assert net(engine.apply(links(1, 2, op="delete"))) == [(-1, "a", "0"), (-1, "a", "1")]
    assert matcher.rebuilds == 1


def test_landmarks_are_chosen_anew_as_the_graph_outgrows_them():
    engine = Engine()
    engine.register("q", "MATCH (a)-[*1..3]->(b)", semantics="simulation", index="landmarks")
    engine.apply(links(*range(20)))
    for leaf in range(100, 400):
        engine.apply(links("hub", leaf))
    first = matcher_of(engine)._query.sim.landmarks[0]
    assert engine._core._graph.store.node_ids.bytes_of(first) == b"hub"


def test_explain_says_which_index_and_why_and_shows_the_smallest_pattern():
    query = """
        MATCH (a)-[:R*1..3]->(b:B), (a)-[:R*1..2]->(c:B {w: 2}), (a)-[:R*1..2]->(d:B)
        WHERE b.w > 1 AND d.w > 1
    """
    plan = Engine().explain(Definition(query=query, semantics="simulation"))
    assert (plan["algorithm"], plan["index"]) == ("IncBMatch", "distances")
    assert "measured" in plan["index_reason"]
    assert plan["edges"][0]["path"] == ":R*1..3"
    assert plan["minimised"] == {
        "roles": [["a"], ["b", "d"], ["c"]],
        "needs": ["(a)-/ :R*1..2 /->(c)"],
    }


@pytest.mark.parametrize(
    ("narrow", "wide"),
    [
        ("(a:A:B)", "(a:A|C)"),
        ("(a) WHERE a.x > 5", "(a) WHERE 5 <= a.x"),
        ("(a) WHERE a.x < 5", "(a) WHERE a.x <> 5.0"),
        ("(a) WHERE a.x IN [1, 2]", "(a) WHERE a.x < 3 AND a.x IS NOT NULL"),
        ("(a {x: 'k'})", "(a) WHERE a.x = 'k' OR a.y"),
        ("(a)-/ :R :R /->(b)", "(a)-/ :R*1..3 /->(b)"),
        ("(a)-/ :R*1..2 :R*1..2 /->(b)", "(a)-[:R*1..4]->(b)"),
        ("(a)-/ :R (:A:B) :S /->(b)", "(a)-/ - (:A) - /->(b)"),
        ("(a)-[:R {ok: true}]->(b)", "(a)-[:R]->(b)"),
    ],
)
def test_a_narrower_pattern_is_contained_and_not_the_reverse(narrow, wide):
    found = fyke.compare(f"MATCH {narrow}", f"MATCH {wide}")
    assert found.left_in_right is not None
    assert (found.right_in_left, found.equivalent) == (None, False)


def test_true_is_not_one_when_patterns_are_compared():
    one = {"query": "MATCH (a {x: $x})", "params": {"x": 1}, "semantics": "simulation"}
    assert fyke.compare("MATCH (a {x: 1.0})", one).equivalent
    assert not fyke.compare("MATCH (a {x: true})", one).left_in_right


@pytest.mark.parametrize(
    ("query", "fields", "named"),
    [
        ("(a) WITH a", {"semantics": "simulation"}, "any clause but one MATCH and RETURN"),
        ("(a) WHERE (a)-->()", {"semantics": "simulation"}, "a pattern is not supported under"),
        (
            "(a)-[*]->(b)",
            {"semantics": "strong_simulation"},
            "variable-length path is not supported",
        ),
        ("(a)-/ :R /->(b)", {"semantics": "strong_simulation"}, "column 11: a path expression"),
        ("(a), (b)", {"semantics": "strong_simulation"}, "column 12: a pattern in separate parts"),
        ("(a) RETURN a.x", {"semantics": "simulation"}, '"distinct_edges", "isomorphism"'),
        ("(a)-[e]->() RETURN e", {"semantics": "simulation"}, "anything but a node variable"),
        ("(a)-->(b) WHERE a.x = b.x", {"semantics": "simulation"}, "more than one variable"),
        ("(a)-[e*]->(b)", {"semantics": "simulation"}, "a variable on a path"),
        ("(a)-/ :R /-(b)", {"semantics": "simulation"}, "needs one arrow"),
        ("(a)-[*3..2]->(b)", {"semantics": "simulation"}, "the range is empty"),
        ("(a)-[*1..251]->(b)", {"semantics": "simulation"}, "a bound above 250"),
        (
            "(a)-/ [[[:R :S]*99]*99]*99 /->(b)",
            {"semantics": "simulation"},
            "column 10: a path needs",
        ),
        ("(a)-/ " + "[" * 99 + ":R", {"semantics": "simulation"}, "64 levels deep"),
        ("(a)", {"index": "landmarks"}, "it is for simulation, dual_simulation"),
        ("(a)", {"semantics": "simulation", "index": "dcs"}, "it is for distinct_edges"),
        ("(a)", {"semantics": "strong_simulation", "result_graph": True}, "result_graph is not"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_what_a_semantics_cannot_take_is_refused_with_one_that_can(query, fields, named):
    with pytest.raises(QueryError) as refusal:
        Engine().register("q", f"MATCH {query}", **fields)
    assert named in str(refusal.value)
