"""Counting the last vertices of a match by inclusion and exclusion, up to the end of 64 bits."""

import itertools
import math
import random

import pytest

from fyke import Engine, EventBatch, QueryError
from fyke.matchers.subgraph.planned.counting import expand
from fyke.native.machine import INT_MAX
from tests.engine.histories import seeded

LEAVES = 8


@seeded
def test_the_terms_sum_to_the_ways_of_choosing_distinct_elements(seed):
    def conflict(one, other):
        return bool(slots[one].keys() & slots[other].keys()) or one == other

    def weight(block):
        return sum(math.prod(slots[kind].get(item, 0) for kind in block) for item in range(9))

    rng = random.Random(f"terms {seed}")
    starts = [rng.randrange(6) for _ in range(4)]
    slots = [{item: rng.randint(1, 3) for item in range(at, at + 4)} for at in starts]
    vertices = tuple(sorted(rng.choices(range(len(slots)), k=rng.randint(1, 6))))
    expected = sum(
        math.prod(slots[kind][item] for kind, item in zip(vertices, choice, strict=True))
        for choice in itertools.product(*(slots[kind] for kind in vertices))
        if len(set(choice)) == len(choice)
    )
    terms = expand(vertices, conflict)
    assert sum(times * math.prod(map(weight, term)) for term, times in terms.items()) == expected
    assert next(iter(terms.items())) == (tuple((kind,) for kind in vertices), 1)


def ways_to_choose(edges_by_leaf, semantics):
    """The ways to give each of a star's leaves one of the centre's edges."""
    if semantics == "homomorphism":
        return sum(edges_by_leaf) ** LEAVES
    if semantics == "distinct_edges":
        return math.perm(sum(edges_by_leaf), LEAVES)
    ways = [1] + [0] * LEAVES  # By the number of the graph's leaves that are in use.
    for edges in edges_by_leaf:
        ways = [now + edges * fewer for now, fewer in zip(ways, [0, *ways], strict=False)]
    return math.factorial(LEAVES) * ways[LEAVES]


# The product of eight slots overflows from 235 edges on, and the count itself only later.
@pytest.mark.parametrize("edges", [234, 235, 238, 239, 300, 420, 2000])
@pytest.mark.parametrize("semantics", ["isomorphism", "distinct_edges", "homomorphism"])
@pytest.mark.parametrize("leaves", [7, 9, None])
def test_a_count_is_exact_if_it_fits_in_64_bits_and_is_refused_otherwise(edges, semantics, leaves):
    rng, engine = random.Random(f"{edges} {leaves}"), Engine()
    ends = [rng.randrange(leaves) if leaves else at for at in range(edges)]
    expected = ways_to_choose([ends.count(leaf) for leaf in set(ends)], semantics)
    engine.apply({"src": "hub", "dst": end, "type": "R", "id": at} for at, end in enumerate(ends))
    text = "MATCH (a)-[:S]->()-[:T]->(hub)" + ", (hub)-[:R]->()" * LEAVES + " RETURN a"
    engine.register("q", text, semantics=semantics, index="none")
    stem = [{"src": "a", "dst": "b", "type": "S"}, {"src": "b", "dst": "hub", "type": "T"}]
    if expected >= INT_MAX:
        with pytest.raises(QueryError, match="64-bit"):
            engine.tally(EventBatch.from_objects(stem))
        with pytest.raises(QueryError, match="64-bit"):
            engine.count("q")
        return
    assert engine.tally(EventBatch.from_objects(stem))["q"] == (expected, 0)
    assert engine.count("q") == expected
    assert engine.tally(EventBatch.from_objects([stem[0] | {"op": "delete"}]))["q"] == (0, expected)


@pytest.mark.parametrize(("leaves", "edges", "guarded"), [(LEAVES + 1, 12, 8), (LEAVES, 237, 0)])
def test_a_leaf_that_is_bound_after_all_keeps_its_guard(leaves, edges, guarded):
    """There are too many leaves to count, or else the product of their slots overflows."""
    engine = Engine()
    engine.apply({"node": node, "props": {"w": node}} for node in range(edges))
    engine.apply({"node": "hub", "props": {"w": 2}})
    engine.apply({"src": "hub", "dst": node} for node in range(edges))
    star = ", ".join(f"(hub)-->(n{at})" for at in range(leaves))
    engine.register("q", f"MATCH {star} WHERE n{guarded}.w >= hub.w RETURN hub", index="none")
    assert engine.count("q") == (edges - 2) * math.perm(edges - 1, leaves - 1)


@pytest.mark.parametrize("sizes", [(40,) * 7, (3, 2, 3, 1, 3, 2), (2, 2, 2, 2, 2, 30, 30)])
def test_many_leaves_that_are_unlike_are_counted_within_a_small_budget(sizes):
    """The leaves have one type, so any two might want the same edge."""
    engine = Engine(max_step_work=100_000)
    for at, size in enumerate(sizes):
        engine.apply(
            {"src": "hub", "dst": f"{at}.{n}", "dst_labels": [f"L{at}"]} for n in range(size)
        )
    star = ", ".join(f"(hub)-->(:L{at})" for at in range(len(sizes)))
    engine.register("q", f"MATCH {star} RETURN hub", index="none")
    assert engine.count("q") == math.prod(sizes)
    gone = EventBatch.from_objects([{"op": "delete", "src": "hub", "dst": "0.0"}])
    assert engine.tally(gone)["q"] == (0, math.prod(sizes[1:]))


def test_the_matches_of_a_relabelled_hub_are_counted_and_not_compared():
    engine, side = Engine(max_step_rows=100), range(300)
    engine.apply({"src": f"in {n}", "dst": "hub", "dst_labels": ["Shop"]} for n in side)
    engine.apply({"src": "hub", "dst": f"out {n}"} for n in side)
    engine.register("q", "MATCH (a)-->(hub:Shop)-->(b)", index="none")
    for label, expected in [("Person", (0, 90_000)), ("Shop", (90_000, 0))]:
        relabel = EventBatch.from_objects([{"op": "update", "node": "hub", "labels": [label]}])
        assert engine.tally(relabel)["q"] == expected


def test_a_row_that_a_relabelled_node_both_ends_and_makes_is_no_change():
    engine = Engine()
    ends = [("x", "A"), ("y", "A"), ("z", "B")]
    engine.apply({"src": "a", "dst": node, "dst_labels": [label]} for node, label in ends)
    engine.register("q", "MATCH (:A)<--(a)-->(:B) RETURN a", index="none")
    assert engine.apply({"op": "update", "node": "x", "labels": ["B"]}) == []
