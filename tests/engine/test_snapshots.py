"""A graph to bytes and back, held to the naive twin."""

import json
import random

import msgspec
import pytest

from fyke import Engine, SnapshotError, limits
from tests.engine import generators
from tests.engine.histories import briefly_seeded, by_step, differences, history, seeded
from tests.engine.snapshots import EDGES, NODES, saved
from tests.naive.subgraph import bag


def restored(parts):
    engine = Engine()
    engine.restore(parts)
    return engine


def content(engine):
    figures = vars(engine.statistics()) | {"memory_bytes": 0}
    return figures, engine.retention, bag(engine.match(NODES)), bag(engine.match(EDGES))


@seeded
def test_a_snapshot_taken_while_events_come_goes_on_as_the_twin_does(seed, monkeypatch):
    monkeypatch.setattr(limits, "ELEMENTS_PER_PART", 2)
    rng, engine = random.Random(seed), Engine()
    pattern, events = generators.pattern(rng), [generators.event(rng) for _ in range(90)]
    results, cut = history(pattern, events), rng.randrange(60)
    engine.apply(events[:cut])
    before, reader, parts = content(engine), engine.save(), []
    while not reader.done:
        parts.append(reader.read())
        engine.apply([generators.event(rng) for _ in range(3)])

    engine = restored(parts)
    assert content(engine) == before
    engine.register("q", **pattern.definition())
    assert bag(engine.results("q")) == results[cut]
    later = {seq: both for seq, both in differences(results).items() if seq > cut}
    assert by_step(engine.apply(events[cut:])) == later


@briefly_seeded
def test_hubs_of_any_size_can_be_searched_and_changed_after_a_restore(seed):
    rng, original = random.Random(seed), Engine()
    edges = [
        {"src": hub, "dst": rng.randrange(300), "type": rng.choice("RS"), "id": f"{hub}.{number}"}
        for hub, degree in enumerate([190, 191, 192, 382, 383, 1500], 1000)
        for number in range(degree)
    ]
    original.apply(edges)
    engine = restored(saved(original))
    rng.shuffle(edges)
    moves = [edge | {"src": edge["dst"], "dst": edge["src"]} for edge in edges[:600]]
    events = moves + [edge | {"op": "delete"} for edge in edges]
    for each in (original, engine):
        each.register("q", "MATCH (a)-[:R]->(b)-[:S]->(a)")
    assert by_step(engine.apply(events)) == by_step(original.apply(events)) != {}
    assert content(engine) == content(original)


def test_the_retention_and_the_names_once_used_come_back():
    engine = Engine()
    engine.retain({"*": "10ms", "OLD": "1d"})
    engine.apply([{"src": 1, "dst": 2, "ts": 5}, {"src": 1, "dst": 3, "type": "GONE", "ts": 6}])
    engine.apply({"op": "delete", "src": 1, "dst": 3, "type": "GONE"})
    engine = restored(saved(engine))
    engine.register("q", "MATCH (a)-[:EDGE|GONE]->(b)")
    assert engine.describe("q").warnings == []
    (change,) = engine.apply({"op": "tick", "ts": 15})
    assert (change.seq, change.diff, change.expired) == (5, -1, True)


def snapshot_of(nodes, edges, **header):
    fields = {"version": 1, "seq": 1, "clock": 5, "retention": {}, "absent_deletes": 0, "uses": {}}
    fields |= {"nodes": len(nodes), "edges": len(edges)} | header
    packed = [
        letter + b"".join(msgspec.msgpack.encode(value) for each in records for value in each)
        for letter, records in [(b"N", nodes), (b"E", edges)]
    ]
    return [json.dumps(fields).encode(), *packed]


A, B = ("a", True, ["L"], {"x": [1, "é"]}), ("b", False, [], {})
EDGE = (1, 2, "T", None, 5, {})


def test_a_snapshot_written_from_the_description_of_the_format_is_read():
    engine = restored(snapshot_of([A, B], [EDGE]))
    assert engine.match("MATCH (a:L)-[e:T]->(b) RETURN a.x, e.ts, b") == [
        {"a.x": [1, "é"], "e.ts": 5, "b": "b"}
    ]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([], "truncated"),
        (snapshot_of([A], [], version=3), "format 3"),
        (snapshot_of([A, B], [EDGE])[:2], "other numbers"),
        (snapshot_of([A, A], []), "one id"),
        (snapshot_of([A], [EDGE]), "no node"),
        (snapshot_of([A, B], [(1, 2, "T", True, None, 5, {})]), "wrong kind"),
        (snapshot_of([A, B], [(1, 2, "T", "i", 5, {})] * 2), "two edges have one id"),
        (snapshot_of([A, B], [EDGE], clock=None), "no event could have given"),
        (snapshot_of([("a", True, [], {"y": 1, "x": 1})], []), "out of order"),
        (snapshot_of([("a", True, [], {"x": [[1]]})], []), "wrong kind"),
        (snapshot_of([("a", True, [], {"x": float("inf")})], []), "not finite"),
        (snapshot_of([("a", True, [])], []), "cut short"),
        (snapshot_of([(msgspec.Raw(b"\xa3\xed\xa0\x80"), True, [], {})], []), "not UTF-8"),
    ],
)
def test_a_flawed_snapshot_is_refused_and_changes_nothing(parts, cause):
    engine = Engine()
    engine.apply({"src": "x", "dst": "y"})
    with pytest.raises(SnapshotError, match=cause):
        engine.restore(parts)
    assert engine.statistics().edges == 1
