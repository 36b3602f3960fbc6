"""Seeded graphs, ways to split them into files, and what one process makes of those."""

import json
from collections import Counter

import fyke
from fyke_server.dask.fragments import Fragment
from fyke_server.ingest.mapping.schema import Mapping
from tests.engine.simulations import LABELS, TYPES

ODD_IDS = ["", 'q"\\\n\u00e9\U0001f600', "x" * 300, 2**70, "a rather long id"]


class InProcess:
    """Workers that run each task at once, so that a future is its result."""

    def __init__(self, count):
        self.names = [f"w{number}" for number in range(count)]

    def submit(self, worker, task, *arguments):
        return task(*arguments)

    def gather(self, futures):
        return list(futures)


def events(rng):
    """A sparse graph, mostly along a line so that balls end, whose elements are often rewritten."""
    nodes = [*range(rng.choice([6, 14, 24])), *rng.sample(ODD_IDS, 2)]

    def maybe(chance, **fields):
        return fields if rng.random() < chance else {}

    def labels():
        return rng.sample(LABELS, rng.choice([0, 1, 1, 1, 2]))

    def props():
        return maybe(0.8, props={"w": rng.choice([0, 1, 1, 2, 2, None])})

    def node_event(node):
        op = rng.choice(["insert", "insert", "update", "merge"])
        return {"op": op, "node": node} | maybe(0.9, labels=labels()) | props()

    def edge(number):
        at = rng.randrange(len(nodes))
        ends = [nodes[at], nodes[at - rng.choice([0, 1, 1, 1, 2, 2, 3, at])]]
        rng.shuffle(ends)
        kind = maybe(0.85, type=rng.choice(TYPES))
        return {"src": ends[0], "dst": ends[1]} | kind | maybe(0.2, id=number)

    def edge_event(edge):
        more = maybe(0.15, src_labels=labels()) | maybe(0.15, dst_labels=labels())
        return edge | maybe(0.3, op="update") | maybe(0.7, ts=rng.randrange(10)) | props() | more

    edges = [*map(edge, range(int(len(nodes) * rng.choice([1, 1.5, 2.5]))))]
    found = [*map(node_event, nodes + rng.sample(nodes, 4))]
    found += map(edge_event, edges + rng.sample(edges, 5))
    rng.shuffle(found)
    return found + [{"op": "tick", "ts": 11}] * rng.randrange(2)


def _at_random(rng, event, count):
    return [rng.randrange(count)]


def _by_region(rng, event, count):
    name = event.get("src", event.get("node"))
    return [name * count // 24 if name in range(24) else 0]


SPLITS = {
    "at random": _at_random,
    "by region": _by_region,
    "nodes apart": lambda rng, event, count: [0 if "node" in event else rng.randrange(1, count)],
    "by type": lambda rng, event, count: [[*TYPES, None].index(event.get("type")) % count],
    "with copies": lambda rng, event, count: rng.sample(range(count), rng.randint(1, 2)),
    "mostly empty": lambda rng, event, count: [rng.choice([1, count - 1])],
}


def split(rng, events, way):
    """Lists of events, in which some runs have become batches."""
    parts = [[] for _ in range(rng.choice([2, 3, 4, 7]))]
    for event in events:
        for at in SPLITS[way](rng, event, len(parts)):
            parts[at].append(event)
    for part in parts:
        if rng.random() < 0.3:
            at, size = rng.randint(0, len(part)), rng.randrange(5)
            part[at : at + size] = [{"op": "batch", "events": part[at : at + size]}]
    return parts


def ladder(rungs, count):
    """A long thin graph in regions, whose borders are small however long it is."""
    parts = [[] for _ in range(count)]
    for at in range(rungs):
        parts[at * count // rungs] += [
            {"src": f"a{at}", "dst": f"b{at}", "type": "R", "src_labels": ["A"]},
            {"src": f"b{at}", "dst": f"a{at + 1}", "type": "S", "src_labels": ["B"]},
            {"src": f"a{at}", "dst": f"a{at + 1}", "type": "T"},
        ]
    return parts


def written(folder, parts):
    paths = [folder / f"part-{number}.jsonl" for number in range(len(parts))]
    for path, part in zip(paths, parts, strict=True):
        path.write_text("".join(f"{json.dumps(event)}\n" for event in part))
    return paths


def fragments(folder, parts):
    return [Fragment(at, str(path), Mapping()) for at, path in enumerate(written(folder, parts))]


def counted(rows):
    return Counter(json.dumps(row, sort_keys=True) for row in rows)


def in_one_process(parts, definition):
    engine = fyke.Engine()
    engine.apply([event for part in parts for event in part])
    return counted(engine.match(**definition))
