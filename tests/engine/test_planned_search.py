"""The planned search where small graphs do not take it: hubs, groups, look-ups and many labels."""

import random

import pytest

from fyke import Definition, Engine, EventBatch, limits
from fyke.language import plan_query
from fyke.matchers.subgraph.planned import runner
from fyke.views import filtered
from tests.engine import generators, hubs
from tests.engine.histories import (
    briefly_seeded,
    by_step,
    differences,
    draw_history,
    in_calls,
    rest_of,
    seeded,
)
from tests.engine.standing import changed, standing
from tests.engine.test_plans import SHAPES
from tests.naive.ageing import Windowed
from tests.naive.graph import Graph
from tests.naive.subgraph import Pattern, bag

MOST_MATCHES = 3000  # The twin lists them all again after each step.


def engine_for(fields, groups=None, threads=1):
    plan = plan_query(Definition.of({"index": "none"} | fields))
    for edge in plan.direct.edges if groups else ():
        edge.group = groups[edge.name]
    engine = Engine(threads=threads)
    engine.install("q", engine._core.prepare(plan))
    return engine


def check_steps(rng, new_engine, events, results):
    """Hold one engine's rows and readers to the twin's results, and another engine's counts."""
    lister, counter, steps = new_engine(), new_engine(), differences(results)
    first, changes, readers = lister.seq, [], []
    for call in in_calls(rng, events):
        seqs = [lister.seq - first + 1 + at for at in range(len(call))]
        totals = (sum(steps[seq][side].total() for seq in seqs if seq in steps) for side in (0, 1))
        assert counter.tally(EventBatch.from_objects(call)).get("q", (0, 0)) == tuple(totals)
        assert counter.count("q") == results[seqs[-1]].total()
        changes += lister.apply(call)
        if rng.random() < 0.2:
            readers.append(lister.reader("q"))
    assert {seq - first: both for seq, both in by_step(changes).items()} == steps
    for reader in [*readers, lister.reader("q")]:
        assert bag(rest_of(reader)) == results[reader.seq - first]


def hub_history(rng, relabelling):
    """A pattern, the step that makes the hubs, later events, and the results from that step on."""
    start, graph = hubs.graph(rng), Graph()
    graph.step(start)
    while True:
        pattern, events = hubs.pattern(rng), [*hubs.events(rng, 16, relabelling)]
        if (
            0
            < engine_with(start, pattern.definition() | {"index": "dcs"}).count("q")
            < MOST_MATCHES
        ):
            break
    results = [pattern.rows(graph)]
    for event in events:
        graph.step(event)
        results.append(pattern.rows(graph))
    return pattern, start, events, results


def engine_with(start, fields, threads=1):
    engine = Engine(threads=threads)
    engine.apply(start)
    engine.register("q", **{"index": "none"} | fields)
    return engine


@seeded
def test_deferred_slots_detours_and_filtered_lists_change_no_result(seed, monkeypatch):
    rng = random.Random(f"hubs {seed}")
    pattern, start, events, results = hub_history(rng, relabelling=0.1)
    monkeypatch.setattr(runner, "LEAST_OPTIONS_TO_SWITCH", 1)
    monkeypatch.setattr(runner, "LEAST_LINKS_TO_FILTER", 1)
    monkeypatch.setattr(limits, "WORK_TO_SHARE", 0)
    for least_to_defer, free_waste in [(2, -1000), (100, -8), (100, 10**6), (10**6, -8)]:
        monkeypatch.setattr(runner, "LEAST_LINKS_TO_DEFER", least_to_defer)
        monkeypatch.setattr(filtered, "FREE_WASTE", free_waste)
        monkeypatch.setattr(limits, "WORK_PER_SLICE", rng.choice([50, 100_000]))
        check_steps(
            rng,
            lambda: engine_with(start, pattern.definition(), rng.choice([1, 1, 2])),
            events,
            results,
        )


@briefly_seeded
def test_matches_follow_the_labels_of_hubs_and_of_their_neighbours(seed):
    rng = random.Random(f"relabelled {seed}")
    pattern, start, events, results = hub_history(rng, relabelling=0.6)
    for index in ("none", "dcs"):
        fields = pattern.definition() | {"index": index}
        check_steps(rng, lambda fields=fields: engine_with(start, fields), events, results)


def dense_pattern(rng):
    """A pattern whose edges often want the same edge of the graph."""
    pairs = rng.choice([*SHAPES.values(), [(0, leaf) for leaf in range(1, 5)]])
    nodes = {f"n{end}": [] for pair in pairs for end in pair}
    edges = {
        f"e{at}": (f"n{a}", f"n{b}", rng.random() < 0.7, rng.choice([["R"], ["R"], ["S"], []]))
        for at, (a, b) in enumerate(pairs)
    }
    columns = [("variable", name) for name in rng.sample([*nodes, *edges], 2)]
    return Pattern(nodes, edges, rng.choice(generators.SEMANTICS), columns)


def dense_events(rng, count):
    for now in range(count):
        src, dst = rng.choices(range(4), k=2)
        edge = {"src": src, "dst": dst, "type": rng.choice("RRS"), "id": rng.randrange(6)}
        yield edge | ({"op": "delete"} if rng.random() < 0.15 else {"ts": now})


@seeded
def test_edges_are_distinct_only_within_their_group(seed):
    def draw():
        pattern = dense_pattern(rng)
        pattern.semantics = rng.choice(["distinct_edges"] * 3 + ["isomorphism"])
        groups = [0, 1, *rng.choices(range(2), k=len(pattern.edges) - 2)]
        pattern.groups = dict(zip(pattern.edges, rng.sample(groups, len(groups)), strict=True))
        return Windowed(pattern, rng.choice([{"*": 8}, {}])), [*dense_events(rng, 20)]

    rng = random.Random(f"groups {seed}")
    twin, events, results = draw_history(draw, 4)
    fields = (twin if twin.window else twin.query).definition()
    fields["index"] = rng.choice(["auto", "dcs", "none"])
    check_steps(rng, lambda: engine_for(fields, twin.query.groups), events, results)


def test_a_match_that_uses_an_expired_edge_twice_is_retracted_once():
    fields = {"semantics": "homomorphism", "window": "10ms", "index": "none"}
    edge = {"src": "a", "dst": "b", "ts": 1}
    engine = standing("MATCH (a)-->()<--() RETURN a", edge, **fields)
    assert changed(engine, {"op": "tick", "ts": 100}) == [(-1, "a")]


@seeded
@pytest.mark.parametrize(("classes", "label_sets"), [(128, 0), (0, 255), (128, 255)])
def test_results_hold_as_the_store_runs_out_of_tags_and_known_labels(seed, classes, label_sets):
    def draw():
        while True:  # A vertex with no edge would match the nodes that only use up label sets.
            pattern = generators.pattern(rng)
            if {end for edge in pattern.edges.values() for end in edge[:2]} == {*pattern.nodes}:
                return pattern, [generators.event(rng) for _ in range(50)]

    def new_engine():
        engine = engine_for(pattern.definition() | {"index": "none" if seed % 4 else "dcs"})
        edges = [{"src": "x", "dst": "y", "type": f"T{at}"} for at in range(classes - spare)]
        engine.apply([*edges, {"op": "delete", "node": "x"}])
        engine.apply({"node": f"x{at}", "labels": [f"L{at}"]} for at in range(label_sets - spare))
        return engine

    rng = random.Random(f"crowded {seed} {classes} {label_sets}")
    (pattern, events, results), spare = draw_history(draw, 4), rng.randrange(5)
    check_steps(rng, new_engine, events, results)
