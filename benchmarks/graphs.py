"""Graphs with seeded labels, types and properties, and updates to them."""

import random
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from fyke import Engine, EventBatch

LABELS, TYPES = "ABCDEFGH", "RS"
EDGES_PER_NODE = 5
# Strong simulation is asked of this share of the nodes. Each has a ball, and its rows list them.
CHOSEN = 0.5
WORDS = 500  # Each node has one, so each is on a fifth of a percent of the nodes.
MOST_MARKS = 100_000_000  # The default is too few for 10M edges.
EVENTS_PER_CALL = 50_000


def power_law(edges: int) -> np.ndarray:
    """Both ends are drawn by one rank, which gives degrees an exponent of about 2.5."""
    rng, nodes = np.random.default_rng(1), edges // EDGES_PER_NODE
    ranks = (nodes * rng.random((int(1.05 * edges), 2)) ** 3).astype(np.int64)
    pairs = rng.permutation(np.unique(ranks, axis=0))[:edges]
    return rng.permutation(nodes)[pairs]


def edge_list(path: Path) -> np.ndarray:
    """The first two columns of a file such as SNAP publishes."""
    return np.unique(np.loadtxt(path, np.int64, usecols=(0, 1)), axis=0)


def batch_of(events: list[dict]) -> EventBatch:
    return EventBatch.from_json(msgspec.json.encode(events))


@dataclass
class Workload:
    """A loaded graph, with seeded labels and types, and a record of its edges."""

    engine: Engine
    edges: list[tuple[int, int, str]]
    rng: random.Random

    @classmethod
    def load(cls, pairs: np.ndarray) -> "Workload":
        workload = cls(Engine(max_path_marks=MOST_MARKS), [], random.Random(1))
        workload.extend(pairs)
        return workload

    def extend(self, pairs: np.ndarray) -> None:
        rng, engine = self.rng, self.engine
        known = [end for edge in self.edges for end in edge[:2]]
        nodes = np.setdiff1d(pairs, known).tolist()
        written = [
            {
                "node": node,
                "labels": [rng.choice(LABELS)],
                "props": {"chosen": rng.random() < CHOSEN, "word": node % WORDS},
            }
            for node in nodes
        ]
        engine.apply(batch_of(written))
        edges = [(src, dst, rng.choice(TYPES)) for src, dst in pairs.tolist()]
        for at in range(0, len(edges), EVENTS_PER_CALL):
            part = edges[at : at + EVENTS_PER_CALL]
            engine.apply(batch_of([_event("insert", edge) for edge in part]))
        self.edges += edges

    def updates(self, count: int, matched: set[int]) -> list[dict]:
        """Deletions and insertions in equal parts. Half of each touch a matched node."""
        rng, edges, present = self.rng, self.edges, set(self.edges)
        touching = [edge for edge in edges if edge[0] in matched or edge[1] in matched]
        deleted = set(rng.sample(touching, min(count // 4, len(touching) // 2)))
        while len(deleted) < count // 2:
            deleted.add(rng.choice(edges))
        inserted, ends = set(), sorted(matched)
        while len(inserted) < count - len(deleted):
            # The ends of existing edges are drawn by degree, so the graph keeps its shape.
            pair = [rng.choice(edges)[0], rng.choice(edges)[1]]
            if ends and len(inserted) % 2 == 0:
                pair[rng.randrange(2)] = rng.choice(ends)
            if (edge := (*pair, rng.choice(TYPES))) not in present:
                inserted.add(edge)
        events = [_event("delete", edge) for edge in sorted(deleted)]
        events += [_event("insert", edge) for edge in sorted(inserted)]
        rng.shuffle(events)
        return events


def undone(events: list[dict]) -> list[dict]:
    opposite = {"insert": "delete", "delete": "insert"}
    return [event | {"op": opposite[event["op"]]} for event in events]


def matched_nodes(rows: list[dict]) -> set[int]:
    for column in ("node", "root", "reached"):
        if rows and column in rows[0]:
            return {int(row[column]) for row in rows}
    return {int(node) for row in rows for nodes in row.values() for node in nodes}


def _event(op: str, edge: tuple[int, int, str]) -> dict:
    return {"op": op, "src": edge[0], "dst": edge[1], "type": edge[2]}
