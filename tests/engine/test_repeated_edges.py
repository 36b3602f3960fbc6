"""Edges with no id, or a generated one: each is kept, and an event with no id means them all."""

import random
from collections import Counter

import msgspec
import pytest

from fyke import Engine, EventBatch, EventError, limits
from tests.engine.histories import seeded
from tests.engine.snapshots import saved
from tests.naive.graph import Graph

DAY = 1_740_960_000_000
EDGES = "MATCH ()-[e]->(b) RETURN type(e) AS t, e.id AS id, b, e.ts, e.x, e.y"


def paid(amount, ts=DAY, **more):
    return {"src": "ann", "dst": "bob", "ts": ts, "props": {"amount": amount}} | more


def amounts(engine):
    return sorted(row["x"] for row in engine.match("MATCH ()-[t]->() RETURN t.amount AS x"))


def problems_of(engine):
    return {problem.code: problem for problem in engine.problems.current()}


def test_five_equal_payments_are_five_edges_with_no_id():
    engine = Engine()
    engine.register("q", "MATCH (a)-[t]->() RETURN a, sum(t.amount) AS total, count(t.id) AS ids")
    engine.apply([paid(9500)] * 5)
    assert engine.results("q") == [{"a": "ann", "total": 47_500, "ids": 0}]
    assert (len(engine._core._graph.store.strings.strings) <= 1, problems_of(engine)) == (True, {})


def test_replace_leaves_one_edge_beside_those_with_their_own_ids():
    engine = Engine()
    engine.apply([paid(1), paid(2, None), paid(3, generated_id="g"), paid(4, id="own")])
    engine.apply(paid(5, op="replace"))
    assert (amounts(engine), problems_of(engine)) == ([4, 5], {})


def test_an_insert_with_no_time_that_replaces_properties_is_a_problem():
    engine = Engine()
    engine.apply([{"src": "ann", "dst": "bob"}, paid(1), paid(2, None)])
    assert problems_of(engine) == {}
    engine.apply(paid(2, None))
    problem = problems_of(engine)["replaced_properties"]
    assert (amounts(engine), problem.count, problem.last_seq) == ([1, 2], 1, 4)
    assert "from 'ann' to 'bob'" in problem.message


def test_an_update_by_the_ends_applies_to_each_edge_and_keeps_generated_ids():
    engine = Engine()
    engine.apply([paid(1), paid(2, DAY + 1, generated_id="g"), paid(3, id="own")])
    engine.apply({"op": "update", "src": "ann", "dst": "bob", "props": {"x": True}})
    rows = engine.match("MATCH ()-[t {x: true}]->() RETURN t.amount AS n, t.id AS id, t.ts AS ts")
    assert sorted(tuple(row.values()) for row in rows) == [(1, None, DAY), (2, "g", DAY + 1)]
    engine.apply({"op": "delete", "src": "ann", "dst": "bob"})
    assert (amounts(engine), problems_of(engine)["several_edges"].count) == ([3], 2)


@pytest.mark.parametrize(
    ("fields", "count"),
    [
        ({"dst": "cy"}, 1),
        ({"ts": DAY + 1}, 0),
        *(({"dst": "cy", "op": op}, 0) for op in ("replace", "update")),
    ],
)
def test_an_insert_that_gives_an_id_to_other_ends_is_a_problem(fields, count):
    engine = Engine()
    engine.apply([paid(1, id=1), paid(2, id=1) | fields])
    assert amounts(engine) == [2]
    assert [(own.code, own.count) for own in engine.problems.current()] == [
        ("repeated_ids", 1)
    ] * count


def test_an_edge_has_one_id_at_most():
    with pytest.raises(EventError, match="field 'generated_id': an edge has either"):
        Engine().apply(paid(1, id="a", generated_id="b"))


def test_inserts_of_format_2_replay_as_replace_wherever_they_stand_in_a_batch():
    old = EventBatch.from_bytes(b"".join(msgspec.msgpack.encode(paid(n)) for n in (1, 2)))
    new = EventBatch.from_objects([paid(3), paid(4)])
    for batches, order, left in [
        ([old], [0, 1], [2]),
        ([old, new], [0, 1, 2, 3], [2, 3, 4]),
        ([new, old], [0, 1, 2, 3], [2]),
        ([new, old], [0, 2, 1], [1, 4]),
    ]:
        engine = Engine()
        engine.apply(EventBatch.from_bytes(EventBatch.concat(batches).take(order).to_bytes()))
        assert (amounts(engine), problems_of(engine)) == (left, {})


@seeded
def test_events_find_their_edges_among_many_parallel_ones(seed):
    rng, engine, graph, pins = random.Random(seed), Engine(), Graph(), []

    def write(ids, ops):
        event = {"src": "a", "dst": rng.choice("ab"), "type": rng.choice("RRRS")}
        if name := rng.choice(["id", "generated_id", None, None]):
            event[name] = str(rng.randrange(ids))
        event |= {"ts": rng.randrange(3)} if rng.random() < 0.6 else {}
        props = {"props": {rng.choice("xy"): rng.randrange(2)}} if rng.random() < 0.8 else {}
        return event | {"op": rng.choice(ops)} | props

    counted = Counter()
    for round in range(12):
        if round == 6:
            pins.clear()
            engine.restore(saved(engine))
        ids, ops = rng.choice([1, 100]), ["insert"] * rng.choice([1, 30])
        ops += ["replace", "update", "update", "delete"]
        events = [
            {"op": "batch", "events": [write(ids, ops) for _ in range(rng.choice([1, 1, 8]))]}
            for _ in range(40)
        ]
        events += [{"op": "delete", "node": "b"}] * (rng.random() < 0.3)
        pins = [*pins, engine.save()][: rng.randrange(3)]
        engine.apply(events)
        for event in events:
            graph.step(event)
        assert Counter(tuple(row.values()) for row in engine.match(EDGES)) == Counter(
            (e.type, e.id, e.dst, e.ts, e.props.get("x"), e.props.get("y"))
            for e in graph.edges.values()
        )
        counted.update({code: each.count for code, each in problems_of(engine).items()})
        for code in problems_of(engine):
            engine.problems.clear(code)
        assert engine.statistics().absent_deletes == graph.absent_deletes
        assert counted["replaced_properties"] == graph.replaced_properties
        assert counted["several_edges"] == graph.several_edges
    assert len(engine._core._graph.store.indexed_pairs.slots) > 0
    pins.clear()
    engine.apply({"op": "delete", "node": "a"})
    assert engine._core._graph.store.indexed_pairs.count == 0


@pytest.mark.parametrize(
    ("event", "known", "repeated", "differing"),
    [
        (paid(1, generated_id="first"), 1, 0, 0),
        (paid(1, generated_id="the same row once more"), 0, 0, 0),
        (paid(7, generated_id="corrected"), 0, 0, 1),
        (paid(7, DAY + 9, generated_id="later"), 0, 0, 0),
        (paid(7, DAY + 3, generated_id="beside a row of the same load"), 0, 0, 0),
        (paid(2, DAY + 1, generated_id="sent before as an event"), 0, 1, 0),
        (paid(2, DAY + 1), 0, 1, 0),
        (paid(2, DAY + 1, op="replace"), 1, 0, 0),
        (paid(2, DAY + 1, op="delete"), 0, 0, 0),
        (paid(3, DAY + 2, id="own"), 1, 0, 0),
        (paid(7, DAY + 2, id="own"), 0, 0, 1),
        (paid(3, DAY + 2, id="another"), 0, 0, 0),
        (paid(1, type="OTHER"), 0, 0, 0),
        ({"node": "cy", "labels": ["A"], "props": {"x": "y"}}, 1, 0, 0),
        ({"node": "cy", "labels": ["B"], "props": {"x": "y"}}, 0, 0, 0),
        ({"node": "ann"}, 0, 0, 0),
    ],
)
def test_a_batch_is_compared_with_what_was_stored_before_its_load(
    event, known, repeated, differing
):
    engine = Engine()
    engine.apply([paid(1, generated_id="first"), paid(2, DAY + 1), paid(3, DAY + 2, id="own")])
    engine.apply({"node": "cy", "labels": ["A"], "props": {"x": "y"}})
    through = engine.seq
    engine.apply(paid(4, DAY + 3, generated_id="of this load"))
    assert engine._core.graph.overlap(EventBatch.from_objects([event]), through) == (
        known,
        repeated,
        differing,
    )


def test_a_comparison_reads_only_so_many_stored_edges(monkeypatch):
    monkeypatch.setattr(limits, "MOST_EDGES_COMPARED", 30)
    engine = Engine()
    engine.apply([paid(1, DAY + number) for number in range(100)])
    corrected = EventBatch.from_objects([paid(2, DAY + number) for number in range(100)])
    assert engine._core.graph.overlap(corrected, engine.seq).differing == 30
