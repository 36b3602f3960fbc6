"""Patterns and the joins between them: their rows, and where their conditions are tested."""

import pytest

from fyke import Definition, Engine, EventBatch
from tests.engine.standing import changed, edge, standing


def test_a_triangle_does_not_match_an_open_chain():
    engine = standing("MATCH (a)-->(b)-->(c)-->(a)", *map(edge, ["ab", "bc", "cd"]))
    assert engine.results("q") == []
    assert len(engine.apply(edge("ca"))) == 3


def test_a_range_of_hops_is_not_run_as_one_hop():
    engine = standing("MATCH ({id: 'a'})-[*1..3]->(z)", *map(edge, ["ab", "bc", "cd", "de"]))
    assert sorted(row["z"] for row in engine.results("q")) == ["b", "c", "d"]


def test_a_list_of_ids_narrows_the_pattern_that_it_is_joined_to():
    hub = [
        {"src": src, "dst": dst}
        for n in range(300)
        for src, dst in [(f"a{n}", "h"), ("h", f"z{n}")]
    ]
    rest = "-->()-->(z) RETURN z"
    listed = standing("UNWIND ['a1', 'a2'] AS x MATCH ({id: x})" + rest, *hub)
    everyone = standing("MATCH (a) WITH a.id AS x MATCH ({id: x})" + rest, *hub)
    assert listed.count("q") == 600
    assert listed.describe("q").memory_bytes < everyone.describe("q").memory_bytes / 10


@pytest.mark.parametrize("between", ["", "WITH a, count(*) AS n"])
def test_a_property_update_takes_the_old_row_away(between):
    engine = standing(
        f"MATCH (a)-->() {between} RETURN a.x", edge("ab"), {"node": "a", "props": {"x": 1}}
    )
    assert changed(engine, {"op": "update", "node": "a", "props": {"x": 2}}) == [(-1, 1), (1, 2)]


def test_an_optional_match_gets_its_null_row_back():
    engine = standing(
        "MATCH (a:A) OPTIONAL MATCH (a)-->(b)", {"node": "a", "labels": ["A"]}, edge("ab")
    )
    assert changed(engine, edge("ab", "delete")) == [(-1, "a", "b"), (1, "a", None)]


def test_absence_in_a_window_is_a_missing_heartbeat():
    query = "MATCH (s:Service) WHERE NOT (s)-[:BEAT]->() RETURN s"
    beat = {"src": "db", "dst": "monitor", "type": "BEAT", "ts": 0, "src_labels": ["Service"]}
    engine = standing(query, beat, window="5m")
    assert changed(engine, {"op": "tick", "ts": 299_999}) == []
    assert changed(engine, {"op": "tick", "ts": 300_000}) == [(1, "db")]
    assert changed(engine, beat | {"ts": 300_001}) == [(-1, "db")]


def test_conditions_on_a_path_are_tested_inside_the_search():
    query = """
        MATCH (a)-[hops*3]->(a)
        WHERE increasing([e IN hops | e.ts]) AND all(e IN hops WHERE e.amount > 5) RETURN a
    """
    plan = Engine().explain(Definition(query=query))
    assert (plan["algorithm"], len(plan["conditions_in_search"])) == ("planned search", 2)
    assert [each["conditions"] for each in plan["edges"]] == [["e.amount > 5"]] * 3


def test_a_later_pattern_starts_only_from_the_nodes_that_an_earlier_one_allows():
    query = "MATCH (a:Rare) MATCH (a)-/ -+ /->(b) WHERE NOT (a)-[:X]->(b) RETURN b"
    stages = Engine().explain(Definition(query=query))["stages"]
    assert [each["nodes"][0]["labels"] for each in stages if "nodes" in each] == [["Rare"]] * 3


def test_an_equality_joins_two_parts_by_an_index():
    size, engine = 20_000, Engine(max_step_work=2_000_000)
    engine.register("q", "MATCH (a:A), (b:B) WHERE a.phone = b.phone")
    nodes = [
        {"node": f"{k}{n}", "labels": [k], "props": {"phone": n}} for k in "AB" for n in range(size)
    ]
    assert engine.tally(EventBatch.from_objects([{"op": "batch", "events": nodes}]))["q"] == (
        size,
        0,
    )
