"""Hold decoded steps until the merge releases them.

A buffer serves one partition, or all the partitions that a database's transactions span. It gives
each step a sort time, and releases the steps whose sort times are at most a limit.

Invariant: of two steps that must keep their order, the later has no smaller a sort time. So a
stable sort keeps them in order, even where times are missing or go backwards.
"""

import heapq
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fyke import EventBatch
from fyke.events import NO_TIME
from fyke_server.connectors.sources.bookmarks import Ints, OffsetSet
from fyke_server.connectors.sources.decoding import Decoded, Decoder
from fyke_server.ingest.records import Records
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Partition, Rejected

END_OF_TIME = int(np.iinfo(np.int64).max)

_SKEW_MS = 60_000  # A `ts` that is further past its moment of acceptance is taken for a mistake.
# The approximate memory of a batch, and of each of its steps, beyond two copies of their bytes.
_RUN_BYTES, _STEP_BYTES = 2048, 400


class Run(NamedTuple):
    """Steps in the order of their sort times. `graphs` is as in `Decoded`."""

    events: EventBatch
    times: Ints
    graphs: NDArray[np.bytes_] | None

    @classmethod
    def concat(cls, runs: Sequence[Self]) -> Self:
        """Join the runs end to end. The result is not yet sorted."""
        events = EventBatch.concat([run.events for run in runs])
        times = np.concatenate([run.times for run in runs])
        if all(run.graphs is None for run in runs):
            return cls(events, times, None)
        default = DEFAULT_GRAPH.encode()
        graphs = [
            np.full(len(run.times), default) if run.graphs is None else run.graphs for run in runs
        ]
        return cls(events, times, np.concatenate(graphs))

    def take(self, steps: Ints) -> Self:
        graphs = None if self.graphs is None else self.graphs[steps]
        return type(self)(self.events.take(steps), self.times[steps], graphs)


@dataclass
class Chunk:
    """A run that is held. Its steps before `start` have been released."""

    run: Run
    start: int

    def __len__(self) -> int:
        return len(self.run.times) - self.start

    @property
    def times(self) -> Ints:
        return self.run.times[self.start :]

    @property
    def memory_bytes(self) -> int:
        events = self.run.events
        return _RUN_BYTES + 2 * len(events.to_bytes()) + _STEP_BYTES * len(events)

    def release(self, limit: int) -> Run | None:
        start, stop = self.start, int(self.run.times.searchsorted(limit, "right"))
        if stop <= start:
            return None
        self.start = stop
        is_whole = stop - start == len(self.run.times)
        return self.run if is_whole else self.run.take(np.arange(start, stop))


class StepBuffer(ABC):
    chunks: Sequence[Chunk]

    def __init__(self, partitions: Sequence[Partition], decoder: Decoder, lateness_ms: int) -> None:
        self.partitions, self.decoder, self.lateness_ms = partitions, decoder, lateness_ms
        self.latest = NO_TIME  # The latest credible event time.
        self.timed_to: dict[Partition, int] = {}  # The last offset that came with a credible time.
        self._rejected: dict[Partition, list[Rejected]] = {tp: [] for tp in partitions}  # Heaps.

    def __len__(self) -> int:
        return sum(map(len, self.chunks))

    @property
    def watermark(self) -> int:
        """The sort time that reading has reached in this buffer."""
        return self.latest

    def count_after(self, time: int) -> int:
        return len(self) - sum(int(held.times.searchsorted(time, "right")) for held in self.chunks)

    def add(self, partition: Partition, records: Records) -> None:
        if decoded := self.decoder.add(partition, records):
            self.keep(decoded, records)

    def keep(self, decoded: Decoded, records: Records | None = None) -> None:
        for record in decoded.rejected:
            self.reject(record)
        times, clocks = decoded.events.times(), decoded.events.clocks()
        is_credible = times <= clocks + _SKEW_MS
        reach = np.maximum.accumulate(np.where(is_credible, clocks, NO_TIME))
        if len(reach) and reach[-1] != NO_TIME:
            self.timed_to |= {tp: int(at.max()) for tp, (_, at) in decoded.places.items()}
        reach = np.maximum(reach, self.latest)
        step_times = np.where(is_credible, times, clocks + _SKEW_MS)
        self._hold(decoded, np.where(times == NO_TIME, reach, step_times), records)
        self.latest = int(reach[-1]) if len(reach) else self.latest

    def reject(self, record: Rejected) -> None:
        heapq.heappush(self._rejected[Partition(record.topic, record.partition)], record)

    def take_rejected(self, partition: Partition, stop: int) -> list[Rejected]:
        waiting, taken = self._rejected[partition], []
        while waiting and waiting[0].offset < stop:
            taken.append(heapq.heappop(waiting))
        return taken

    @abstractmethod
    def _hold(self, decoded: Decoded, times: Ints, records: Records | None) -> None:
        """Hold the steps. `times` has the earliest sort time that each may get."""

    @abstractmethod
    def release(self, limit: int) -> list[Run]:
        """Remove and return the steps with sort times up to `limit`."""

    @abstractmethod
    def done(self, partition: Partition, read_to: int) -> OffsetSet | None:
        """Return the offsets that are read and not held, or None if they need no logging yet."""


@dataclass
class _PlacedChunk(Chunk):
    places: dict[Partition, tuple[Ints, Ints]]


class OrderedBuffer(StepBuffer):
    """Keeps all its steps in their order: a step's sort time is the largest time so far."""

    def __init__(self, partitions: Sequence[Partition], decoder: Decoder, lateness_ms: int) -> None:
        super().__init__(partitions, decoder, lateness_ms)
        self.chunks: deque[_PlacedChunk] = deque()
        self._last_time = NO_TIME
        self._done_to: dict[Partition, int] = {}

    @property
    def watermark(self) -> int:
        return self._last_time

    def _hold(self, decoded: Decoded, times: Ints, records: Records | None) -> None:
        if len(times):
            times = np.maximum.accumulate(np.maximum(times, self._last_time))
            run = Run(decoded.events, times, decoded.graphs)
            self.chunks.append(_PlacedChunk(run, 0, decoded.places))
            self._last_time = int(times[-1])
        elif self.chunks:  # Records that make nothing are held with the step before them.
            last = self.chunks[-1]
            for partition, (_, offsets) in decoded.places.items():
                if len(offsets):
                    steps, firsts = last.places.get(partition, (offsets[:0], offsets[:0]))
                    steps = np.append(steps, len(last.run.times) - 1)
                    last.places[partition] = steps, np.append(firsts, offsets[0])

    def release(self, limit: int) -> list[Run]:
        released = []
        while self.chunks and (run := self.chunks[0].release(limit)):
            released.append(run)
            if not len(self.chunks[0]):
                self.chunks.popleft()
        return released

    def done(self, partition: Partition, read_to: int) -> OffsetSet | None:
        held = self._first_held(partition)
        stop = read_to if held is None else held
        if stop == self._done_to.get(partition):
            return None
        self._done_to[partition] = stop
        return OffsetSet.below(stop)

    def _first_held(self, partition: Partition) -> int | None:
        for chunk in self.chunks:
            if partition in chunk.places:
                steps, offsets = chunk.places[partition]
                if (at := steps.searchsorted(chunk.start)) < len(steps):
                    return int(offsets[at])
        return self.decoder.first_held(partition)
