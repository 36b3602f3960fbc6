"""Aggregates, joins and expressions: known faults, exactness, limits and new parameters."""

import json
import math
import random
from fractions import Fraction

import pytest

from fyke import Definition, Engine, EventBatch, QueryError, QueryLimitError, QueryWarning
from tests.engine import queries
from tests.engine.histories import briefly_seeded, rest_of, seeded
from tests.engine.queries.scenarios import reported, scenario
from tests.naive.subgraph import bag


def edge(pair, op="insert", **props):
    return {"op": op, "src": pair[0], "dst": pair[1], "props": props}


def standing(query, *events, **fields):
    engine = Engine()
    engine.register("q", query, **fields)
    engine.apply(events)
    return engine


def changed(engine, event):
    return [(change.diff, *change.row.values()) for change in engine.apply(event)]


def value(expression, **params):
    (row,) = Engine().match(f"RETURN {expression} AS x", params=params)
    return row["x"]


def test_a_triangle_does_not_match_an_open_chain():
    engine = standing("MATCH (a)-->(b)-->(c)-->(a)", *map(edge, ["ab", "bc", "cd"]))
    assert engine.results("q") == []
    assert len(engine.apply(edge("ca"))) == 3


def test_a_range_of_hops_is_not_run_as_one_hop():
    engine = standing("MATCH ({id: 'a'})-[*1..3]->(z)", *map(edge, ["ab", "bc", "cd", "de"]))
    assert sorted(row["z"] for row in engine.results("q")) == ["b", "c", "d"]


def test_and_is_grouped_before_or():
    assert value("true OR false AND false") is True


def test_a_node_equals_its_id_but_is_ordered_only_against_nodes():
    engine = standing("MATCH (a)-->(b) RETURN a = 'a', a < 'b', a < b", edge("ab"))
    assert [list(row.values()) for row in engine.results("q")] == [[True, None, True]]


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


def test_a_group_does_not_linger_at_a_count_of_zero():
    engine = standing("MATCH (a)-->(b) RETURN b, count(*)", edge("ab"))
    assert changed(engine, edge("ab", "delete")) == [(-1, "b", 1)]
    assert engine.results("q") == []


def test_an_aggregate_with_no_key_keeps_its_one_row():
    engine = standing("MATCH ()-[t]->() RETURN count(*), sum(t.x), min(t.x), collect(t.x)")
    engine.apply(edge("ab", x=1.5))
    assert changed(engine, edge("ab", "delete"))[-1] == (1, 0, 0, None, [])


def test_a_minimum_moves_on_when_its_row_is_deleted():
    engine = standing("MATCH ()-[t]->() RETURN min(t.x)", edge("ab", x=1), edge("cd", x=2))
    assert changed(engine, edge("ab", "delete")) == [(-1, 1), (1, 2)]


@pytest.mark.parametrize("between", ["", "WITH a, count(*) AS n"])
def test_a_property_update_takes_the_old_row_away(between):
    engine = standing(
        f"MATCH (a)-->() {between} RETURN a.x", edge("ab"), {"node": "a", "props": {"x": 1}}
    )
    assert changed(engine, {"op": "update", "node": "a", "props": {"x": 2}}) == [(-1, 1), (1, 2)]


def test_a_node_that_arrives_after_its_edges_matches():
    engine = standing("MATCH (a:A)-->(b) RETURN a, count(b)", edge("ab"), edge("ac"))
    assert changed(engine, {"node": "a", "labels": ["A"]}) == [(1, "a", 2)]


def test_an_optional_match_gets_its_null_row_back():
    engine = standing(
        "MATCH (a:A) OPTIONAL MATCH (a)-->(b)", {"node": "a", "labels": ["A"]}, edge("ab")
    )
    assert changed(engine, edge("ab", "delete")) == [(-1, "a", "b"), (1, "a", None)]


def test_a_large_integer_never_passes_through_a_float():
    large = 2**53 + 1
    query = "MATCH ()-[t]->() WHERE t.x > $y RETURN t.x + 2, sum(t.x), max(t.x), t.x = 1.0 * t.x"
    engine = standing(query, edge("ab", x=large), edge("cd", x=large - 1), params={"y": 2.0**53})
    assert [[*row.values()] for row in engine.results("q")] == [[large + 2, large, large, False]]


def test_absence_in_a_window_is_a_missing_heartbeat():
    query = "MATCH (s:Service) WHERE NOT (s)-[:BEAT]->() RETURN s"
    beat = {"src": "db", "dst": "monitor", "type": "BEAT", "ts": 0, "src_labels": ["Service"]}
    engine = standing(query, beat, window="5m")
    assert changed(engine, {"op": "tick", "ts": 299_999}) == []
    assert changed(engine, {"op": "tick", "ts": 300_000}) == [(1, "db")]
    assert changed(engine, beat | {"ts": 300_001}) == [(-1, "db")]


@seeded
def test_a_sum_is_the_nearest_to_the_exact_one_whatever_came_and_went(seed):
    rng, held = random.Random(f"sums {seed}"), {}
    spread = rng.choice([3, 60, 1100])
    extremes = [2**63 - 1, -(2**63), 5e-324, 1.7976931348623157e308, 1, 2**53]
    query = "MATCH ()-[t]->() UNWIND range(1, t.copies) AS copy RETURN sum(t.x) AS total"
    engine = standing(query)
    for _ in range(80):
        id = rng.randrange(5)
        near = math.ldexp(rng.uniform(-1, 1), min(1023, rng.randint(-spread, spread)))
        held[id] = (
            rng.choice([near, near, rng.randint(-9, 9), rng.choice(extremes)]),
            rng.choice([0, 1, 1, 3]),
        )
        engine.apply(edge("ab", x=held[id][0], copies=held[id][1]) | {"id": id})
        exact = sum(Fraction(x) * copies for x, copies in held.values())
        if all(isinstance(x, int) or copies == 0 for x, copies in held.values()):
            expected = int(exact) if -(2**63) <= exact < 2**63 else None
        else:
            expected = float(exact) if abs(exact) < 2**1024 - 2**970 else None
        assert repr(engine.results("q")[0]["total"]) == repr(expected)


def test_a_sum_of_very_many_copies_is_exact():
    engine = standing("MATCH ()-[t]->() MATCH () MATCH () MATCH () RETURN sum(t.x), count(*)")
    engine.apply([edge("ab", x=0.1), *({"node": node} for node in range(4998))])
    assert [*engine.results("q")[0].values()] == [float(Fraction(0.1) * 5000**3), 5000**3]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("duration('PT20S') + duration('P1DT0.5H') + duration('2s')", 88_222_000),
        ("duration('PT' + toString(2) + 'M')", 120_000),
        ("-9223372036854775808 / 2", -(2**62)),
        ("[2 ^ 3 ^ 2, -2 ^ 2, -7 / 2, -7 % 2, 7.5 % 2]", [64.0, 4.0, -3, -1, 1.5]),
        ("[toUpper('straße'), size('é😀'), reverse('é😀')]", ["STRASSE", 2, "😀é"]),
        ("['ab' =~ 'a', 'ab' =~ '(?i)A.', 1 =~ '1']", [False, True, None]),
        ("$nested.a[1].b", 3),
        ("size(reduce(all = [1], i IN range(1, 99) | all + all))", None),
        ("size(reduce(all = 'x', i IN range(1, 99) | all + all))", None),
        ("size([a IN range(1, 9999) | size([b IN range(1, 9999) WHERE false])])", None),
    ],
)
def test_an_expression_has_its_value(expression, expected):
    assert repr(value(expression, nested={"a": [0, {"b": 3}]})) == repr(expected)


def test_a_regular_expression_that_would_backtrack_for_ever_answers():
    assert value("$text =~ '(a+)+b'", text="a" * 100_000) is False


@pytest.mark.parametrize("query", ["RETURN 6 / t.x AS y", "WITH DISTINCT t RETURN 6 / t.x AS y"])
def test_a_failure_gives_null_and_is_counted_and_the_stream_goes_on(query):
    engine = standing(f"MATCH ()-[t]->() {query}", edge("ab", x=0), edge("cd", x="two"), edge("ef"))
    assert changed(engine, edge("gh", x=2)) == [(1, 3)]
    assert engine.describe("q").failed_evaluations == 2
    assert bag(engine.results("q")) == bag({"y": y} for y in (None, None, None, 3))


def test_conditions_on_a_path_are_tested_inside_the_search():
    query = """
        MATCH (a)-[hops*3]->(a)
        WHERE increasing([e IN hops | e.ts]) AND all(e IN hops WHERE e.amount > 5) RETURN a
    """
    plan = Engine().explain(Definition(query=query))
    assert (plan["algorithm"], len(plan["conditions_in_search"])) == ("local search", 2)
    assert [each["conditions"] for each in plan["edges"]] == [["e.amount > 5"]] * 3


def test_a_later_pattern_starts_only_from_the_nodes_that_an_earlier_one_allows():
    query = "MATCH (a:Rare) MATCH (a)-/ -+ /->(b) WHERE NOT (a)-[:X]->(b) RETURN b"
    stages = Engine().explain(Definition(query=query))["stages"]
    assert [each["nodes"][0]["labels"] for each in stages if "nodes" in each] == [["Rare"]] * 3


def test_an_equality_joins_two_parts_by_an_index():
    size, engine = 20_000, Engine(max_step_work=200_000)
    engine.register("q", "MATCH (a:A), (b:B) WHERE a.phone = b.phone")
    nodes = [
        {"node": f"{k}{n}", "labels": [k], "props": {"phone": n}} for k in "AB" for n in range(size)
    ]
    assert engine.tally(EventBatch.from_objects([{"op": "batch", "events": nodes}]))["q"] == (
        size,
        0,
    )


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


@briefly_seeded
def test_a_flows_readers_and_late_registrations_see_their_own_step(seed, tiny_slices):
    rng, query, events, results = scenario(queries.query, f"pinned {seed}")
    with reported(seed, query):
        engine, definition, readers, late = Engine(), Definition.of(query.definition()), [], None
        engine.register("q", **query.definition())
        for event in events:
            engine.apply(event)
            if late is None:
                readers.append((engine.reader("q"), []))
                late = engine.prepare(definition)
            if any(late.work() for _ in range(rng.randint(0, 30))):
                engine.install("q", late)
                late = None
            for reader, rows in readers:
                rows += reader.read(1).values()
        for reader, rows in readers:
            assert bag(rows + rest_of(reader)) == results[reader.seq]


@seeded
def test_each_row_of_a_random_query_has_a_witness(seed):
    rng, query, events, results = scenario(queries.query, f"witness {seed}", steps=12)
    with reported(seed, query):
        engine = standing(**query.definition())
        for event, result in zip(events, results[1:], strict=True):
            engine.apply(event)
            for text in rng.sample(sorted(result), min(len(result), engine.seq % 3 == 0)):
                witness = engine.witness("q", json.loads(text))
                ends = {each[end] for each in witness.edges for end in ("src", "dst")}
                assert ends <= {node["id"] for node in witness.nodes}


def test_an_aggregates_witness_has_all_that_it_counts_and_one_case_of_an_exists():
    query = """
        MATCH (a)-[:PAID]->(b) WHERE EXISTS { (b)-[:OWNS]->() } AND NOT (b)-[:REVIEWED]->()
        RETURN b.id AS b, count(a) AS senders
    """
    kinds = {"ax": "PAID", "bx": "PAID", "cy": "PAID", "xp": "OWNS", "xq": "OWNS", "yp": "OWNS"}
    engine = standing(query, *(edge(pair) | {"type": kind} for pair, kind in kinds.items()))
    found = sorted(e["src"] + e["dst"] for e in engine.witness("q", {"b": "x", "senders": 2}).edges)
    assert found in (["ax", "bx", "xp"], ["ax", "bx", "xq"])


def test_new_parameters_are_one_step_that_reports_only_the_difference():
    query = "MATCH (a)-->(b) WITH b, count(a) AS n WHERE n >= $least RETURN b"
    engine = standing(query, *map(edge, ["ax", "bx", "cx", "ay", "by", "az"]), params={"least": 3})
    assert [(c.seq, c.diff, c.row) for c in engine.set_params("q", {"least": 2})] == [
        (7, 1, {"b": "y"})
    ]
    assert changed(engine, edge("bz")) == [(1, "z")]
    assert (engine.describe("q").added, engine.describe("q").definition.params) == (3, {"least": 2})
    with pytest.raises(QueryError, match="no parameter 'most'; it has least"):
        engine.set_params("q", {"most": 2})


def test_new_parameters_that_change_too_many_rows_are_refused_and_take_no_step():
    engine = Engine(max_step_rows=3)
    engine.register("q", "MATCH ()-[t]->() WHERE t.x > $least RETURN t.x", params={"least": 9})
    engine.apply(edge((n, n), x=n) for n in range(9))
    with pytest.raises(QueryLimitError, match="more than 3 rows would change"):
        engine.set_params("q", {"least": 0})
    assert (engine.seq, engine.count("q")) == (9, 0)


def test_a_name_that_the_graph_has_never_held_is_warned_of_with_the_nearest():
    engine, paid = Engine(), edge("ab", amount=1) | {"type": "PAID", "src_labels": ["Account"]}
    engine.apply([paid, paid | {"op": "delete"}])
    query = "MATCH (a:account)-[t:PAYD]->(:Account) WITH DISTINCT t RETURN t.amout, t.zzz, t.ts"
    with pytest.warns(QueryWarning) as caught:
        engine.register("q", query)
    assert [
        each.removeprefix("the graph has never held ") for each in engine.describe("q").warnings
    ] == [
        "the label account; did you mean Account?",
        "the edge type PAYD; did you mean PAID?",
        "the property amout; did you mean amount?",
        "the property zzz",
    ]
    assert len(caught) == 4
