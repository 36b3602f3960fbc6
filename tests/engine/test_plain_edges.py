"""The store's lean path for a step of one plain edge, against the general path and the twin."""

import random
from collections import Counter

from fyke import Engine
from fyke.store.runs import MOST
from tests.engine.histories import by_query, in_calls, seeded
from tests.engine.snapshots import EDGES, NODES
from tests.naive.ageing import RetainingGraph, texts
from tests.naive.subgraph import bag

ANCHOR = {"op": "merge", "node": "anchor"}  # As a second write, it keeps a step off the lean path.
ENDS = ["hub", "other hub", *range(6)]


def edge_events(rng, count):
    earlier = []
    for now in range(count):
        src, dst = rng.choices(ENDS, k=2)
        event = {"src": src, "dst": dst} | rng.choice([{}, {"type": "R"}, {"type": "S"}])
        if earlier and rng.random() < 0.5:
            event = earlier.pop(rng.randrange(len(earlier)))
            swapped = {"src": event["dst"], "dst": event["src"]}
            yield event | {"op": "delete"} | rng.choice([{}] * 6 + [swapped, {"type": "R"}])
            continue
        earlier.append(event)
        extras = {
            "op": (rng.choice(["replace", "update"]), 0.2),
            "ts": (now - rng.choice([0, 0, 0, 100]), 0.4),
            "props": ({"w": rng.choice([1, "text", None])}, 0.3),
            rng.choice(["id", "generated_id"]): (f"e{now}", 0.1),
        }
        yield event | {key: value for key, (value, odds) in extras.items() if rng.random() < odds}


def content(engine):
    figures = vars(engine.statistics()) | {"memory_bytes": 0}
    return figures, bag(engine.results("nodes")), bag(engine.results("edges"))


@seeded
def test_an_edge_alone_in_its_step_does_what_it_does_in_a_batch(seed):
    rng = random.Random(f"plain {seed}")
    retention, lean, general = rng.choice([{"*": 60}, {"R": 40}, {"T": 1}]), Engine(), Engine()
    spokes = [
        {"src": hub, "dst": f"leaf {at}", "type": "SPOKE"}
        for hub in ENDS[: seed % 3]
        for at in range(MOST + 1)
    ]
    start, graph = {"op": "batch", "events": [ANCHOR, *spokes]}, RetainingGraph(retention)
    graph.clock = 0
    for engine in (lean, general):
        engine.retain(texts(retention))
        engine.apply([{"op": "tick", "ts": 0}, start])
        engine.register("nodes", NODES)
        engine.register("edges", EDGES)
        engine.register("recent", "MATCH (a)-[:R]->(b)-[:S]-(c)", window="20ms", index="none")
    for call in in_calls(rng, [*edge_events(rng, 120)]):
        batches = [{"op": "batch", "events": [event, ANCHOR]} for event in call]
        assert by_query(lean.apply(call)) == by_query(general.apply(batches))
        assert content(lean) == content(general)
        for event in call:
            graph.step(event)
        types = Counter(edge.type for edge in graph.edges.values()) + Counter(SPOKE=len(spokes))
        assert lean.statistics().types == types
