"""Deferred deletions and reordered levels, on graphs of two-way cycles whose edges flap."""

import itertools
import random

import networkx as nx
import pytest

from fyke import Engine
from fyke.matchers.cycle_space import CycleSpace, are_independent, label_of, share_a_cycle
from fyke.matchers.detours import find_cycles
from fyke.matchers.paths import matcher as path_matcher
from fyke.matchers.simulation import matcher as simulation_matcher
from fyke.native import Vec, entry
from fyke.native.machine import INT_MAX
from fyke.views.matches import Matches
from tests.engine import simulations
from tests.engine.histories import briefly_seeded, by_step, differences, draw_history, seeded
from tests.engine.scenarios import matcher_of, path_query, scenario
from tests.naive.simulation import Edge


def two_way_links(rng, size):
    ring = list(itertools.pairwise([*range(size - 2), 0]))
    return ring + [tuple(rng.sample(range(size), 2)) for _ in range(rng.randint(1, 4))]


def flapping_stream(rng, steps):
    """Mostly the same few edges go and come back, among events of every other kind."""
    size = rng.choice([7, 12])
    pairs = [pair for link in two_way_links(rng, size) for pair in (link, link[::-1])]
    up, down = [{"src": src, "dst": dst, "type": "R"} for src, dst in pairs], []
    first, *others = simulations.stream(rng, steps, nodes=range(size))
    others = [event for event in others if "events" not in event]

    def event():
        if rng.random() < 0.12:
            return rng.choice(others)
        if down and rng.random() < 0.4 + 0.15 * len(down):
            up.append(down.pop(rng.randrange(len(down))))
            return up[-1]
        down.append(up.pop(rng.randrange(len(up))))
        return down[-1] | {"op": "delete"}

    def step():
        return event() if rng.random() < 0.8 else {"op": "batch", "events": [event(), event()]}

    start = {"op": "batch", "events": [*first["events"][: size + 2], *up]}
    return [start, *(step() for _ in range(steps))]


def looping_path(rng):
    loop = ("repeat", ("hop", rng.choice(["R", None]), rng.random() < 0.7), rng.randint(0, 2), None)
    either_way = ("repeat", ("choice", ("hop", "R", True), ("hop", "R", False)), 1, None)
    other = simulations.path(rng, 1)
    return rng.choice([loop, loop, either_way, ("chain", other, loop), ("chain", loop, other)])


def looping_query(rng, kind):
    if kind == "paths":
        query = path_query(rng)
        query.path = looping_path(rng)
        return query
    pattern = simulations.pattern(rng, kind)
    ends = rng.choices(list(pattern.nodes), k=2)
    unbounded = Edge(*ends, directed=rng.random() < 0.7, types=("R",), hops=(1, None))
    pattern.edges.append(rng.choice([unbounded, Edge(*ends, path=looping_path(rng))]))
    return pattern


def waste_and_detours(matcher):
    if isinstance(matcher, path_matcher.PathMatcher):
        return matcher._paths.waste, matcher._paths.route.detours
    return matcher._query.waste, matcher._query.sim.detours


@pytest.mark.parametrize("kind", ["paths", "bounded", "dual", "landmarks"])
@seeded
def test_deferring_and_reordering_at_any_step_change_nothing(kind, seed, tiny_slices):
    rng, deferred = random.Random(f"detours {kind} {seed}"), 0
    while deferred == 0:
        query, events, results = draw_history(
            lambda: (looping_query(rng, kind), flapping_stream(rng, 60)), 2
        )
        engine, changes = Engine(), []
        engine.register("q", **query.definition())
        waste, detours = waste_and_detours(matcher_of(engine))
        for event in events:
            waste.unordered = INT_MAX // 2 if rng.random() < 0.1 else 0
            waste.unlabelled = INT_MAX // 2 if rng.random() < 0.1 or not detours.space.nodes else 0
            changes += engine.apply(event)
            deferred += len(detours.deferred)
        engine.check_running()
        assert by_step(changes) == differences(results)


@pytest.mark.parametrize("kind", ["paths", "regular"])
@briefly_seeded
def test_levels_that_run_out_are_built_afresh(kind, seed, tiny_slices, monkeypatch):
    monkeypatch.setattr(path_matcher, "MOST_LEVEL", 4)
    monkeypatch.setattr(simulation_matcher, "MOST_LEVEL", 0)
    monkeypatch.setattr(simulation_matcher, "JOINS_PER_NEED", 0)
    rng, rebuilds = random.Random(f"levels {kind} {seed}"), 0
    while rebuilds == 0:
        _, query, events, results = scenario(kind, rng.random())
        engine = Engine()
        engine.register("q", **query.definition())
        assert by_step(engine.apply(events)) == differences(results)
        rebuilds = matcher_of(engine).rebuilds


@entry
def leave_no_cut(space: CycleSpace, ends: Vec[int], labels: Vec[int]) -> bool:
    labels.clear()
    for at in range(0, len(ends), 2):
        if not share_a_cycle(space, 0, ends[at], ends[at + 1]):
            return False
        labels.push(label_of(space, 0, ends[at], ends[at + 1]))
    return are_independent(labels)


@briefly_seeded
def test_labels_are_independent_just_where_their_links_contain_no_cut(seed):
    rng, engine = random.Random(f"cuts {seed}"), Engine()
    graph = nx.Graph(two_way_links(rng, 10) + two_way_links(rng, 6))
    engine.apply(
        {"src": a, "dst": b, "id": f"{a} {b} {n}"}
        for a, b in graph.to_directed().edges
        for n in "xy"
    )
    engine.apply({"src": a, "dst": b} for a, b in itertools.islice(nx.non_edges(graph), 5))
    engine.register("q", "MATCH (a)-/ -+ /->(b)")
    paths, store = matcher_of(engine)._paths, engine._core._graph.store
    route, matches = paths.route, Matches(work_left=INT_MAX)
    assert not list(find_cycles(route.detours, paths.waste, route.view, store, matches))
    number = {int(store.node_ids.bytes_of(node)): node for node in range(1, len(store.nodes))}
    for links in (each for size in (1, 2, 3) for each in itertools.combinations(graph.edges, size)):
        ends, rest = Vec[int](), nx.restricted_view(graph, [], links)
        for node in itertools.chain(*links):
            ends.push(number[node])
        has_detours = all(nx.has_path(rest, *link) for link in links)
        assert leave_no_cut(route.detours.space, ends, Vec[int]()) == has_detours
