"""The rate at which a topic's backlog is read, from the first batch to the last."""

import sys
import time

from tests.support.server import Json, Server


def rate(progress: list[tuple[float, int]]) -> float:
    """Records a second, from the time and the running count after each batch."""
    progress = [(seconds, count) for seconds, count in progress if count]
    if len(progress) < 2:
        sys.exit("too few events to time: raise --events")
    (start, first), (stop, last) = progress[0], progress[-1]
    return (last - first) / (stop - start)


def follow(server: Server, name: str, events: int) -> tuple[float, list[Json]]:
    """The rate at which a subscriber gets through a server's first steps, and its changes."""
    progress, changes = [], []
    with server.subscribe(name, "after=0") as subscriber:
        while not progress or progress[-1][1] < events:
            frame = subscriber.frame()
            changes += frame["changes"]
            if not progress or frame["through"] > progress[-1][1]:
                progress.append((time.perf_counter(), frame["through"]))
    # A batch that is done before the socket opens has no known time.
    return rate(progress[1:]), changes
