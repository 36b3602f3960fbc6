"""Streams of about `count` events, in the shapes on which incremental algorithms tend to fail.

Each has a node `s` with the label S, a node `t` with the label T, and edges of the type R unless
its types are ever new. Only the edges at `t` have the property `x`.
"""

import random
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

Event = dict[str, Any]

WINDOW = 20  # Events, which come a millisecond apart.


class Stream(NamedTuple):
    edges: Callable[[int], Iterable[Event]]
    window: str | None = None
    retention: str | None = None

    def events(self, count: int) -> list[Event]:
        return [{"node": "s", "labels": ["S"]}, {"node": "t", "labels": ["T"]}, *self.edges(count)]


def edge(src: object, dst: object, **fields: object) -> Event:
    props = {"props": {"x": 1}} if "t" in (src, dst) else {}
    return {"src": str(src), "dst": str(dst), "type": "R", **props, **fields}


def deletion(event: Event) -> Event:
    return {"op": "delete"} | {key: event[key] for key in event if key != "props"}


def then_deleted(edges: list[Event]) -> list[Event]:
    return [*edges, *map(deletion, edges)]


def flapping(edges: Iterable[Event]) -> Iterator[Event]:
    for each in edges:
        yield from (deletion(each), each)


def both_ways(pairs: Iterable[tuple[object, object]]) -> list[Event]:
    return [each for one, other in pairs for each in (edge(one, other), edge(other, one))]


def shuffled(items: list[Any]) -> list[Any]:
    return random.Random(1).sample(items, len(items))


def out_star(count: int) -> list[Event]:
    return [edge("s", "t"), *then_deleted([edge("s", leaf) for leaf in range(count // 2)])]


def in_star(count: int) -> list[Event]:
    return [edge("s", "t"), *then_deleted([edge(leaf, "t") for leaf in range(count // 2)])]


def two_way_star(hub: str, count: int) -> list[Event]:
    lasting = both_ways((hub, end) for end in "st" if end != hub)
    return lasting + then_deleted(both_ways((hub, leaf) for leaf in range(count // 4)))


def flapping_spoke(count: int) -> list[Event]:
    spokes = [edge("s", "hub"), *(edge("hub", leaf) for leaf in range(count // 2))]
    return [*spokes, *flapping([edge("hub", "t")] * (count // 4))]


def diamonds(count: int) -> list[Event]:
    """Many ways of two edges from `s` to `t`, of which the one with the smallest id goes first."""
    middles = [f"{number:07}" for number in range(count // 4)]
    return then_deleted([each for node in middles for each in (edge("s", node), edge(node, "t"))])


def links(count: int) -> list[Event]:
    return [edge(*ends) for ends in pairwise(["s", *range(count), "t"])]


def chain(count: int) -> list[Event]:
    edges = links(count // 2)
    return [*edges, *map(deletion, reversed(edges))]


def backward_chain(count: int) -> list[Event]:
    edges = links(count // 2)
    return [*reversed(edges), *map(deletion, edges)]


def shuffled_chain(count: int) -> list[Event]:
    return then_deleted(shuffled(links(count // 2)))


def one_way_ring(count: int) -> list[Event]:
    return then_deleted([*links(count // 2), edge("t", "s")])


def two_way_ring(count: int) -> list[Event]:
    half = count // 2
    return both_ways(pairwise(["s", *range(half), "t", *range(half, count), "s"]))


def ring_with_one_flap(count: int) -> list[Event]:
    edges = two_way_ring(count // 4)
    return [*edges, *flapping([edges[2]] * (count // 4))]


def ring_with_flaps(count: int) -> list[Event]:
    edges = two_way_ring(count // 4)
    return [*edges, *flapping(shuffled(edges)[: count // 4])]


def parallel(count: int) -> list[Event]:
    return then_deleted([edge("s", "t", id=number) for number in range(count // 2)])


def flapping_among_parallel(count: int) -> list[Event]:
    """The one edge with no id comes and goes, beside many that have one."""
    edges = [edge("s", "t", id=number) for number in range(count // 2)]
    return [*edges, *flapping([edge("s", "t")] * (count // 4))]


def repeated(count: int) -> list[Event]:
    """Edges with a time and no id, which one event updates and one deletes."""
    edges = [edge("s", "t", ts=number // 2) for number in range(count - 2)]
    return [*edges, edge("s", "t", op="update", props={"x": 2}), deletion(edge("s", "t"))]


def untimed_among_repeated(count: int) -> list[Event]:
    """The one edge with no time is replaced again and again, beside many that have one."""
    edges = [edge("s", "t", ts=number) for number in range(count // 2)]
    return [*edges, *(edge("s", "t", props={"x": number % 2}) for number in range(count // 2))]


def two_way_parallel(count: int) -> list[Event]:
    ends = [("s", "t"), ("t", "s")]
    return then_deleted([edge(*ends[number % 2], id=number) for number in range(count // 2)])


def with_new_types(edges: Callable[[int], list[Event]], count: int) -> Iterator[Event]:
    """Give each edge but the first few a type of its own."""
    types: dict[tuple[object, ...], str] = {}
    for event in edges(count):
        identity = event["src"], event["dst"], event.get("id")
        kind = "R" if len(types) < 4 else f"R{len(types)}"
        yield event | {"type": types.setdefault(identity, kind)}


def timed(ends: Callable[[random.Random, int], tuple[object, object]], count: int) -> list[Event]:
    draw = random.Random(1)
    return [edge(*ends(draw, count), id=number, ts=number + 1) for number in range(count)]


def at_a_hub(draw: random.Random, count: int) -> tuple[object, object]:
    """The edges at `s` and `t` are so rare that the hub keeps losing them."""
    leaf = draw.choice("st") if draw.random() < 4 / WINDOW else draw.randrange(count // 4)
    return ("hub", leaf) if draw.random() < 0.5 else (leaf, "hub")


def among(nodes: list[object], draw: random.Random, count: int) -> tuple[object, object]:
    src, dst = draw.sample(nodes, 2)
    return src, dst


def one_pair(draw: random.Random, count: int) -> tuple[object, object]:
    return "s", "t"


_TIMED = {
    "a hub": at_a_hub,
    "one pair": one_pair,
    "20 nodes": partial(among, ["s", "t", *range(18)]),
}
_SPAN = f"{WINDOW}ms"

STREAMS = {
    "star outward": Stream(out_star),
    "star inward": Stream(in_star),
    "two-way star, from its hub": Stream(partial(two_way_star, "s")),
    "two-way star, from a leaf": Stream(partial(two_way_star, "hub")),
    "star, one spoke flaps": Stream(flapping_spoke),
    "two hubs, shared leaves": Stream(diamonds),
    "chain, forward": Stream(chain),
    "chain, backward": Stream(backward_chain),
    "chain, shuffled": Stream(shuffled_chain),
    "one-way ring": Stream(one_way_ring),
    "two-way ring, one edge flaps": Stream(ring_with_one_flap),
    "two-way ring, any edge flaps": Stream(ring_with_flaps),
    "parallel edges, one way": Stream(parallel),
    "parallel edges, both ways": Stream(two_way_parallel),
    "parallel edges, one flaps": Stream(flapping_among_parallel),
    "repeated edges": Stream(repeated),
    "repeated edges, one is replaced": Stream(untimed_among_repeated),
    "new types, chain": Stream(partial(with_new_types, chain)),
    "new types, star outward": Stream(partial(with_new_types, out_star)),
    "new types, two-way star": Stream(partial(with_new_types, partial(two_way_star, "hub"))),
    "new types, one spoke flaps": Stream(partial(with_new_types, flapping_spoke)),
    "new types, one pair": Stream(partial(with_new_types, parallel)),
    **{f"window, {name}": Stream(partial(timed, ends), _SPAN) for name, ends in _TIMED.items()},
    "retention, a hub": Stream(partial(timed, at_a_hub), _SPAN, _SPAN),
}
