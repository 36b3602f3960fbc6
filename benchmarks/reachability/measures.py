"""SciPy as a peer for components, and how an update's cost follows the size of the graph."""

import statistics

import click
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from benchmarks.graphs import TYPES, Workload, batch_of, matched_nodes, power_law, undone
from benchmarks.updates import (
    RECOMPUTED,
    STREAM,
    best_of_three,
    standing,
    timed,
    update_seconds,
)
from fyke import Definition

ROUNDS = 7
LOCAL = {
    "subgraph, a labelled triangle": {"query": "MATCH (a:A)-[:R]->(b:B)-[:S]->(c:C), (a)-->(c)"},
    "keywords, bound 2": {"query": "CALL keyword_search({keywords: ['A', 'B', 'C'], bound: 2})"},
}


def scipy_seconds(workload: Workload, definition: dict, rows: list[dict]) -> float:
    """The search alone: its matrix is ready, and it neither names components nor writes rows."""
    types = workload.engine.explain(Definition.of(definition))["options"]["types"] or TYPES
    ends = np.array([edge[:2] for edge in workload.edges if edge[2] in types], np.int32)
    size = int(ends.max()) + 1
    matrix = csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    _, labels = connected_components(matrix, connection="strong")
    nodes, names = np.array([[row["node"], row["component"]] for row in rows], np.int64).T
    sizes = np.bincount(labels)
    is_same = np.array_equal(np.sort(nodes), np.flatnonzero(sizes[labels] > 1))
    is_same &= np.array_equal(labels[nodes], labels[names]) and len({*names}) == sum(sizes > 1)
    if not is_same:
        raise click.ClickException("SciPy finds other components")
    return best_of_three(lambda: connected_components(matrix, connection="strong"))


def growth(workload: Workload, definition: dict) -> tuple[float, float, float]:
    """The seconds of an update and of recomputing, and the query's bytes for each edge."""
    engine = workload.engine
    with standing(engine, update=definition):
        size = engine.describe("update").memory_bytes / len(workload.edges)
        events = workload.updates(STREAM + RECOMPUTED, matched_nodes(engine.results("update")))
        mean, _, recompute = update_seconds(engine, definition, events)
    engine.apply(batch_of(undone(events)))
    return mean, recompute, size


def locality(edges: int) -> None:
    """The same updates to one graph, alone and as a tenth of a graph that it is joined to."""
    near = power_law(edges)
    bridge = np.arange(near.max(), near.max() + 10)
    far = power_law(9 * edges) + bridge[-1]
    small = Workload.load(near)
    large = Workload.load(near)
    large.extend(np.concatenate([np.column_stack([bridge[:-1], bridge[1:]]), far]))
    events = small.updates(STREAM, set())
    print(f"| Query | µs at {edges:,} edges | µs at {10 * edges:,} | Ratio |")
    print("| --- | ---: | ---: | ---: |")
    for name, definition in LOCAL.items():
        with standing(small.engine, q=definition), standing(large.engine, q=definition):
            seconds = [
                [timed(each.engine, call)["q"] for each in (small, large)]
                for _ in range(ROUNDS)
                for call in (events, undone(events))
            ]
            one, other = (each.engine.describe("q") for each in (small, large))
            if (one.added, one.removed) != (other.added, other.removed) or one.added == 0:
                raise click.ClickException("the two graphs gave other changes, or none")
        alone, joined = (
            1e6 * statistics.median(times) / STREAM for times in zip(*seconds, strict=True)
        )
        print(f"| {name} | {alone:.2f} | {joined:.2f} | {joined / alone:.2f} |")
