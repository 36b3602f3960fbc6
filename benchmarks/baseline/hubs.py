"""Count a query's changes on a graph with hubs, and relabel a hub."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

import fyke
from benchmarks.baseline import hub_graphs
from benchmarks.baseline.comparison import Measure, Outcome, Run, Steps
from benchmarks.baseline.hub_queries import FINBENCH, LABELLED
from benchmarks.engines import loaded, tally
from benchmarks.graphs import batch_of
from fyke import Definition

READERS = {
    "no query": None,
    "one hop": "MATCH (a)-[:R]->(hub:Shop)",
    "two hops": "MATCH (a:Flagged)-[:R]->(hub:Shop)-[:R]->(b:Person)",
}
RELABEL, DELETE_EDGES, DELETE_NODE = "Relabel, ms", "Delete its edges, ms", "Delete the node, ms"


def query_cases(
    degree: int, wiki_vote: Path | None, finbench: Path | None, limit: float
) -> dict[str, Measure]:
    graphs = [
        ("generated", hub_graphs.generated, degree, LABELLED),
        ("wiki-Vote", hub_graphs.wiki_vote, wiki_vote, LABELLED),
        ("FinBench", hub_graphs.finbench, finbench, FINBENCH),
    ]
    return {
        f"{graph}: {name}": partial(_count, partial(make, source), fields, limit)
        for graph, make, source, queries in graphs
        if source
        for name, fields in queries.items()
    }


def _count(make: Callable[[], hub_graphs.Graph], fields: dict, limit: float) -> Steps:
    definition = Definition(**fields)
    fyke.warm_up(definitions=[definition])
    graph = make()
    engine = loaded(graph.initial, {"query": definition})
    yield
    engine.give_up_after(limit)
    before, began = engine.describe("query").seconds, time.perf_counter()
    try:
        counts = [tuple(engine.tally(batch)["query"]) for batch in graph.stream]
    except InterruptedError:
        counts = None
    else:
        engine.check_running()
    seconds = time.perf_counter() - began
    # A faster store must not hide a slower search.
    own = seconds if counts is None else engine.describe("query").seconds - before
    yield Run({"The stream, ms": 1e3 * seconds, "The query's own part, ms": 1e3 * own}, counts)


def relabel_cases(degree: int) -> dict[str, Measure]:
    return {name: partial(_relabel, degree, query) for name, query in READERS.items()}


def _relabel(degree: int, query: str | None) -> Steps:
    """Three ways to end every match at the largest hub, each on an engine of its own."""
    queries = {"query": Definition(query=query)} if query else {}
    fyke.warm_up(definitions=queries.values())
    pairs = hub_graphs.hub_pairs(degree)
    edges = pairs[(pairs == 0).any(axis=1)].tolist()
    batches = {
        RELABEL: batch_of([{"op": "update", "node": 0, "labels": ["Person"]}]),
        DELETE_EDGES: batch_of([hub_graphs.edge_event(*edge, "delete") for edge in edges]),
        DELETE_NODE: batch_of([{"op": "delete", "node": 0}]),
    }
    engines = {way: loaded(hub_graphs.generated(degree).initial, queries) for way in batches}
    yield
    figures, answer = {}, {}
    for way, engine in engines.items():
        seconds, counts = tally(engine, [batches[way]])
        figures[way], answer[way] = 1e3 * seconds, (counts, engine.statistics().edges)
    yield Run(figures, answer)


def show_relabelling(outcomes: dict[str, Outcome]) -> None:
    for name, (ours, _) in outcomes.items():
        click.echo(
            f"- {name}: relabelling takes {ours[RELABEL] / ours[DELETE_EDGES]:.2f} of the time to "
            f"delete the edges, and {ours[RELABEL] / ours[DELETE_NODE]:.2f} of that for the node"
        )
