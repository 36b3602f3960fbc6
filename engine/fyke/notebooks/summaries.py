"""Count what a replay does to some queries, as `fyke run` does, within a time limit."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, TypeAlias

from fyke.core import warm_up
from fyke.definition import Definition
from fyke.engine import Engine, Retention
from fyke.errors import EventError, FykeError, QueryError, QueryWarning, warn_of
from fyke.events import EventBatch
from fyke.language import plan_query
from fyke.notebooks.frames import from_frame, is_frame
from fyke.notebooks.graphs import from_networkx, is_graph
from fyke.summary import Summary, new_summary, replay

Query: TypeAlias = str | Definition

_EVENTS_AT_ONCE = 4096  # Enough to hide a call's fixed cost, and read in some milliseconds.


class TimeLimitError(FykeError, TimeoutError):
    """`summaries` are exact for the first `events` events, or empty if the replay never began."""

    def __init__(self, message: str, summaries: Sequence[Summary] = ()) -> None:
        super().__init__(message)
        self.summaries = list(summaries)


def summarise(
    queries: Query | Sequence[Query] | Mapping[str, Query],
    events: Any = (),
    *,
    graph: Any = (),
    seconds: float | None = 60,
    initial: bool = True,
    retain: Retention = None,
    threads: int = 1,
    **fields: Any,
) -> list[Summary]:
    """Load `graph`, register the queries, replay `events`, and count each query's changes.

    `graph` and `events` are each events, a NetworkX graph or a frame of edges. `fields` complete
    the queries given as text. Raises `TimeLimitError` after `seconds`, not counting compiling.
    At the end, each warning that still holds is a `QueryWarning`, and each problem a
    `ProblemWarning`.
    """
    if seconds is not None and not seconds > 0:
        raise ValueError(f"seconds must be above 0, or None for no limit, not {seconds!r}")
    definitions = _definitions(queries, fields)
    loading, replaying = _batches(graph, "graph"), _batches(events, "events")
    warm_up(None, definitions.values())
    engine = Engine(threads=threads)
    engine.problems.quiet_seconds = math.inf
    if retain:
        engine.retain(retain)
    if seconds is not None:
        engine.give_up_after(seconds)
    summaries: list[Summary] = []
    started, doing = time.perf_counter(), "loading the graph"
    try:
        for batch in loading:
            engine.tally(batch)
        for name, definition in definitions.items():
            doing = f"registering {name!r}"
            engine.maintain(name, definition)
        load_seconds, counts = time.perf_counter() - started, {}
        for name in definitions if initial else ():
            doing = f"counting the first rows of {name!r}, which initial=False skips"
            counts[name] = engine.count(name)
        summaries = [new_summary(name, counts.get(name), load_seconds) for name in definitions]
        doing = "replaying the events"
        for batch in replaying:
            replay(engine, batch, summaries)
    except InterruptedError:
        raise TimeLimitError(f"the limit of {seconds:g} s ended {doing}", summaries) from None
    finally:
        for message in engine.all_warnings():
            warnings.warn(message, QueryWarning, stacklevel=2)
        warn_of(engine.all_problems(), stacklevel=2)
    return summaries


def _definitions(
    queries: Query | Sequence[Query] | Mapping[str, Query], fields: Mapping[str, Any]
) -> dict[str, Definition]:
    """Refuse a bad query now, not after a large graph has loaded."""
    if isinstance(queries, str | Definition):
        queries = [queries]
    if not isinstance(queries, Mapping):
        queries = {f"q{place}": query for place, query in enumerate(queries, 1)}
    definitions = {}
    for name, query in queries.items():
        try:
            if not isinstance(query, Definition):
                query = Definition.of({"query": query, **fields})
            plan_query(query)
        except QueryError as error:
            error.args = (f"query {name}: {error}",)
            raise
        definitions[name] = query
    return definitions


def _batches(source: Any, argument: str) -> Iterator[EventBatch]:
    """Read the source in batches. Its type is checked now, and its events as they are read."""
    if is_graph(source):
        source = from_networkx(source)
    elif is_frame(source):
        source = from_frame(source)
    elif isinstance(source, Mapping):
        source = [source]
    elif isinstance(source, str | bytes) or not hasattr(source, "__iter__"):
        raise TypeError(
            f"{argument} is events, a NetworkX graph or a DataFrame, not {source!r:.60}"
        )
    return _checked(iter(source), argument)


def _checked(events: Iterator[Any], argument: str) -> Iterator[EventBatch]:
    done = 0
    while some := list(islice(events, _EVENTS_AT_ONCE)):
        try:
            batch = EventBatch.from_objects(some)
        except EventError as error:
            position = error.position and done + error.position
            placed = EventError(error.cause, position=position, field=error.field)
            placed.args = (f"{argument}: {placed}",)
            raise placed from None
        yield batch
        done += len(some)
