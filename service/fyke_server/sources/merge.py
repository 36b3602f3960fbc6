"""Interleave partitions by event time, and keep the order within each.

In a backlog, a partition that raced ahead would move the clock, and make the others' edges arrive
late. So an event is held until no partition with unread records can still have an earlier one.
When every partition is read to its end, nothing is held.

An event sorts by the largest time that its partition has had so far. Those keys never fall, so a
stable sort keeps each partition's order, even where times are missing or go backwards.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fyke import EventBatch
from fyke.events import NO_TIME
from fyke_server.settings import Settings
from fyke_server.sources.decoding import decode
from fyke_server.storage.entries import Delivery, Partition, Rejected

_END_OF_TIME = np.iinfo(np.int64).max
# A partition that holds this many events is read no further, which bounds memory to about one
# fetch for each. It is enough to work on while the next fetch is under way.
_FULL_EVENTS = 5_000


@dataclass
class _Chunk:
    """The valid events of one fetch. Those before `start` have been released."""

    events: EventBatch
    keys: NDArray[np.int64]
    offsets: NDArray[np.int64]
    start: int = 0


@dataclass
class _Lane:
    """What has been read from one partition and not yet released."""

    latest: int = NO_TIME
    chunks: deque[_Chunk] = field(default_factory=deque)
    rejected: deque[Rejected] = field(default_factory=deque)

    def held(self) -> int:
        return sum(len(chunk.keys) - chunk.start for chunk in self.chunks)

    def first_held_offset(self) -> int:
        return int(self.chunks[0].offsets[self.chunks[0].start])

    def release(self, horizon: int) -> list[tuple[EventBatch, NDArray[np.int64]]]:
        """Give up the events with keys up to `horizon`, and those keys."""
        released = []
        while self.chunks:
            chunk = self.chunks[0]
            start, stop = chunk.start, int(chunk.keys.searchsorted(horizon, "right"))
            if stop <= start:
                break
            is_whole = stop - start == len(chunk.keys)
            events = chunk.events if is_whole else chunk.events.take(np.arange(start, stop))
            released.append((events, chunk.keys[start:stop]))
            chunk.start = stop
            if stop == len(chunk.keys):
                self.chunks.popleft()
        return released


class Merge:
    def __init__(self, partitions: Sequence[Partition], settings: Settings) -> None:
        self._settings = settings
        self._lanes = {partition: _Lane() for partition in partitions}
        self._released_to: dict[Partition, int] = {}

    def add(
        self, partition: Partition, offsets: Sequence[int], values: Sequence[bytes | None]
    ) -> None:
        """Decode a partition's next records."""
        lane = self._lanes[partition]
        events, errors = decode(values, self._settings)
        lane.rejected.extend(
            Rejected(*partition, offsets[index], error.field, error.cause, values[index])
            for index, error in errors
        )
        if len(events):
            keys = np.maximum.accumulate(np.maximum(events.times(), lane.latest))
            valid = np.array(offsets, np.int64)
            if errors:
                valid = np.delete(valid, [index for index, _ in errors])
            lane.chunks.append(_Chunk(events, keys, valid))
            lane.latest = int(keys[-1])

    def release(
        self, read_to: Mapping[Partition, int], ends: Mapping[Partition, int]
    ) -> Delivery | None:
        """Return all that need not wait any longer, if there is anything.

        `read_to` has each partition's next offset to read. It can be well past the last record
        that was added, since transactions leave markers and aborted records.
        """
        unread = (lane for p, lane in self._lanes.items() if read_to[p] < ends[p])
        horizon = min((lane.latest for lane in unread), default=_END_OF_TIME)
        released, offsets, rejected = [], {}, []
        for partition, lane in self._lanes.items():
            released += lane.release(horizon)
            offset = lane.first_held_offset() if lane.chunks else read_to[partition]
            if offset != self._released_to.get(partition):
                offsets[partition] = offset
            while lane.rejected and lane.rejected[0].offset < offset:
                rejected.append(lane.rejected.popleft())
        if not offsets:
            return None
        self._released_to |= offsets
        return Delivery(_in_order(released), offsets=offsets, rejected=rejected)

    def full(self) -> set[Partition]:
        """The partitions that are too far ahead of the others to be read further."""
        return {partition for partition, lane in self._lanes.items() if lane.held() >= _FULL_EVENTS}


def _in_order(runs: list[tuple[EventBatch, NDArray[np.int64]]]) -> EventBatch:
    events = EventBatch.concat([events for events, _ in runs])
    if len(runs) < 2:
        return events
    return events.take(np.concatenate([keys for _, keys in runs]).argsort(kind="stable"))
