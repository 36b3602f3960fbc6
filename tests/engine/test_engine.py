import math
import re
from pathlib import Path

import pytest

import fyke
from fyke import Engine, EventBatch
from fyke.runtime.query import Query


def star(leaves):
    return [{"src": "hub", "dst": leaf} for leaf in range(leaves)]


def star_query(leaves):
    return "MATCH " + ", ".join(f"(hub)-->(leaf{number})" for number in range(leaves))


def test_registering_takes_no_step_and_existing_rows_are_in_the_results():
    engine = Engine()
    engine.apply([{"src": "x", "dst": "y"}, {"src": "y", "dst": "x"}])
    engine.register("rings", "MATCH (a)-->(b)-->(a) WHERE a.id = 'x'")
    assert (engine.seq, engine.results("rings")) == (2, [{"a": "x", "b": "y"}])


def test_a_name_keeps_its_definition_until_it_is_dropped():
    engine = Engine()
    for _ in range(2):
        engine.register("q", "MATCH (a {x: $x})", params={"x": 1})
    with pytest.raises(fyke.QueryConflictError):
        engine.register("q", "MATCH (a {x: $x})", params={"x": True})
    engine.drop("q")
    assert engine.apply({"node": "n", "props": {"x": 1}}) == []
    with pytest.raises(fyke.UnknownQueryError, match="'q'"):
        engine.results("q")


def test_changes_of_several_queries_come_in_the_order_of_their_steps():
    engine = Engine()
    engine.register('say "s"', "MATCH ()-[e:S]->() RETURN e.ts AS seq")
    engine.register("r", "MATCH ()-[:R]->()")
    changes = engine.apply({"src": n, "dst": 0, "type": kind} for n, kind in enumerate("RSRS"))
    assert [(c.seq, c.query) for c in changes] == [
        (1, "r"),
        (2, 'say "s"'),
        (3, "r"),
        (4, 'say "s"'),
    ]


def test_a_reader_outlives_its_query():
    engine = Engine()
    engine.apply({"node": "n", "labels": ["A"], "props": {"p": "v"}})
    engine.register("q", "MATCH (n:A) RETURN n.p AS p, 'constant' AS c")
    reader = engine.reader("q")
    engine.drop("q")
    engine.apply([{"op": "delete", "node": "n"}, {"node": "m", "props": {"other": "text"}}])
    engine.apply({"node": "o", "props": {"more": "words"}})
    assert reader.read(10).values() == [{"p": "v", "c": "constant"}]


@pytest.mark.parametrize(
    ("semantics", "expected"),
    [
        ("isomorphism", math.perm(1000, 6)),
        ("distinct_edges", math.perm(1000, 6)),
        ("homomorphism", 1000**6),
    ],
)
def test_counting_multiplies_leaves_and_lists_no_match(semantics, expected):
    engine = Engine()
    engine.register("q", star_query(6), semantics=semantics)
    assert engine.tally(EventBatch.from_objects(star(1000)))["q"] == (expected, 0)
    assert engine.count("q") == expected


def test_more_leaves_than_are_counted_at_once_are_still_exact():
    engine = Engine()
    engine.apply(star(12))
    engine.register("q", star_query(10), semantics="isomorphism")
    assert engine.count("q") == math.perm(12, 10)


def test_a_count_past_64_bits_is_an_error_and_not_a_wrong_number():
    engine = Engine()
    engine.apply(star(1000))
    engine.register("q", star_query(7))
    with pytest.raises(fyke.QueryError, match="64-bit"):
        engine.count("q")


def test_a_reader_gives_the_first_of_endless_rows_at_once():
    engine = Engine()
    engine.apply(star(1000))
    engine.register("q", star_query(7))
    with engine.reader("q") as reader:
        assert ([len(reader.read(10)) for _ in range(2)][-1], reader.done) == (10, False)


def test_a_step_past_the_limit_suspends_only_its_query_and_shows_nothing_of_it():
    engine = Engine(max_step_rows=6)
    engine.register("pairs", star_query(2))
    engine.register("edges", star_query(1))
    pairs, edges = engine.advance(EventBatch.from_objects(star(8)))
    assert (max(pairs.seqs), len(pairs.values()), len(edges)) == (4, 12, 8)
    assert pairs.suspended == engine.describe("pairs").reason
    assert "step 5" in pairs.suspended
    assert engine.describe("pairs").added == 12
    with pytest.raises(fyke.QuerySuspendedError):
        engine.results("pairs")
    engine.register("pairs", star_query(2))
    assert engine.count("pairs") == 56


def test_an_interrupted_call_leaves_no_query_silently_behind(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    engine = Engine()
    engine.register("q", star_query(1))
    monkeypatch.setattr(Query, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        engine.apply(star(1))
    assert engine.describe("q").status == "suspended"


def test_a_search_that_finds_nothing_is_suspended_too_and_earlier_steps_are_kept():
    engine = Engine(max_step_work=2_000_000)
    ring = "MATCH " + "-[:R]-".join(f"(n{number % 9})" for number in range(10))
    engine.register("odd ring", ring + " RETURN n0")
    engine.register("edges", star_query(1))
    nine = [{"src": node, "dst": (node + 1) % 9, "type": "R"} for node in range(9)]
    two_sided = [
        {"src": f"l{i}", "dst": f"r{j}", "type": "R"} for i in range(30) for j in range(30)
    ]
    rings, edges = engine.advance(EventBatch.from_objects(nine + two_sided))
    assert (set(rings.seqs), len(rings), len(edges)) == ({9}, 18, 909)
    assert "units of search" in rings.suspended


def test_the_manual_shows_every_public_member_of_the_engine():
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    members = [name for name in dir(Engine()) if not name.startswith("_")]
    assert [name for name in members if not re.search(rf"`{name}[(.`]", page)] == []
