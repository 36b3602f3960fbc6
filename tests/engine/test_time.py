"""Windows and retention, for every kind of query."""

import random

import pytest

from fyke import Definition, Engine, EventBatch, QueryError, RetentionError
from tests.engine import generators, queries, simulations
from tests.engine.histories import briefly_seeded, by_step, differences, history, in_calls, seeded
from tests.engine.scenarios import KINDS
from tests.naive.ageing import RetainingGraph, Windowed, texts
from tests.naive.reachability import Components
from tests.naive.subgraph import bag

WINDOWS = [{"*": 30}, {"*": 45}, {"R": 20}, {"R": 45, "S": 15}, {"*": 25, "S": 40}]


def timed(rng, events):
    """Give most edges a time, and a few of them a late one."""
    now = 100
    for part in (part for event in events for part in event.get("events", [event])):
        now += rng.choice([0, 0, 1, 2])
        if "src" in part and part.get("op") != "delete" and rng.random() < 0.9:
            part["ts"] = now if rng.random() < 0.8 else now - rng.randint(1, 50)
    return events


def paid(src, dst, ts, **more):
    return {"src": src, "dst": dst, "type": "PAID", "ts": ts, **more}


@pytest.mark.parametrize("kind", KINDS)
@briefly_seeded
def test_queries_with_other_windows_each_see_their_own(kind, seed, tiny_slices):
    rng, results = random.Random(f"windows {kind} {seed}"), [[]]
    while len(differences(results[0])) < 3:
        query, events = KINDS[kind](rng), timed(rng, simulations.stream(rng, 40))
        twins = [Windowed(query, window) for window in rng.sample(WINDOWS, 2)]
        results = [history(twin, events) for twin in twins]
    engine, counter, late, changes = Engine(), Engine(), None, []
    for name, twin in enumerate(twins):
        engine.register(str(name), **twin.definition())
    counter.register("0", **twins[0].definition())
    for call in in_calls(rng, events):
        changes += engine.apply(call)
        counter.tally(EventBatch.from_objects(call))
        late = late or engine.prepare(Definition.of(twins[0].definition() | {"window": "33ms"}))
        late.work()
    for name, own in enumerate(results):
        assert by_step(each for each in changes if each.query == str(name)) == differences(own)
    assert counter.describe("0").added == engine.describe("0").added
    engine.install("late", late)
    assert bag(engine.results("late")) == history(Windowed(query, {"*": 33}), events)[-1]


@seeded
def test_a_retention_deletes_what_its_definition_says(seed):
    rng = random.Random(f"retention {seed}")
    retention, events = rng.choice(WINDOWS), queries.stream(rng, 60)
    twins = [generators.pattern(rng, 3, 2), Components(min_size=1)]
    twins.append(Windowed(twins[-1], {"*": 10}))
    engine, graph, rows = Engine(), RetainingGraph(retention), [bag([]) for _ in twins]
    engine.retain(texts(retention))
    for name, twin in enumerate(twins):
        engine.register(str(name), **twin.definition())
    for event in events:
        changes = engine.apply(event)
        graph.step(event)
        held = engine.statistics()
        assert (held.nodes, held.edges) == (len(graph.nodes), len(graph.edges))
        for name, twin in enumerate(twins):
            before, rows[name] = rows[name], twin.rows(graph)
            own = by_step(each for each in changes if each.query == str(name))
            assert [*own.values()] == [*differences([before, rows[name]]).values()]


def test_ageing_out_differs_from_a_deletion():
    engine = Engine()
    engine.register("q", "MATCH (a)-->(b)", window="1s")
    engine.apply([paid("old", "x", 0), paid("new", "x", 500)])
    changes = engine.apply(paid("new", "x", 1000, op="delete"))
    assert {each.row["a"]: each.expired for each in changes} == {"old": True, "new": False}


def test_an_edge_that_is_renewed_as_it_expires_changes_nothing():
    engine = Engine()
    engine.register("q", "MATCH (a)-->(b) RETURN b, count(*)", window="1s")
    engine.apply(paid("a", "b", 0))
    assert engine.apply(paid("a", "b", 5000)) == []


def test_each_query_counts_the_edges_that_came_outside_its_window():
    engine = Engine()
    engine.retain("1h")
    for name, kind, window in [
        ("short", "PAID", "1s"),
        ("long", "PAID", "1m"),
        ("other", "X", "1s"),
    ]:
        engine.register(name, f"MATCH (a)-[:{kind}]->(b)", window=window)
    now = 10_000_000
    engine.apply([paid(1, 2, now), paid(1, 3, now - 999), paid(1, 4, now - 1000), paid(1, 5, 0)])
    engine.apply({"op": "update", "src": 1, "dst": 4, "type": "PAID", "props": {"seen": True}})
    assert [engine.describe(name).late_edges for name in engine.queries()] == [2, 1, 0]
    assert [*map(engine.count, engine.queries())] == [2, 3, 0]


def test_a_new_retention_is_a_step_that_deletes_at_once():
    engine = Engine()
    engine.apply(
        [{"node": "kept"}, paid("kept", "x", 0), paid("y", "z", 5000), {"src": 1, "dst": 2}]
    )
    engine.register("q", "MATCH (a)-->(b)")
    (change,) = engine.retain({"PAID": "2s"})
    assert (change.seq, change.diff, change.row["a"], change.expired) == (5, -1, "kept", True)
    assert (engine.statistics().nodes, engine.retention) == (5, {"PAID": "2s"})


def test_a_window_cannot_outlast_the_retention_of_a_type_that_it_sees():
    engine = Engine()
    engine.retain({"*": "2h", "PAID": "24h"})
    engine.register("q", "MATCH (a)-[:PAID]->(b)", window="5h")
    with pytest.raises(QueryError, match="window of 5h is longer than the retention of 2h"):
        engine.register("other", "MATCH (a)-->(b)", window="5h")
    with pytest.raises(RetentionError, match="the query 'q' would lose edges"):
        engine.retain("4h")
    with pytest.raises(RetentionError, match="no duration"):
        engine.retain("a month")
    assert engine.seq == 1


def test_a_dropped_querys_window_is_no_longer_watched():
    engine = Engine()
    engine.register("q", "MATCH (a)-->(b) RETURN count(*)", window="1h")
    engine.apply(paid(1, 2, 0))
    engine.drop("q")
    engine.apply(paid(1, 3, 1))
    assert not engine._core._graph.store.expiry_cursors


@pytest.mark.parametrize("is_frozen", [False, True])
def test_an_endless_stream_of_new_ids_runs_in_flat_memory(is_frozen):
    """With a clock that stands still, the edges are deleted by hand."""
    engine, size, sizes = Engine(), 4096, []
    engine.retain(f"{size}ms")
    for query in [
        "MATCH (a)-[t]->(b) RETURN b, sum(t.x), min(t.name), count(DISTINCT a)",
        "MATCH (a)-->(b) OPTIONAL MATCH (b)-->(c) WHERE NOT (c)-->(a) RETURN a, c",
        "MATCH (a)-/ -*1..2 /->(b)",
        "CALL scc()",
    ]:
        engine.register(query, query, window=f"{size // 2}ms")
    for window in range(8):
        numbers = range(window * size, (window + 1) * size)
        props = ({"x": n / 10, "name": f"name {n:06}"} for n in numbers)
        events = [
            paid(f"n{n:06}", f"n{n // 3 * 3:06}", 0 if is_frozen else n, id=f"{n:06}", props=own)
            for n, own in zip(numbers, props, strict=True)
        ]
        events += [{"op": "delete", "type": "PAID", "id": f"{n:06}"} for n in numbers if is_frozen]
        engine.tally(EventBatch.from_objects(events))
        own = sum(engine.describe(name).memory_bytes for name in engine.queries())
        sizes.append(own + engine.statistics().memory_bytes)
    assert max(sizes[5:]) < 1.1 * max(sizes[2:5])


def test_an_edge_too_old_to_keep_retracts_its_match_though_it_labels_an_end():
    engine = Engine()
    engine.retain("12ms")
    engine.register("q", "MATCH (a)-->(b) RETURN count(*) AS n")
    engine.apply({"src": "b", "dst": "c", "ts": 100})
    engine.apply({"op": "replace", "src": "b", "dst": "c", "ts": 0, "src_labels": ["A"]})
    assert engine.results("q") == [{"n": 0}]


@pytest.mark.parametrize("retention", [5, ["1d"], {"T": None}])
def test_a_retention_of_the_wrong_kind_is_refused(retention):
    with pytest.raises(RetentionError, match="neither a duration"):
        Engine().retain(retention)


@briefly_seeded
def test_edges_that_were_there_before_a_window_leave_it_at_their_own_times(seed):
    rng, engine = random.Random(seed), Engine()
    times = {str(number): rng.randrange(400) for number in range(500)}
    engine.apply(paid("a", dst, ts) for dst, ts in times.items())
    spans, clock = {"short": 100, "long": 300}, engine.clock
    for name, span in spans.items():
        engine.register(name, "MATCH (a)-->(b) RETURN b", window=f"{span}ms")
    while clock < 800:
        gone, new, ts = rng.choice(list(times)), f"new {clock}", clock - rng.randrange(200)
        engine.apply(
            [{"op": "delete", "src": "a", "dst": gone, "type": "PAID"}, paid("a", new, ts)]
        )
        del times[gone]
        times[new], earlier, clock = ts, clock, clock + rng.randint(1, 15)
        left = [(each.query, each.row["b"]) for each in engine.apply({"op": "tick", "ts": clock})]
        assert sorted(left) == sorted(
            (name, dst)
            for name, span in spans.items()
            for dst, ts in times.items()
            if earlier < ts + span <= clock
        )


@seeded
def test_many_windows_that_come_and_go_each_lose_their_own_edges(seed):
    rng, engine, clock = random.Random(f"many windows {seed}"), Engine(), 1000
    edges, windows, most = {}, {}, rng.choice([8, 18, 40])
    engine.retain({"T0": "200ms"})
    for round in range(40):
        while len(windows) < most and (round == 0 or rng.random() < 0.5):
            name, kind = f"{round} {len(windows)}", f"T{min(rng.randrange(5), rng.randrange(5))}"
            windows[name] = kind, rng.randint(1, 200)
            text = f"MATCH ()-[e:{kind}]->() RETURN e.id AS id"
            engine.register(name, text, window=f"{windows[name][1]}ms")
        for name in rng.sample(sorted(windows), rng.choice([0, 0, 0, len(windows) // 4])):
            engine.drop(name)
            del windows[name]
        events = [{"op": "tick", "ts": clock}]
        for _ in range(rng.randrange(20)):
            identity = f"T{rng.randrange(6)}", str(rng.randrange(40))
            edges[identity] = ts = clock - rng.choice([0, 0, rng.randrange(150)])
            events.append(
                {"src": "a", "dst": "b", "type": identity[0], "id": identity[1], "ts": ts}
            )
        engine.apply(events)
        earlier, clock = clock, clock + rng.choice([1, 10, 60])
        left = [(each.query, each.row["id"]) for each in engine.apply({"op": "tick", "ts": clock})]
        assert sorted(left) == sorted(
            (name, id)
            for name, (wanted, span) in windows.items()
            for (kind, id), ts in edges.items()
            if kind == wanted and earlier < ts + span <= clock
        )
        kept = sum(kind != "T0" or ts + 200 > clock for (kind, _), ts in edges.items())
        assert engine.statistics().edges == kept


def test_an_edge_waits_in_one_place_however_many_windows_there_are():
    sizes = []
    for count in (1, 100):
        engine = Engine()
        engine.apply(paid("early", dst, dst) for dst in range(5000))
        for number in range(count):
            engine.register(str(number), "MATCH (a)-[:PAID]->(a)", window=f"{number + 1}h")
        engine.apply(paid("late", dst, -dst) for dst in range(1000))
        sizes.append(engine.graph_bytes())
    assert sizes[1] < sizes[0] + 100 * 100
