"""What a replay did to each query, as `fyke run` prints it and `summarise` returns it."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:  # `fyke run --help` should not wait for numba.
    from fyke.engine import Engine
    from fyke.events import EventBatch

Summary: TypeAlias = dict[str, Any]


def new_summary(name: str, rows: int | None, load_seconds: float) -> Summary:
    """A query's summary before any event. `rows` is None if its first rows were not counted."""
    counts = {"initial": rows, "positive": 0, "negative": 0, "rows": rows, "events": 0}
    return {"query": name, **counts, "load_seconds": round(load_seconds, 6), "stream_seconds": 0.0}


def replay(engine: "Engine", batch: "EventBatch", summaries: Sequence[Summary]) -> None:
    """Apply events and add to the summaries. Raises `QuerySuspendedError` rather than miscount."""
    started = time.perf_counter()
    tallies = engine.tally(batch)
    seconds = time.perf_counter() - started
    engine.check_running()
    for summary in summaries:
        positive, negative = tallies[summary["query"]]
        summary["positive"] += positive
        summary["negative"] += negative
        if summary["rows"] is not None:
            summary["rows"] += positive - negative
        summary["events"] += len(batch)
        summary["stream_seconds"] = round(summary["stream_seconds"] + seconds, 6)
