"""The bytes that an edge takes, on the graphs of `benchmarks.memory`."""

from functools import partial

import fyke
from benchmarks import memory
from benchmarks.baseline.comparison import Measure, Run, Steps
from benchmarks.metered import peak_bytes


def cases(edges: int) -> dict[str, Measure]:
    return {
        "10 edges a node": partial(_load, edges, edges // 10, False),
        "10 edges a node, with times": partial(_load, edges, edges // 10, True),
        "4 edges a node, with times": partial(_load, edges, edges // 4, True),
    }


def _load(edges: int, nodes: int, times: bool) -> Steps:
    """This needs a new process, since a peak never falls."""
    fyke.warm_up(definitions=[])
    engine, _ = memory.load(edges, nodes, times)
    yield
    held = engine.statistics()
    figures = {
        "The store's arrays, bytes an edge": held.memory_bytes / edges,
        "The process's peak, bytes an edge": peak_bytes() / edges,
    }
    yield Run(figures, (engine.seq, held.nodes, held.edges))
