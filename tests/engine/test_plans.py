"""What the plans do on graphs that are dense, symmetric or have hubs, and how `auto` chooses."""

import itertools
import math
import random
from collections import Counter

import networkx as nx
import pytest

import fyke
from fyke import Definition, Engine, EventBatch, limits
from tests.engine import generators
from tests.engine.histories import (
    PLANS,
    by_query,
    differences,
    history,
    in_calls,
    seeded,
    under_each_plan,
)
from tests.naive.subgraph import Pattern, bag

SHAPES = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "square": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "star": [(0, 1), (0, 2), (0, 3)],
    "path": [(0, 1), (1, 2), (2, 3)],
    "double": [(0, 1), (0, 1), (1, 2), (2, 1)],
    "pair": [(0, 1), (2, 3)],
}


def symmetric_pattern(rng):
    pairs, directed = rng.choice([*SHAPES.values()]), rng.random() < 0.4
    nodes = {f"n{end}": [] for pair in pairs for end in pair}
    edges = {f"e{at}": (f"n{a}", f"n{b}", directed, ["R"]) for at, (a, b) in enumerate(pairs)}
    columns = [("variable", name) for name in rng.sample([*nodes, *edges], 3)]
    return Pattern(nodes, edges, rng.choice(generators.SEMANTICS), columns)


def multigraph_events(rng, count):
    for _ in range(count):
        op, ends = rng.choice(["insert"] * 4 + ["delete"]), rng.choices(range(5), k=2)
        yield {"op": op, "src": ends[0], "dst": ends[1], "type": "R", "id": rng.randrange(9)}


@seeded
def test_symmetric_patterns_give_every_image_once(seed):
    rng = random.Random(f"symmetry {seed}")
    pattern, events = symmetric_pattern(rng), list(multigraph_events(rng, 25))
    results, engine = history(pattern, events), under_each_plan(pattern.definition())
    changes = [change for call in in_calls(rng, events) for change in engine.apply(call)]
    steps = differences(results)
    assert by_query(changes) == (dict.fromkeys(PLANS, steps) if steps else {})
    totals = tuple(sum(step[side].total() for step in steps.values()) for side in (0, 1))
    tallies = under_each_plan(pattern.definition()).tally(EventBatch.from_objects(events))
    assert tallies == dict.fromkeys(PLANS, totals)


@seeded
def test_a_count_of_matches_that_are_not_listed_equals_the_twins(seed, tiny_slices):
    rng = random.Random(f"weights {seed}")
    pattern, events = symmetric_pattern(rng), list(multigraph_events(rng, 25))
    pattern.columns = pattern.columns[: rng.randint(0, 2)]
    fields = pattern.definition()
    fields["query"] += ", count(*) AS n" if pattern.columns else " count(*) AS n"
    engine, results = under_each_plan(fields, threads=2), history(pattern, events)
    for call in in_calls(rng, events):
        engine.apply(call)
        for plan in PLANS:
            counted = Counter()
            for row in engine.results(plan):
                count = row.pop("n")
                counted += dict.fromkeys(bag([row]), count)
            assert counted == results[engine.seq]


def labelled_graph(rng):
    graph = nx.powerlaw_cluster_graph(70, 3, 0.7, seed=rng.randrange(1000))
    nx.set_node_attributes(graph, {node: rng.choice("AAB") for node in graph}, "label")
    nx.set_edge_attributes(graph, {edge: rng.choice("RRS") for edge in graph.edges}, "type")
    return graph


def walked_pattern(rng, graph, size):
    nodes = [rng.choice([*graph])]
    while len(nodes) < size:
        nodes = [*dict.fromkeys([*nodes, rng.choice([*graph[rng.choice(nodes)]])])]
    return graph.subgraph(nodes).copy()


def count_in(graph, pattern):
    alike = {"node_match": dict.__eq__, "edge_match": dict.__eq__}
    matcher = nx.isomorphism.GraphMatcher(graph, pattern, **alike)
    return sum(1 for _ in matcher.subgraph_monomorphisms_iter())


@pytest.mark.parametrize("seed", range(4))
def test_deep_searches_agree_with_networkx_as_edges_and_labels_change(seed):
    rng = random.Random(f"deep {seed}")
    graph = labelled_graph(rng)
    pattern = walked_pattern(rng, graph, 6)
    parts = [f"(n{node}:{label})" for node, label in pattern.nodes(data="label")]
    parts += [f"(n{a})-[:{kind}]-(n{b})" for a, b, kind in pattern.edges(data="type")]
    engine = under_each_plan({"query": "MATCH " + ", ".join(parts), "semantics": "isomorphism"})
    edges = [{"src": a, "dst": b, "type": kind} for a, b, kind in graph.edges(data="type")]
    events = edges + [{"node": n, "labels": [label]} for n, label in graph.nodes(data="label")]
    rng.shuffle(events)
    for edge in rng.sample(edges, 25):
        graph.remove_edge(edge["src"], edge["dst"])
        graph.nodes[edge["src"]]["label"] = label = rng.choice("AAB")
        events += [edge | {"op": "delete"}, {"node": edge["src"], "labels": [label]}]
    for call in in_calls(rng, events):
        engine.tally(EventBatch.from_objects(call))
    expected = count_in(graph, pattern)
    for plan in PLANS:
        info = engine.describe(plan)
        assert (info.added - info.removed, engine.count(plan)) == (expected, expected)


@pytest.mark.parametrize("semantics", generators.SEMANTICS)
def test_hubs_that_share_neighbours_are_counted_exactly(semantics):
    rng, text = random.Random(semantics), "MATCH (a:Hub)-[:R]-(x)-[:R]-(b:Hub)-[:R]-(y)"
    engine = under_each_plan({"query": text, "semantics": semantics}, threads=2)
    around = {
        hub: set(rng.sample(range(1000), size)) for hub, size in enumerate([700, 200, 20], 1000)
    }
    edges = [rng.sample([hub, far], 2) for hub in around for far in around[hub]]
    events = [{"src": src, "dst": dst, "type": "R"} for src, dst in rng.sample(edges, len(edges))]
    labels = [{"node": hub, "labels": [label]} for label in ("Hub", "No", "Hub") for hub in around]
    engine.tally(EventBatch.from_objects([*events[:600], *labels, *events[600:]]))
    expected = sum(
        len(one & other) * (len(other) - (semantics != "homomorphism"))
        for one, other in itertools.product(around.values(), repeat=2)
        if one is not other or semantics == "homomorphism"
    )
    for plan in PLANS:
        info = engine.describe(plan)
        assert (info.added - info.removed, engine.count(plan)) == (expected, expected)


def test_more_label_sets_than_a_signature_can_name_are_still_told_apart():
    engine = under_each_plan({"query": "MATCH (a:L3)-[:R]->(b:L290)-[:R]->(c:L7) RETURN b"})
    engine.apply({"node": node, "labels": [f"L{node}"]} for node in range(300))
    engine.apply({"src": a, "dst": b, "type": "R"} for a, b in [(3, 290), (3, 291), (291, 7)])
    assert len(engine.apply({"src": 290, "dst": 7, "type": "R"})) == len(PLANS)


def test_a_count_lists_no_match_and_is_refused_past_64_bits():
    engine, leaves = Engine(), [f"(hub)-->(leaf{number})" for number in range(7)]
    engine.register("q", f"MATCH {', '.join(leaves[:6])} RETURN count(*) AS n")
    engine.register("too many", f"MATCH {', '.join(leaves)} RETURN count(*) AS n")
    engine.apply({"src": "hub", "dst": leaf} for leaf in range(1000))
    assert engine.results("q") == [{"n": math.perm(1000, 6)}]
    with pytest.raises(fyke.QuerySuspendedError):
        engine.results("too many")


def test_auto_builds_the_index_once_it_pays_and_drops_it_when_it_does_not(monkeypatch):
    monkeypatch.setattr(limits, "WORK_PER_TRIAL", 2000)
    text = "MATCH (a {id: 'start'})-[:R]->()-[:R]->()-[:R]->()-[:R]->(e) RETURN e"
    engine, rng = under_each_plan({"query": text}, plans=["auto", "dcs"]), random.Random(1)
    changes, plans = [], [engine.explain(Definition(query=text))["index"]]

    def stream(edges):
        for call in in_calls(rng, [{"src": a, "dst": b, "type": "R"} for a, b in edges]):
            changes.extend(engine.apply(call))
        plans.append(engine._core._queries["auto"].explain()["index"])

    stream((rng.randrange(60), rng.randrange(60)) for _ in range(1500))
    engine.apply({"op": "delete", "node": node} for node in range(60))
    stream((f"a{number}", f"b{number}") for number in range(12_000))
    stream([("start", 1), (1, 2), (2, 3), (3, 4)])
    assert plans[:3] == ["none", "dcs", "none"]
    assert sorted(change.query for change in changes) == ["auto", "dcs"]
