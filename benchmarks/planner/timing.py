"""Time some rivals in turns, so that a slow spell of the machine hits all alike."""

import itertools
import statistics
from collections.abc import Callable, Iterable, Mapping

from fyke import EventBatch


def in_batches(events: Iterable[dict], size: int) -> list[EventBatch]:
    events = iter(events)
    chunks = iter(lambda: list(itertools.islice(events, size)), [])
    return [EventBatch.from_objects(chunk) for chunk in chunks]


def medians(rivals: Mapping[object, Callable[[], float]], rounds: int) -> dict[object, float]:
    """Each rival returns the seconds that one run took."""
    times = [{name: run() for name, run in rivals.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in rivals}
