"""What the planner makes of common phrasings, as `explain` shows it."""

import pytest

from fyke import Definition, Engine, QuerySuspendedError, UnknownQueryError, limits
from fyke.flow import demand
from tests.engine.standing import changed, edge, standing


def stages_of(query, **fields):
    plan = Engine().explain(Definition(query=query, **fields))
    return plan.get("stages") or [plan | {"stage": "match"}]


def kinds_of(query, **fields):
    return [each["stage"] for each in stages_of(query, **fields) if each["stage"] != "project"]


@pytest.mark.parametrize(
    ("query", "kinds"),
    [
        ("MATCH (a)-->(b) MATCH (b)-->(c) MATCH (c)-->(a) RETURN a", ["match"]),
        ("MATCH (a)-[x]->(b) WITH b, x.n AS n MATCH (b)-[y]->() WHERE y.n > n RETURN b", ["match"]),
        ("MATCH (a:A) OPTIONAL MATCH (a)-->(b) WITH b WHERE b.n > 1 RETURN b", ["match"]),
        ("MATCH (:A)-[*1..5]->(b) RETURN DISTINCT b", ["match", "group"]),
        ("MATCH (a:A)-[*1..2]->(b:B) RETURN DISTINCT a, b", ["match", "match", "union", "group"]),
        ("MATCH (:A)-[*1..2]->(b) RETURN b", ["match", "match", "union"]),
        ("MATCH (:A)-[*2..3]->(b) RETURN DISTINCT b", ["match", "match", "union", "group"]),
        ("MATCH (a)-->() WITH collect(a) AS all UNWIND all AS one RETURN one", ["match"]),
        ("MATCH (:A)-->()-/ -+ /->(c) RETURN DISTINCT c", ["match", "group", "match", "group"]),
        (
            "MATCH (a)-[t]->() WHERE COUNT { (a)-[o]->() WHERE t.ts - o.ts < 5 } > 2 RETURN t",
            ["match", "match", "count join"],
        ),
    ],
)
def test_a_phrasing_gets_the_stages_that_it_needs_and_no_more(query, kinds):
    assert kinds_of(query) == kinds


@pytest.mark.parametrize(
    "query",
    [
        "MATCH (a)-->(b) WITH b, collect(DISTINCT a) AS all WHERE size(all) > 5 RETURN b",
        "MATCH (a:A) WITH collect(a) AS all MATCH ()-->(b) WHERE NOT b IN all RETURN b",
        "MATCH (a:A) WITH collect(a.id) AS all MATCH ()-->(b) WHERE b.id IN all RETURN b",
    ],
)
def test_a_list_that_is_only_counted_or_tested_is_not_made(query):
    assert not any("collect" in each.get("aggregates", []) for each in stages_of(query))


def test_an_index_that_is_asked_for_is_not_planned_away():
    stages = stages_of("MATCH (a)-->(b) MATCH (b)-->(c) RETURN a, c", index="dcs")
    assert [each["index"] for each in stages if each["stage"] == "match"] == ["dcs", "dcs"]


def test_a_query_that_only_its_rewriting_makes_too_large_runs_as_written(monkeypatch):
    query = "MATCH (a)-[:R*1..3]->(b) MATCH (b)-[:R*1..3]->(c) RETURN a, c"
    assert kinds_of(query).count("match") == 9
    monkeypatch.setattr(limits, "MAX_PATTERNS", 8)
    assert kinds_of(query).count("match") == 6


def test_edges_of_two_clauses_may_be_one_edge_after_fusing():
    engine = standing("MATCH (a)-[x]->(b) MATCH (a)-[y]->(c) RETURN b, c")
    assert changed(engine, edge("uv")) == [(1, "v", "v")]


@pytest.mark.parametrize(
    "rest", ["WHERE t.w = u.w RETURN a, b", "RETURN h, count(*)", "RETURN DISTINCT b"]
)
def test_clauses_are_not_fused_where_a_join_saves_going_through_a_hubs_edges(rest):
    assert "inner join" in kinds_of(f"MATCH (a)-[t:T]->(h) MATCH (h)-[u:U]->(b) {rest}")


def test_a_selective_clause_narrows_an_earlier_one_that_it_is_not_fused_with():
    stages = stages_of("MATCH (b)-[:T]->(c) MATCH (:Bad)-[:U]->(b) RETURN DISTINCT c")
    assert [each.get("looked_up_by") for each in stages if each["stage"] == "match"] == [
        None,
        ["b"],
    ]


def test_a_walk_that_goes_either_way_takes_a_loop_once():
    ends = [{"node": "u", "labels": ["A"]}, {"node": "v", "labels": ["B"]}]
    engine = standing("MATCH (a:A)-[*0..4]-(b:B) RETURN DISTINCT a, b", *ends, edge("uv"))
    assert changed(engine, [edge("vv"), edge("uv") | {"op": "delete"}]) == [(-1, "u", "v")]


@pytest.mark.parametrize("join", ["MATCH", "OPTIONAL MATCH"])
@pytest.mark.parametrize("test", ["a.text < b.w", "a.w / a.zero < b.w"])
def test_an_indexed_inequality_does_not_fail_where_another_condition_rejects_the_pair(join, test):
    one = {"node": "u", "labels": ["A"], "props": {"text": "t", "w": 4, "zero": 0}}
    other = {"node": "v", "labels": ["B"], "props": {"w": 9, "zero": 0}}
    query = f"MATCH (a:A) {join} (b:B) WHERE a.zero <> b.zero AND {test} RETURN a, b"
    engine = standing(query, one, other)
    assert engine.describe("q").failed_evaluations == 0
    engine.apply(other | {"props": {"w": 9, "zero": 1}})
    assert engine.describe("q").failed_evaluations > 0


def test_a_symmetric_pattern_tests_its_order_last_unless_that_multiplies_its_search():
    ring = "MATCH (a)-->(b)-->(c)-->(a) WHERE a < b AND a < c"
    assert stages_of(ring)[0]["tested_last"] == ["a < b", "a < c"]
    star = "MATCH (h)-->(a), (h)-->(b), (h)-->(c), (h)-->(d) WHERE a < b < c < d"
    assert "tested_last" not in stages_of(star)[0]


LATER_CLAUSES = [
    "OPTIONAL MATCH (b)-[:T]->()-[:T]->(c) RETURN b, c",
    "WITH b WHERE EXISTS { (b)-[:T]->()-[:T]->() } RETURN b",
    "WITH b, count(*) AS n MATCH (b)-[:T*1..2]->(c) RETURN b, n, c",
    "MATCH (b)-/ :T :T /->(c) RETURN b, c",
]


@pytest.mark.parametrize("later", LATER_CLAUSES)
def test_a_selective_clause_narrows_what_follows_it(later):
    chain = [{"src": n, "dst": n + 1, "type": "T"} for n in range(500)]
    flag = {"src": "flag", "dst": 7, "type": "FLAGS"}
    for events in ([flag, *chain], [*chain, flag]):
        engine = standing(f"MATCH ()-[:FLAGS]->(b) {later}", *events)
        assert engine.results("q")
        assert max(stage["rows"] for stage in engine.explain("q")["stages"]) <= 4


@pytest.mark.parametrize(
    "later",
    [
        "OPTIONAL MATCH (h)-[u:T]->(x) WHERE u.w = t.w",
        "WHERE EXISTS { (h)-[:T]->(x) WHERE NOT (x)-[:V]->() }",
        "MATCH (h)-/ :T+ /->(x) WHERE x.id = t.w",
    ],
)
def test_a_look_up_may_list_more_of_a_hubs_edges_than_one_step_may_change(later):
    engine = Engine(max_step_rows=100)
    engine.register("q", f"MATCH (a)-[t:U]->(h) {later} RETURN a")
    engine.apply({"src": "h", "dst": n, "type": "T", "props": {"w": n}} for n in range(300))
    assert changed(engine, {"src": "a", "dst": "h", "type": "U", "props": {"w": 5}}) == [(1, "a")]


def test_keys_that_are_no_longer_looked_up_give_their_memory_back():
    engine, sizes = standing("MATCH ()-[:FLAGS]->(b) OPTIONAL MATCH (b)-[:T]->(c) RETURN b, c"), []
    count = 8 * demand.MOST_IDLE
    engine.apply({"src": n, "dst": -n, "type": "T"} for n in range(count))
    for first in range(0, count, 128):
        flags = [{"src": "flag", "dst": n, "type": "FLAGS"} for n in range(first, first + 128)]
        engine.apply(event for flag in flags for event in (flag, flag | {"op": "delete"}))
        sizes.append(engine.describe("q").memory_bytes)
    assert sizes[-1] < 1.2 * sizes[len(sizes) // 4]


def test_a_hub_whose_left_row_comes_and_goes_is_looked_up_once(monkeypatch):
    monkeypatch.setattr(demand, "MOST_IDLE", 0)
    engine = standing("MATCH ()-[:FLAGS]->(b) RETURN b, [(b)-[:T]->(c) | c][0] AS first")
    engine.apply({"src": "hub", "dst": n, "type": "T"} for n in range(1000))
    for _ in range(20):
        for op in ("insert", "delete"):
            engine.apply({"op": op, "src": "flag", "dst": "hub", "type": "FLAGS"})
    (looked_up,) = [stage for stage in engine.explain("q")["stages"] if "looked_up_by" in stage]
    assert looked_up["rows"] == 1000


def test_a_first_build_evaluates_nothing_for_a_row_that_only_lacks_its_partners_so_far():
    engine = Engine()
    engine.apply(
        [{"src": "flag", "dst": "b", "type": "FLAGS"}, {"src": "b", "dst": "c", "type": "T"}]
    )
    engine.register("q", "MATCH ()-[:FLAGS]->(b) RETURN 6 / COUNT { (b)-[:T]->() } AS share")
    assert (engine.results("q"), engine.describe("q").failed_evaluations) == ([{"share": 6}], 0)


def test_a_count_of_distinct_nodes_holds_past_32_bits_of_copies():
    star = ", ".join(f"(a)-[:T]->(leaf{number})" for number in range(4))
    engine = standing(f"MATCH {star} RETURN count(DISTINCT a) AS n", semantics="homomorphism")
    edges = [{"src": "hub", "dst": n, "type": "T"} for n in range(300)]
    assert changed(engine, edges) == [(-1, 0), (1, 1)]
    changes = engine.apply([each | {"op": "delete"} for each in edges])
    assert [(change.seq, change.row["n"]) for change in changes] == [(600, 1), (600, 0)]


def test_the_tree_shows_each_stage_over_its_inputs():
    query = """
        MATCH (a:Account)-[t:PAID]->(b) WHERE none(x IN [t] WHERE x.approved)
          AND NOT EXISTS { (a)-[o:PAID]->(b) WHERE o.ts < t.ts }
        RETURN b, count(DISTINCT a) AS n"""
    assert Engine().explain(Definition(query=query))["tree"].splitlines() == [
        "return b, n",
        "└─ 4. group by b: count distinct",
        "   └─ 3. project",
        "      │    where NOT EXISTS { (a)-[o:PAID]->(b) WHERE o.ts < t.ts }",
        "      └─ 2. mark join on a, b",
        "         │    indexed by o.ts < t.ts",
        "         ├─ 0. match (a:Account)-[t:PAID]->(b)  [planned search]",
        "         │       where NOT x.approved",
        "         └─ 1. match (a:Account)-[o:PAID]->(b)  [planned search]",
        "                 only for each a and b that stage 0 has",
    ]


def test_a_standing_querys_plan_has_the_costs_of_each_stage():
    engine = standing("MATCH (a)-->(b) RETURN b, count(DISTINCT a) AS n", edge("ux"), edge("vx"))
    plan = engine.explain("q")
    assert [(stage["stage"], stage["rows"]) for stage in plan["stages"]] == [
        ("match", 2),
        ("group", 3),
    ]
    assert all(stage["seconds"] > 0 for stage in plan["stages"])
    assert (
        0
        < sum(stage["memory_bytes"] for stage in plan["stages"])
        < engine.describe("q").memory_bytes
    )
    assert "[3 rows, " in plan["tree"]
    assert standing("MATCH (a)-->(b)", edge("ux")).explain("q")["rows"] == 1


def test_only_a_running_query_has_costs():
    engine = Engine(max_step_rows=1)
    engine.register("q", "MATCH (a)--(b)")
    engine.apply(edge("uv"))
    with pytest.raises(QuerySuspendedError):
        engine.explain("q")
    with pytest.raises(UnknownQueryError):
        engine.explain("other")
