"""Random streams, with the engine held to a naive twin after every step."""

import dataclasses
import random

from fyke import Engine, EventBatch
from tests.engine import generators
from tests.engine.histories import (
    PLANS,
    by_query,
    differences,
    draw_history,
    in_calls,
    prepare_anew,
    rest_of,
    seeded,
    under_each_plan,
)
from tests.naive.graph import Graph
from tests.naive.subgraph import Pattern, bag


def scenario(seed, steps=50):
    """A pattern and events under which its result changes several times."""

    def draw():
        return generators.pattern(rng), [generators.event(rng) for _ in range(steps)]

    rng = random.Random(seed)
    return rng, *draw_history(draw, 4)


@seeded
def test_results_and_counts_equal_the_twins_after_every_step(seed):
    _, pattern, events, results = scenario(seed)
    engine, changes = under_each_plan(pattern.definition()), []
    for event, result in zip(events, results[1:], strict=True):
        changes += engine.apply(event)
        for plan in PLANS:
            assert bag(engine.results(plan)) == result
            assert engine.count(plan) == result.total()
    assert by_query(changes) == dict.fromkeys(PLANS, differences(results))


@seeded
def test_changes_do_not_depend_on_calls_pauses_plans_or_threads(seed, tiny_slices):
    rng, pattern, events, results = scenario(f"grouped {seed}")
    for threads, plans in [(1, PLANS), (2, PLANS), (3, ["none"])]:
        engine = under_each_plan(pattern.definition(), threads, plans)
        changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
        assert [change.seq for change in changes] == sorted(change.seq for change in changes)
        assert by_query(changes) == dict.fromkeys(plans, differences(results))


@seeded
def test_a_tally_counts_the_net_changes(seed):
    rng, pattern, events, results = scenario(f"tally {seed}")
    plans = [*PLANS, "recompute"]
    engine, steps = under_each_plan(pattern.definition(), plans=plans), differences(results)
    for call in in_calls(rng, events):
        seqs = [seq for seq in range(engine.seq + 1, engine.seq + len(call) + 1) if seq in steps]
        expected = tuple(sum(steps[seq][side].total() for seq in seqs) for side in (0, 1))
        assert engine.tally(EventBatch.from_objects(call)) == dict.fromkeys(plans, expected)


@seeded
def test_readers_and_registrations_see_their_own_step_while_the_graph_moves(seed, tiny_slices):
    rng, pattern, events, results = scenario(f"pinned {seed}", steps=70)
    fields = pattern.definition() | {"index": PLANS[seed % len(PLANS)]}
    engine = Engine()
    engine.register("q", **fields)
    readers, registrations = [], []
    for event in events:
        engine.apply(event)
        if rng.random() < 0.1:
            readers.append((engine.reader("q"), []))
            registrations.append(prepare_anew(engine, fields))
        for reader, rows in readers:
            rows += reader.read(rng.randint(1, 3)).values()
        for registration in list(registrations):
            if any(registration.work() for _ in range(rng.randint(0, 6))):
                registrations.remove(registration)
                if rng.random() < 0.5:
                    readers.append((registration.reader(), []))
                else:
                    engine.install("q", registration)
        assert engine.count("q") == results[engine.seq].total()
    assert bag(engine.results("q")) == results[-1]
    for reader, rows in readers:
        assert bag(rows + rest_of(reader)) == results[reader.seq]


@seeded
def test_the_store_holds_what_the_events_define(seed):
    rng, engine, graph = random.Random(f"store {seed}"), Engine(), Graph()
    own = [("call", "properties", "x"), ("variable", "x")]
    patterns = {
        "nodes": Pattern({"x": []}, {}, "homomorphism", [*own, ("call", "labels", "x")]),
        "edges": Pattern(
            {"a": [], "b": []},
            {"x": ("a", "b", True, [])},
            "homomorphism",
            [*own, ("property", "x", "ts")],
        ),
    }
    for name, pattern in patterns.items():
        engine.register(name, **pattern.definition())
    for call in in_calls(rng, [generators.event(rng) for _ in range(300)]):
        engine.apply(call)
        for event in call:
            graph.step(event)
        assert graph.counts().items() <= dataclasses.asdict(engine.statistics()).items()
        for name, pattern in patterns.items():
            assert bag(engine.results(name)) == pattern.rows(graph)


@seeded
def test_expressions_follow_cyphers_logic(seed):
    rng, engine, graph = random.Random(f"logic {seed}"), Engine(), Graph()
    for node in range(40):
        props = {key: generators.value(rng) for key in generators.KEYS if rng.random() < 0.8}
        event = {"node": node, "labels": generators.some(rng, generators.LABELS), "props": props}
        engine.apply(event)
        graph.step(event)
    columns = [("variable", "n"), *(generators.condition(rng, "n") for _ in range(30))]
    pattern = Pattern({"n": []}, {}, "homomorphism", columns)
    engine.register("q", **pattern.definition())
    assert bag(engine.results("q")) == pattern.rows(graph)


@seeded
def test_counting_leaves_that_compete_equals_listing_them(seed):
    rng, engine = random.Random(f"leaves {seed}"), Engine()
    pattern = generators.pattern(rng, most_nodes=7, most_edges=7)
    pattern.conditions, pattern.nodes = {}, dict.fromkeys(pattern.nodes, ())
    lister = Engine()
    for each, index in zip((engine, lister), rng.sample(["dcs", "none"], 2), strict=True):
        each.register("q", **pattern.definition(), index=index)
    edges = [
        {"src": rng.randrange(9), "dst": rng.randrange(9), "type": rng.choice("RS"), "id": id}
        for id in range(22 if pattern.semantics == "isomorphism" else 11)
    ]
    for event in edges + [edge | {"op": "delete"} for edge in rng.sample(edges, 8)]:
        batch, before = EventBatch.from_objects([event]), lister.describe("q")
        lister.advance(batch)
        after = lister.describe("q")
        listed = after.added - before.added, after.removed - before.removed
        assert engine.tally(batch)["q"] == listed
        assert engine.count("q") == after.added - after.removed
