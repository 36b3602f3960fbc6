"""Load an engine, and time a stream in it. This uses only the library's public names."""

import gc
import time
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from fyke import Definition, Engine, EventBatch, QueryWarning


class Counts(NamedTuple):
    positive: int
    negative: int


def loaded(graph: Iterable[EventBatch], queries: dict[str, Definition], threads: int = 1) -> Engine:
    """A new engine that holds the graph, with the queries registered after it."""
    gc.collect()  # The last run's engine is large, and must not be freed on this run's clock.
    engine = Engine(threads=threads)
    for batch in graph:
        engine.tally(batch)
    with warnings.catch_warnings(action="ignore", category=QueryWarning):
        for name, definition in queries.items():
            engine.register(name, **definition.model_dump())
    return engine


def tally(engine: Engine, stream: Iterable[EventBatch]) -> tuple[float, dict[str, Counts]]:
    """The seconds spent inside the engine, and each query's counts."""
    seconds, found = 0.0, dict.fromkeys(engine.queries(), Counts(0, 0))
    for batch in stream:
        started = time.perf_counter()
        tallies = engine.tally(batch)
        seconds += time.perf_counter() - started
        for name, (positive, negative) in tallies.items():
            found[name] = Counts(found[name].positive + positive, found[name].negative + negative)
    return seconds, found


def build_rows(engine: Engine, stream: Iterable[EventBatch]) -> tuple[float, dict[str, int]]:
    """The seconds taken to write every change as JSON, and how many each query had."""
    seconds, rows = 0.0, Counter(dict.fromkeys(engine.queries(), 0))
    for batch in stream:
        started = time.perf_counter()
        blocks = engine.advance(batch)
        seconds += time.perf_counter() - started
        for block in blocks:
            rows[block.query] += len(block)
    return seconds, rows
