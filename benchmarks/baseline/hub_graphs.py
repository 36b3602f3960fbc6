"""Graphs with hubs, each with a stream of updates."""

import csv
import random
from datetime import datetime
from functools import lru_cache
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.graphs import EVENTS_PER_CALL, batch_of, edge_list
from fyke import EventBatch

HUBS = 6
UPDATES_PER_CALL = 1000
# Of every thousand nodes. Half of the hubs are shops, the largest among them.
LABELS = {"Person": 899, "Shop": 100, "Flagged": 1}


class Graph(NamedTuple):
    initial: list[EventBatch]
    stream: list[EventBatch]


def hub_pairs(degree: int) -> np.ndarray:
    """The nodes 0 and 1 have this degree, and each further hub has half that of the one before.

    Half of a hub's edges point to it. The other nodes have four edges among themselves on average,
    and a third of the ordered pairs of hubs are joined.
    """
    rng, nodes = np.random.default_rng(1), 2 * degree
    joined = rng.permutation(list(permutations(range(HUBS), 2)))[: HUBS * (HUBS - 1) // 3]
    parts = [joined, np.unique(rng.integers(HUBS, nodes, (2 * nodes, 2)), axis=0)]
    for hub in range(HUBS):
        count = (degree >> max(hub - 1, 0)) - np.count_nonzero(joined == hub)
        others = HUBS + rng.choice(nodes - HUBS, count, replace=False)
        parts.append(rng.permuted(np.column_stack([np.full(count, hub), others]), axis=1))
    return rng.permutation(np.concatenate(parts))


def edge_event(src: int, dst: int, op: str = "insert") -> dict:
    """A tenth of the edges have the type S. The ends decide, so a deletion names the same type."""
    return {"op": op, "src": src, "dst": dst, "type": "R" if (3 * src + dst) % 10 else "S"}


@lru_cache(1)
def generated(degree: int) -> Graph:
    return _with_updates(hub_pairs(degree), degree // 100)


@lru_cache(1)
def wiki_vote(path: Path) -> Graph:
    pairs = np.random.default_rng(1).permutation(edge_list(path))
    return _with_updates(pairs, len(pairs) // 25)


def _with_updates(pairs: np.ndarray, count: int) -> Graph:
    """Give the nodes seeded labels and scores, and draw a stream.

    Of every hundred updates, one joins or parts two hubs. Each other one deletes an edge, or joins
    the source of one edge to the target of another. So ends are drawn by degree, and most are hubs
    or their neighbours.
    """
    rng, degrees = random.Random(1), np.bincount(pairs.ravel())
    hubs = np.argsort(-degrees, kind="stable")[:HUBS].tolist()
    nodes = np.flatnonzero(degrees).tolist()
    labels = dict(zip(nodes, rng.choices([*LABELS], LABELS.values(), k=len(nodes)), strict=True))
    labels |= {hub: "Person" if rank % 2 else "Shop" for rank, hub in enumerate(hubs)}
    initial = [
        {"node": node, "labels": [label], "props": {"score": rng.randrange(1000)}}
        for node, label in labels.items()
    ]
    edges = list(map(tuple, pairs.tolist()))
    initial += [edge_event(*edge) for edge in edges]
    present, stream = set(edges), []
    while len(stream) < count:
        if len(stream) % 100 == 0:
            edge = tuple(rng.sample(hubs, 2))
        else:
            edge = rng.choice(edges)
            edge = (edge[0], rng.choice(edges)[1]) if len(stream) % 2 else edge
            if edge[0] in hubs and edge[1] in hubs:
                continue
        stream.append(edge_event(*edge, "delete" if edge in present else "insert"))
        present ^= {edge}
    return Graph(_batches(initial, EVENTS_PER_CALL), _batches(stream, UPDATES_PER_CALL))


@lru_cache(1)
def finbench(folder: Path) -> Graph:
    """LDBC FinBench's accounts, and then all their transfers and deletions in order of time."""

    def rows(name: str) -> list[dict[str, str]]:
        with (folder / f"{name}.csv").open(newline="") as file:
            return list(csv.DictReader(file, delimiter="|"))

    accounts = [
        {
            "node": row["accountId"],
            "labels": ["Account"],
            "props": {"blocked": row["isBlocked"] == "true", "kind": row["accoutType"]},
        }
        for row in rows("snapshot/Account")
    ]
    transfers = rows("snapshot/AccountTransferAccount")
    transfers += rows("incremental/AddAccountTransferAccountWrite12")
    stream = [
        {"src": row["fromId"], "dst": row["toId"], "type": "TRANSFER", "id": str(number)}
        | {"ts": _milliseconds(row["createTime"]), "props": {"amount": float(row["amount"])}}
        for number, row in enumerate(transfers)
    ]
    stream += [
        {"op": "delete", "node": row["accountId"], "ts": _milliseconds(row["deleteTime"])}
        for row in rows("incremental/DeleteAccountWrite17")
    ]
    stream.sort(key=lambda event: event["ts"])
    return Graph(_batches(accounts, EVENTS_PER_CALL), _batches(stream, UPDATES_PER_CALL))


def _milliseconds(text: str) -> int:
    """The snapshot has dates with no zone, and the updates have milliseconds."""
    if text.isdigit():
        return int(text)
    return round(1000 * datetime.fromisoformat(f"{text}Z").timestamp())


def _batches(events: list[dict], size: int) -> list[EventBatch]:
    return [batch_of(events[at : at + size]) for at in range(0, len(events), size)]
