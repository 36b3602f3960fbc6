"""One query for each of the other matchers, on the graph and updates of their own benchmarks."""

import hashlib
import random
import time
from functools import lru_cache, partial

import fyke
from benchmarks.baseline.comparison import Measure, Run, Steps
from benchmarks.graphs import Workload, batch_of, matched_nodes, power_law, undone
from benchmarks.reachability import queries
from benchmarks.simulation import patterns

CALLS = 20
# A step of strong simulation takes a thousand times as long as one of the others.
EDGES_PER_UPDATE, EDGES_PER_STRONG_UPDATE = 10, 1000
SYMBI = {"query": "MATCH (node:A)-[:R]->(b:B)-[:S]->(c:C), (node)-->(c)", "index": "dcs"}


def cases(edges: int) -> dict[str, Measure]:
    kinds = [*patterns.KINDS, *queries.KINDS, "dcs"]
    return {kind: partial(_maintain, edges, kind) for kind in kinds}


@lru_cache(1)
def _workload(edges: int) -> Workload:
    return Workload.load(power_law(edges))


def _definition(workload: Workload, kind: str) -> dict:
    if kind in patterns.KINDS:
        # Strong simulation's second pattern is too rare to give its updates any work.
        return [*patterns.definitions(kind).values()][0 if kind == "strong" else 1]
    return SYMBI if kind == "dcs" else next(iter(queries.definitions(workload, kind).values()))


def _maintain(edges: int, kind: str) -> Steps:
    workload = _workload(edges)
    engine, definition = workload.engine, _definition(workload, kind)
    fyke.warm_up(definitions=[fyke.Definition.of(definition)])
    workload.rng = random.Random(1)  # Every round has the same updates.
    count = edges // (EDGES_PER_STRONG_UPDATE if kind == "strong" else EDGES_PER_UPDATE)
    events = workload.updates(count, matched_nodes(engine.match(**definition)))
    stream = [batch_of(events[call::CALLS]) for call in range(min(CALLS, count))]
    yield
    began = time.perf_counter()
    engine.register("query", **definition)
    registering, before = time.perf_counter() - began, engine.describe("query").seconds
    blocks = [block for batch in stream for block in engine.advance(batch)]
    own = engine.describe("query").seconds - before
    engine.check_running()
    engine.drop("query")
    engine.advance(batch_of(undone(events)))
    # The changes of one step come in no particular order.
    lines = sorted(line for block in blocks for line in block.lines().splitlines())
    figures = {"Registering, ms": 1e3 * registering, "The query's updates, ms": 1e3 * own}
    yield Run(figures, (len(lines), hashlib.sha256(b"".join(lines)).hexdigest()))
