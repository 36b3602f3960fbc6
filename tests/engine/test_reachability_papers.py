"""The running examples of Fan, Hu and Tian, "Incremental Graph Computations".

The graph has the edges that the text's examples name or imply for its Figure 2.
"""

from collections import defaultdict

import pytest

from fyke import Engine

E1, E2, E3, E4, E5 = "b2>d1", "c2>b3", "b2>a1", "b4>b3", "c1>a1"
SOLID = "a1>c1 c1>c2 c2>b2 b2>b3 b3>a2 a2>c2 b2>b4 b4>d1 d1>b1 b1>b4 d2>a1"


def edge(text, op="insert"):
    src, dst = text.split(">")
    return {"op": op, "src": src, "dst": dst, "src_labels": [src[0]], "dst_labels": [dst[0]]}


BATCH = {
    "op": "batch",
    "events": [*map(edge, [E1, E3, E4]), edge(E2, "delete"), edge(E5, "delete")],
}


@pytest.fixture
def engine():
    engine = Engine()
    engine.apply(map(edge, [*SOLID.split(), E2, E5]))
    return engine


def trees(engine):
    return {row["root"]: [*map(" ".join, row["paths"])] for row in engine.results("q")}


def components(engine):
    members = defaultdict(list)
    for row in engine.results("q"):
        members[row["component"]].append(row["node"])
    return sorted(" ".join(sorted(own)) for own in members.values())


def test_one_edge_shortens_a_tree_and_adds_a_root_that_another_takes_away(engine):
    """Examples 1 and 2."""
    engine.register("q", "CALL keyword_search({keywords: ['a', 'd'], bound: 2, paths: true})")
    assert trees(engine) == {"b2": ["b2 b3 a2", "b2 b4 d1"], "d2": ["d2 a1", "d2"]}
    engine.apply(edge(E1))
    assert trees(engine)["b2"] == ["b2 b3 a2", "b2 d1"]
    assert trees(engine)["c2"] == ["c2 b3 a2", "c2 b2 d1"]
    assert [(each.diff, each.row["root"]) for each in engine.apply(edge(E2, "delete"))] == [
        (-1, "c2")
    ]


def test_a_batch_replaces_branches_and_adds_two_trees(engine):
    """Example 3."""
    engine.register("q", "CALL keyword_search({keywords: ['a', 'd'], bound: 2, paths: true})")
    engine.apply(BATCH)
    assert trees(engine) == {
        "b2": ["b2 a1", "b2 d1"],
        "b4": ["b4 b3 a2", "b4 d1"],
        "c2": ["c2 b2 a1", "c2 b2 d1"],
        "d2": ["d2 a1", "d2"],
    }


def test_a_pair_stays_when_a_batch_cuts_its_path_and_makes_another(engine):
    """Examples 4 and 5, with c (b a + c)* c spelled in node labels."""
    engine.register("q", "MATCH (v)-/ (:c) [- (:b) - (:a) | - (:c)]* - (:c) /->(w)")
    assert sorted(row["v"] + row["w"] for row in engine.results("q")) == ["c1c2", "c2c2"]
    changes = sorted((each.diff, each.row["v"] + each.row["w"]) for each in engine.apply(BATCH))
    assert changes == [(1, "c1c1"), (1, "c2c1")]


def test_an_edge_against_the_order_merges_two_of_four_components(engine):
    """Examples 6 and 7."""
    engine.register("q", "CALL scc({min_size: 1})")
    assert components(engine) == ["a1 c1", "a2 b2 b3 c2", "b1 b4 d1", "d2"]
    engine.apply(edge(E4))
    assert components(engine) == ["a1 c1", "a2 b1 b2 b3 b4 c2 d1", "d2"]


def test_a_batch_merges_all_the_components_but_one(engine):
    """Example 8."""
    engine.register("q", "CALL scc({min_size: 1})")
    engine.apply(BATCH)
    assert components(engine) == ["a1 a2 b1 b2 b3 b4 c1 c2 d1", "d2"]
