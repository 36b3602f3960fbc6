"""Sort one partition's steps by event time, but never reorder those of one key.

A step's key is its record's key in Kafka. A record with none has the edges that it writes as keys,
or its nodes if it writes no edge. A step sorts no earlier than the held steps of its keys, except
that inserts which always add an edge may pass each other.

Layout: sorted chunks, in order of arrival. Small ones are merged, and one that is half released is
copied, so a step is copied a few times and the chunks take at most twice the room of what is held.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from fyke import EventBatch
from fyke.events import NO_TIME
from fyke.events.columns import INSERT
from fyke_server.connectors.sources.bookmarks import Ints, OffsetSet
from fyke_server.connectors.sources.buffers import Chunk, Run, StepBuffer
from fyke_server.connectors.sources.decoding import Decoded, Decoder
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition, Rejected

# Each release looks at every chunk, and each merge copies a whole one.
_MERGED_STEPS = 4096

# The hash of a key, and whether the step only adds an edge. A collision can only delay a step.
_Key = tuple[int, bool]


@dataclass
class _KeyedChunk(Chunk):
    offsets: Ints
    keys: NDArray[np.object_]  # For each step, a tuple of `_Key`.


class SortingBuffer(StepBuffer):
    def __init__(self, partition: Partition, decoder: Decoder, lateness_ms: int) -> None:
        super().__init__([partition], decoder, lateness_ms)
        self.chunks: list[_KeyedChunk] = []
        # Each key's largest held sort time: of all steps, and of those that do more than add.
        self._last: dict[int, int] = {}
        self._last_change: dict[int, int] = {}
        self._has_news, self._read_to = True, -1

    def reject(self, record: Rejected) -> None:
        super().reject(record)
        self._has_news = True

    def _hold(self, decoded: Decoded, times: Ints, records: Records | None) -> None:
        if not len(times):
            return
        assert records, "only a transaction's steps come apart from their records"
        ((_, offsets),) = decoded.places.values()
        rows = np.searchsorted(records.numbers, offsets).tolist()
        keys = _keys_of(decoded.events, [records.keys[row] for row in rows])
        times = np.fromiter(map(self._sort_time, times.tolist(), keys), np.int64)
        run, chunks = Run(decoded.events, times, decoded.graphs), self.chunks
        chunks.append(_sorted([_KeyedChunk(run, 0, offsets, np.fromiter(keys, object))]))
        while len(chunks) > 1 and len(chunks[-2]) <= min(2 * len(chunks[-1]), _MERGED_STEPS):
            chunks[-2:] = [_sorted(chunks[-2:])]

    def _sort_time(self, time: int, keys: Sequence[_Key]) -> int:
        last, last_change = self._last, self._last_change
        for key, only_adds in keys:
            time = max(time, (last_change if only_adds else last).get(key, time))
        for key, only_adds in keys:
            last[key] = max(time, last.get(key, time))
            if not only_adds:
                last_change[key] = time
        return time

    def release(self, limit: int) -> list[Run]:
        released = []
        for chunk in self.chunks:
            start = chunk.start
            if run := chunk.release(limit):
                released.append(run)
                self._forget(chunk.keys[start : chunk.start], limit)
        if released:
            kept = filter(len, self.chunks)
            self.chunks = [_sorted([held]) if held.start > len(held) else held for held in kept]
            self._has_news = True
        return released

    def _forget(self, keys: NDArray[np.object_], limit: int) -> None:
        for times in (self._last, self._last_change):
            for key, _ in chain.from_iterable(keys):
                if key in times and times[key] <= limit:
                    del times[key]

    def done(self, partition: Partition, read_to: int) -> OffsetSet | None:
        if not self._has_news and (self.chunks or read_to == self._read_to):
            return None
        self._has_news, self._read_to = False, read_to
        held = [np.empty(0, np.int64), *(chunk.offsets[chunk.start :] for chunk in self.chunks)]
        return OffsetSet.all_but(np.concatenate(held), read_to)


def _sorted(chunks: Sequence[_KeyedChunk]) -> _KeyedChunk:
    """Merge the steps that these chunks still hold into one sorted chunk."""
    is_held = np.concatenate([np.arange(len(chunk.offsets)) >= chunk.start for chunk in chunks])
    run = Run.concat([chunk.run for chunk in chunks])
    steps = np.flatnonzero(is_held)[run.times[is_held].argsort(kind="stable")]
    offsets = np.concatenate([chunk.offsets for chunk in chunks])
    keys = np.concatenate([chunk.keys for chunk in chunks])
    return _KeyedChunk(run.take(steps), 0, offsets[steps], keys[steps])


def _keys_of(events: EventBatch, record_keys: Sequence[bytes | None]) -> list[tuple[_Key, ...]]:
    if all(record_keys):
        return [((hash(key), False),) for key in record_keys]
    pairs = zip(record_keys, _elements(events), strict=True)
    return [((hash(key), False),) if key else elements for key, elements in pairs]


def _elements(events: EventBatch) -> Iterator[tuple[_Key, ...]]:
    """Yield the keys of each step: the edges that it writes, or else its nodes."""
    data, writes = events.columns.data.to_bytes(), events.columns.writes.array()

    def texts(field: str) -> list[bytes]:
        return [data[start : start + length] for start, length in writes[field].tolist()]

    is_named = (writes["id"]["start"] != 0) & (writes["is_id_generated"] == 0)
    only_adds = (writes["op"] == INSERT) & (writes["time"] != NO_TIME) & ~is_named
    is_edge = (writes["of_node"] == 0).tolist()
    fields = zip(is_edge, is_named.tolist(), *map(texts, ("type", "id", "src", "dst")), strict=True)
    elements: list[Hashable] = [
        ((kind, name) if named else (kind, src, dst)) if edge else src
        for edge, named, kind, name, src, dst in fields
    ]
    keys = list(zip(map(hash, elements), (only_adds & is_edge).tolist(), strict=True))
    for start, stop in pairwise(events.columns.steps.array()["first_write"].tolist()):
        edges = tuple(keys[at] for at in range(start, stop) if is_edge[at])
        yield edges or tuple(keys[start:stop])
