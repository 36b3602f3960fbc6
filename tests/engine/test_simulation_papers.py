"""The papers' running examples, with the papers' answers.

Each graph is rebuilt from the edges that the paper's text names, not from its figure.
"""

from collections import defaultdict

import pytest

import fyke
from fyke import Definition, Engine


def engine_with(labels, edges):
    """`labels` maps a label to its nodes, and `edges` is text such as "a>b a>c:TYPE"."""
    engine = Engine()
    for label, nodes in labels.items():
        engine.apply({"src": node, "dst": "all", "src_labels": [label]} for node in nodes.split())
    for node in {node for nodes in labels.values() for node in nodes.split()}:
        engine.apply({"op": "update", "node": node})
    engine.apply({"op": "delete", "node": "all"})
    engine.apply(map(edge, edges.split()))
    return engine


def edge(text, op="insert"):
    ends, _, kind = text.partition(":")
    src, dst = ends.split(">")
    return {"op": op, "src": src, "dst": dst, "type": kind or "EDGE"}


def relation(engine, query, **fields):
    engine.register(name := repr((query, fields)), query, **{"semantics": "simulation"} | fields)
    nodes = defaultdict(list)
    for row in engine.results(name):
        nodes[row["var"]].append(row["node"])
    return {name: " ".join(sorted(ids)) for name, ids in nodes.items()}


@pytest.mark.parametrize("index", ["distances", "landmarks", "recompute"])
def test_the_drug_ring_matches_only_with_bounds(index):
    """Incremental Graph Pattern Matching, Examples 1.1 and 2.2."""
    engine = engine_with(
        {"Boss": "B", "Manager": "A1 A2", "Secretary": "A2", "Worker": "W1 W2 W3 W4 W5"},
        "B>A1 A1>B B>A2 A2>B A1>W1 W1>W2 W2>W3 W3>W2 W2>W1 W1>A1 A2>W4 W4>W5 W5>W4 W4>A2",
    )
    ring = """
        MATCH (b:Boss)-->(am:Manager)-->(b)-->(s:Secretary)-->(fw:Worker),
              (am)-[{0}]->(fw)-[{0}]->(am)
    """
    expected = {"b": "B", "am": "A1 A2", "s": "A2", "fw": "W1 W2 W3 W4 W5"}
    assert relation(engine, ring.format("*1..3"), index=index) == expected
    assert relation(engine, ring.format(""))["fw"] == "W1 W4"


def test_pat_leaves_and_returns_with_one_edge():
    """Incremental Graph Pattern Matching, Examples 5.2 to 5.4."""
    engine = engine_with(
        {"CTO": "Ann", "DB": "Pat Dan", "Bio": "Bill Mat"},
        "Ann>Pat Ann>Dan Ann>Bill Pat>Ann Dan>Ann Pat>Bill Dan>Mat",
    )
    query = "MATCH (cto:CTO)-->(db:DB)-->(bio:Bio), (db)-->(cto)-->(bio)"
    assert relation(engine, query) == {"cto": "Ann", "db": "Dan Pat", "bio": "Bill Mat"}
    changes = engine.apply([edge("Pat>Bill", "delete"), edge("Pat>Mat")])
    pat = {"var": "db", "node": "Pat"}
    assert [(change.diff, change.row) for change in changes] == [(-1, pat), (1, pat)]


def test_only_the_fourth_biologist_matches_strongly():
    """Capturing Topology in Graph Pattern Matching, Examples 1 to 3."""
    ring = " ".join(f"AI{n}>DM{n} DM{n}>AI{n % 4 + 1} DM{n}>Bio3" for n in (1, 2, 3, 4))
    engine = engine_with(
        {"HR": "HR1 HR2", "SE": "SE1 SE2", "Bio": "Bio1 Bio2 Bio3 Bio4"}
        | {"DM": "DM1 DM2 DM3 DM4 dm1 dm2", "AI": "AI1 AI2 AI3 AI4 ai1 ai2"},
        f"HR1>Bio1 HR1>SE1 SE1>Bio2 {ring} HR2>SE2 HR2>Bio4 SE2>Bio4 "
        "dm1>Bio4 dm2>Bio4 ai1>dm1 dm1>ai2 ai2>dm2 dm2>ai1",
    )
    query = "MATCH (hr:HR)-->(bio:Bio)<--(se:SE)<--(hr), (bio)<--(dm:DM)-->(ai:AI)-->(dm)"
    assert relation(engine, query)["bio"] == "Bio1 Bio2 Bio3 Bio4"
    engine.register("exact", query, semantics="isomorphism")
    assert engine.results("exact") == []
    engine.register("strong", query, semantics="strong_simulation")
    assert engine.results("strong") == [
        {"hr": ["HR2"], "bio": ["Bio4"], "se": ["SE2"], "dm": ["dm1", "dm2"], "ai": ["ai1", "ai2"]}
    ]


def test_twin_branches_are_merged_and_the_radius_is_kept():
    """Capturing Topology in Graph Pattern Matching, Example 4."""
    query = "MATCH (r:R)-->(a:A), (r)-->(b1:B)-->(c1:C)-->(d1:D), (r)-->(b2:B)-->(c2:C)-->(d2:D)"
    plan = Engine().explain(Definition(query=query, semantics="strong_simulation"))
    assert plan["minimised"]["roles"] == [["r"], ["a"], ["b1", "b2"], ["c1", "c2"], ["d1", "d2"]]
    assert (len(plan["minimised"]["needs"]), plan["radius"]) == (8, 6)


def test_the_debate_on_cloning():
    """Adding regular expressions to graph reachability and pattern queries, Example 2.3."""
    engine = engine_with(
        {"Doctor": "B1 B2", "Biologist": "C1 C2 C3", "Alice": "D1"},
        "C1>C2:fa C2>C1:fa C2>C3:fa C3>C1:fa C1>D1:sa C3>B1:fn C3>B2:fn "
        "B1>C3:sn B2>C3:sn B1>D1:fn B2>D1:fn",
    )
    query = """
        MATCH (b:Doctor)-/ :sn /->(c:Biologist), (b)-/ :fn /->(d:Alice), (c)-/ :fn /->(b),
              (c)-/ :fa+ /->(c), (c)-/ :fa*1..2 :sa*1..2 /->(d)
    """
    assert relation(engine, query) == {"b": "B1 B2", "c": "C3", "d": "D1"}
    engine.register("graph", query, semantics="simulation", result_graph=True)
    found = sorted(f"{row['edge']}:{row['src']}{row['dst']}" for row in engine.results("graph"))
    assert " ".join(found) == "0:B1C3 0:B2C3 1:B1D1 1:B2D1 2:C3B1 2:C3B2 3:C3C3 4:C3D1"
    # The reachability query of Example 4.1, on the same graph.
    pairs = engine.match("MATCH (c:Biologist)-/ :fa*1..2 :fn /->(b:Doctor)")
    assert sorted(row["c"] + row["b"] for row in pairs) == ["C1B1", "C1B2", "C2B1", "C2B2"]


def test_three_queries_on_one_letter_are_contained_as_the_paper_says():
    """Adding regular expressions to graph reachability and pattern queries, Example 3.1."""

    def query(*bounds):
        return "MATCH " + ", ".join(f"(b:B)-/ :h*1..{k} /->(c{k}:C)" for k in bounds)

    first, second, third = query(1, 2, 3), query(1), query(1, 3)
    assert fyke.compare(second, first).left_in_right.edges == [0]
    assert fyke.compare(second, third).left_in_right.edges == [0]
    assert fyke.compare(first, third).equivalent
    assert not fyke.compare(first, second).equivalent
