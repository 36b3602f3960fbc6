"""Time the stream of a subgraph workload that `workloads.save` has written."""

import pickle
from functools import lru_cache
from pathlib import Path

import fyke
from benchmarks.baseline.comparison import Run, Steps
from benchmarks.checks import check
from benchmarks.engines import build_rows, loaded, tally
from fyke import Definition, EventBatch


@lru_cache(1)
def _read(path: Path) -> list[list[EventBatch]]:
    return [[*map(EventBatch.from_json, bodies)] for bodies in pickle.loads(path.read_bytes())]


def store(path: Path) -> Steps:
    fyke.warm_up(definitions=[])
    graph, stream = _read(path)
    engine = loaded(graph, {})
    yield
    seconds, _ = tally(engine, stream)
    held = engine.statistics()
    figures = {
        "An update, ns": 1e9 * seconds / sum(map(len, stream)),
        "The store's arrays, bytes an edge": held.memory_bytes / held.edges,
    }
    yield Run(figures, (engine.seq, held.nodes, held.edges))


def query(path: Path, fields: dict, matches: int, *, builds_rows: bool) -> Steps:
    definition = Definition(**fields)
    fyke.warm_up(definitions=[definition])
    graph, stream = _read(path)
    engine = loaded(graph, {"query": definition})
    yield
    seconds, _ = (build_rows if builds_rows else tally)(engine, stream)
    found = (totals := engine.describe("query")).added + totals.removed
    check("the number of rows", found, matches)
    yield Run({"An update, ns": 1e9 * seconds / sum(map(len, stream))}, found)
