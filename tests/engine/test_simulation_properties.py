"""What the simulations have of their own, on random streams."""

import itertools
import random

import pytest

import fyke
from fyke import Definition, Engine
from fyke.matchers.simulation import matcher
from fyke.matchers.simulation.building import LANDMARKS
from tests.engine import simulations
from tests.engine.histories import (
    briefly_seeded,
    by_step,
    check_against_recomputing,
    differences,
    in_calls,
    seeded,
)
from tests.engine.scenarios import matcher_of, scenario
from tests.naive.graph import Graph
from tests.naive.simulation import Edge, Simulation, path_pairs, path_text

each_kind = pytest.mark.parametrize("kind", simulations.KINDS)


@each_kind
@briefly_seeded
def test_giving_up_on_a_step_at_any_point_changes_nothing(kind, seed, monkeypatch, tiny_slices):
    rng, pattern, events, results = scenario(kind, f"fallback {seed}")
    monkeypatch.setattr(matcher, "SHARE_OF_JOINS", 0)
    monkeypatch.setattr(matcher, "LEAST_CHANGES", rng.choice([3, 10]))
    monkeypatch.setattr(matcher, "JOINS_PER_NEED", rng.choice([0, 1, 12]))
    engine, changes = Engine(), []
    engine.register("q", **pattern.definition())
    for call, work in zip(in_calls(rng, events), itertools.cycle([0, 100, 10, 40, 400])):
        monkeypatch.setattr(matcher, "LEAST_WORK", work)
        changes += engine.apply(call)
    assert by_step(changes) == differences(results)
    assert matcher_of(engine).rebuilds > 0


def hops_to(hub, pairs, bound):
    """Breadth-first search for each node's shortest walk of one or more edges to a hub."""
    found, rim = {}, {hub}
    for hops in range(1, bound + 1):
        rim = {src for src, dst in pairs if dst in rim and src not in found}
        found |= dict.fromkeys(rim, hops)
    return found


@briefly_seeded
@pytest.mark.parametrize("bound", [3, None])
def test_landmark_distances_equal_breadth_first_search_after_every_step(seed, bound):
    first, *events = simulations.stream(random.Random(f"vectors {seed}"), 60)
    pattern = Simulation({"a": [], "b": []}, [Edge("a", "b", hops=(1, bound))], "simulation", ["a"])
    engine, graph = Engine(), Graph()
    engine.apply(first)
    graph.step(first)
    engine.register("q", **pattern.definition() | {"index": "landmarks"})
    for event in events:
        engine.apply(event)
        graph.step(event)
        sim, names = matcher_of(engine)._query.sim, engine._core._graph.store.node_ids
        present = [node for node in range(1, len(sim.held)) if names.strings[node].references]
        ids = {node: names.bytes_of(node).decode() for node in present}
        levels = sim.levels.array()["sent"].reshape(len(sim.held), -1)
        need = sim.machine.routes[0]
        for first_state, forward in ((need.to_landmarks, True), (need.from_landmarks, False)):
            pairs = path_pairs(("hop", None, forward), graph)
            for number in range(LANDMARKS):
                column = levels[:, first_state + number]
                kept = {ids[node]: column[node] for node in column.nonzero()[0]}
                expected = hops_to(ids.get(sim.landmarks[number]), pairs, bound or 20)
                assert kept == (expected if bound else dict.fromkeys(expected, 1))


@briefly_seeded
def test_a_containment_that_is_claimed_holds_on_random_graphs(seed):
    rng, claim = random.Random(f"containment {seed}"), None
    while claim is None or not claim.edges:
        inner, outer = (simulations.pattern(rng, rng.choice(["bounded", "dual"])) for _ in range(2))
        for each in (inner, outer):
            each.result_graph, each.returned = False, list(each.nodes)
        claim = fyke.compare(
            *(Definition.of(each.definition()) for each in (inner, outer))
        ).left_in_right
    graph = Graph()
    for event in simulations.stream(rng, 30):
        graph.step(event)
        own, wider = (
            each.maximum(graph, graph.nodes, [edge.pairs(graph) for edge in each.edges])
            for each in (inner, outer)
        )
        assert all(own[name] <= wider[claim.nodes[name]] for name in inner.nodes)


def chain_graph(word):
    """The graph that is one walk, with these types and ways."""
    graph = Graph()
    graph.step({"node": 0})
    for at, (kind, forward) in enumerate(word):
        src, dst = (at, at + 1) if forward else (at + 1, at)
        graph.step({"src": src, "dst": dst, "type": kind})
    return graph


@briefly_seeded
def test_paths_are_compared_exactly_as_their_words_are(seed):
    rng = random.Random(f"inclusion {seed}")

    def forward_path(depth):
        kind = rng.random()
        if depth == 0 or kind < 0.2:
            return ("hop", rng.choice(["R", "R", "S", None]), True)
        if kind < 0.6:
            return (
                rng.choice(["chain", "choice"]),
                forward_path(depth - 1),
                forward_path(depth - 1),
            )
        return ("repeat", forward_path(depth - 1), *rng.choice([(0, None), (1, None), (1, 2)]))

    words = [[]]
    for word in words:
        words += [[*word, (kind, True)] for kind in "RST" if len(word) < 5]
    graphs = [(chain_graph(word), ("0", str(len(word)))) for word in words]
    paths = [forward_path(2) for _ in range(4)]
    spelled = [
        {at for at, (graph, ends) in enumerate(graphs) if ends in path_pairs(each, graph)}
        for each in paths
    ]
    queries = [f"MATCH (a:A)-/ {path_text(each)} /->(b:B)" for each in paths]
    for one in range(4):
        for other in range(4):
            contained = fyke.compare(queries[one], queries[other]).left_in_right is not None
            assert contained == (spelled[one] <= spelled[other]), (queries[one], queries[other])


@seeded
def test_balls_that_are_passed_over_would_not_have_changed(seed):
    """Such faults are rare, so this takes many more steps than the naive twin has time for."""
    rng = random.Random(f"balls {seed}")
    patterns = [simulations.pattern(rng, "strong").definition() for _ in range(6)]
    check_against_recomputing(patterns, simulations.stream(rng, 300))
