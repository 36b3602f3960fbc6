"""Interleave partitions by event time, and track which offsets the released steps cover.

In a backlog, a partition that raced ahead would move the clock, and make the others' edges arrive
late. So a step is held until the *watermark* reaches it. That is the least event time reached by
any partition with unread records, and has nothing to do with Kafka's high watermark, an offset.
When every partition is read to its end, nothing is held.

With a lateness, a step is held until the watermark and the latest event time are both that much
past it. It goes sooner only if the topics with that lateness are idle for as long, or if the held
steps pass their bound in memory.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from fyke import EventBatch
from fyke.events import NO_TIME
from fyke.problems import ProblemCode, Problems
from fyke.spans import text_of
from fyke_server.config.settings import MIB, Settings
from fyke_server.connectors.sources import FULL_RECORDS, Routed
from fyke_server.connectors.sources.bookmarks import ByPartition, Progress, Seen, with_progress
from fyke_server.connectors.sources.buffers import END_OF_TIME, OrderedBuffer, Run, StepBuffer
from fyke_server.connectors.sources.decoding import Decoder, EventDecoder
from fyke_server.connectors.sources.sorting import SortingBuffer
from fyke_server.ingest.records import Fingerprint, Records
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Delivery, Partition, Rejected

# A release logs which offsets are held, at a cost that grows with their number. So the next waits a
# millisecond for each this many held steps, or until the new steps are 1/`_SHARE` of them.
_HELD_A_MILLISECOND = 2000
_SHARE = 8  # Steps over the memory bound are also released 1/`_SHARE` at a time.


def wall_ms() -> int:
    return time.time_ns() // 1_000_000


class Arrivals:
    """When each partition last had a new record with a time. Rereading one does not count."""

    def __init__(self, now: Callable[[], int] = wall_ms) -> None:
        self.now = now
        self._last: dict[Partition, tuple[int, int]] = {}  # The offset, and the wall time.

    def note(self, offsets: Mapping[Partition, int]) -> None:
        for partition, offset in offsets.items():
            if offset > self._last.get(partition, (-1, 0))[0]:
                self._last[partition] = offset, self.now()

    def latest(self, partitions: Iterable[Partition]) -> int:
        return max((self._last[tp][1] for tp in partitions if tp in self._last), default=0)

    def forget(self, partitions: Iterable[Partition]) -> None:
        for partition in partitions:
            self._last.pop(partition, None)


class Merge:
    def __init__(
        self,
        partitions: Sequence[Partition],
        settings: Settings,
        problems: Problems,
        logged: Mapping[str, ByPartition] = {},
        arrivals: Arrivals | None = None,
    ) -> None:
        """`logged` is each graph's progress. No graph is given a record that it has already."""
        self._settings, self._problems, self._arrivals = settings, problems, arrivals or Arrivals()
        self._buffers = list(_buffers(partitions, settings, problems, logged))
        self._late = [buffer for buffer in self._buffers if buffer.lateness_ms]
        self._buffer_of = {tp: buffer for buffer in self._buffers for tp in buffer.partitions}
        saved = logged.get(DEFAULT_GRAPH, {})
        self._progress = {tp: saved.get(tp, Progress()) for tp in partitions}
        self._seen = {tp: state.seen for tp, state in self._progress.items()}
        self._written_at = dict.fromkeys(partitions, 0)
        self._full: set[Partition] = set()
        self._released_at = self._added = 0
        self.held = 0  # The steps that waited for a lateness after the last release.

    def add(self, partition: Partition, records: Records, last: Fingerprint | None = None) -> None:
        """Decode a partition's next records. `last` is the fingerprint of the last one."""
        latest = max(filter(None, records.times), default=0)
        self._written_at[partition] = max(self._written_at[partition], latest)
        seen = self._seen[partition]
        if last and (seen is None or last.offset > seen.last.offset):
            first, earlier = seen[1:] if seen else (records.numbers[0], latest)
            self._seen[partition] = Seen(last, first, max(earlier, latest))
        applied, _, generation = self._progress[partition]
        if len(records) and records.numbers[0] < applied.stop:
            records = _picked(records, ~applied.has(np.asarray(records.numbers)))
        if generation:  # Ids that are made from offsets must not be those of earlier records.
            records = replace(records, origin=f"{partition.topic}:{partition.number}~{generation}:")
        if len(records):
            self._buffer_of[partition].add(partition, records)
            self._added += len(records)

    def reject(self, record: Rejected) -> None:
        """Set aside a record that could not even be fetched."""
        partition = Partition(record.topic, record.partition)
        if not self._progress[partition].applied.has(np.array([record.offset])):
            self._buffer_of[partition].reject(record)

    def release(
        self,
        read_to: Mapping[Partition, int],
        ends: Mapping[Partition, int],
        asked_at: int = 0,
        blocked: Set[Partition] = frozenset(),
        caught_up: Set[Partition] = frozenset(),
    ) -> Routed | None:
        """Return the steps that need wait no longer, or None if no offset has moved.

        `read_to` has each partition's next offset to read. It can be well past the last record that
        was added, since transactions leave markers and aborted records. `ends` covers all that was
        written before the wall time `asked_at`, except in partitions that are `blocked` by an open
        transaction. An `asked_at` of `END_OF_TIME` means that no more is coming.

        Where transactions overlap, a partition is always blocked. So it holds nothing back whenever
        it has `caught_up`: the transactions that were open earlier have ended, and are read.
        """
        unread = {tp for tp in self._buffer_of if read_to[tp] < ends[tp]}
        unfinished = unread | blocked
        reached = {
            tp: time if tp in unfinished else max(time, asked_at)
            for tp, time in self._written_at.items()
        }
        for buffer in self._buffers:
            if decoded := buffer.decoder.take(reached):
                buffer.keep(decoded)
        for buffer in self._late:
            self._arrivals.note(buffer.timed_to)
        if asked_at < END_OF_TIME and not self._is_due():
            return None
        watermark = self._watermark(unread)
        runs: list[Run] = []
        self._full = {tp for buffer in self._buffers for tp in buffer.decoder.full()}
        for buffer in self._buffers:
            if not buffer.lateness_ms:
                runs += buffer.release(watermark)
                self._full.update(buffer.partitions if len(buffer) >= FULL_RECORDS else ())
        if self._late:
            runs += self._release_late(unread | (blocked - caught_up), asked_at)
        return self._routed(runs, read_to)

    def full(self) -> set[Partition]:
        """Return the partitions that are too far ahead of the others to be read further."""
        return self._full

    def holds_up(self, tick: int) -> bool:
        """Whether a tick to this time might pass a record that has been added, and not released."""
        return any(
            any(buffer.decoder.first_held(tp) is not None for tp in buffer.partitions)
            or any(not buffer.lateness_ms or chunk.times[0] < tick for chunk in buffer.chunks)
            for buffer in self._buffers
        )

    def waits(self) -> list[str]:
        """Say what each waiting decoder waits for."""
        return [wait for buffer in self._buffers if (wait := buffer.decoder.waiting_for())]

    def finish(self) -> None:
        for buffer in self._buffers:
            buffer.decoder.finish()

    def _is_due(self) -> bool:
        rested_ms = abs(self._arrivals.now() - self._released_at)
        return rested_ms >= self.held // _HELD_A_MILLISECOND or self._added * _SHARE >= self.held

    def _watermark(self, partitions: Iterable[Partition]) -> int:
        return min((self._buffer_of[tp].watermark for tp in partitions), default=END_OF_TIME)

    def _release_late(self, unfinished: Set[Partition], asked_at: int) -> list[Run]:
        watermark = self._watermark(unfinished)
        reach = min(watermark, max(buffer.latest for buffer in self._late))
        runs = []
        for lateness_ms in sorted({buffer.lateness_ms for buffer in self._late}):
            buffers = [buffer for buffer in self._late if buffer.lateness_ms == lateness_ms]
            partitions = [tp for buffer in buffers for tp in buffer.partitions]
            idle_ms = asked_at - self._arrivals.latest(partitions)
            is_idle = idle_ms >= lateness_ms and unfinished.isdisjoint(partitions)
            limit = watermark if is_idle else max(NO_TIME, reach - lateness_ms)
            runs += [run for buffer in buffers for run in buffer.release(limit)]
        for buffer in self._late:
            if buffer.watermark > watermark and buffer.count_after(watermark) >= FULL_RECORDS:
                self._full.update(buffer.partitions)
        runs += self._release_early(watermark)
        self.held, self._added = sum(map(len, self._late)), 0
        self._released_at = self._arrivals.now()
        return runs

    def _release_early(self, watermark: int) -> list[Run]:
        """Release the earliest steps until the rest are within their memory bound."""
        most_mib, runs = self._settings.max_held_mib, []
        while sum(_bounded_bytes(buffer, watermark) for buffer in self._late) > most_mib * MIB:
            times = np.concatenate([chunk.times for late in self._late for chunk in late.chunks])
            limit = int(np.partition(times, len(times) // _SHARE)[len(times) // _SHARE])
            for buffer in self._late:
                early = buffer.release(limit)
                self._problems.report(
                    ProblemCode.RELEASED_EARLY,
                    f"records of {buffer.partitions[0].topic!r} were applied before their lateness"
                    f" of {text_of(buffer.lateness_ms)} had passed, since over {most_mib:,} MiB"
                    " were held, so late ones may miss matches; raise --max-held-mib, or shorten"
                    " the lateness",
                    count=sum(len(run.times) for run in early),
                )
                runs += early
        return runs

    def _routed(self, runs: Sequence[Run], read_to: Mapping[Partition, int]) -> Routed | None:
        moved: ByPartition = {}
        rejected = []
        for partition, buffer in self._buffer_of.items():
            if done := buffer.done(partition, read_to[partition]):
                applied, _, generation = self._progress[partition]
                moved[partition] = Progress(applied | done, self._seen[partition], generation)
                rejected += buffer.take_rejected(partition, done.stop)
        if not moved:
            return None
        self._progress |= moved
        by_graph = _by_graph(runs)
        events = by_graph.pop(DEFAULT_GRAPH) if DEFAULT_GRAPH in by_graph else EventBatch.concat([])
        delivery = with_progress(Delivery(events, rejected=rejected), moved)
        return Routed(delivery, by_graph, dict(self._progress))


def _buffers(
    partitions: Sequence[Partition],
    settings: Settings,
    problems: Problems,
    logged: Mapping[str, ByPartition],
) -> Iterator[StepBuffer]:
    """Make the buffers. Polars is slow to load, so decoders that need it are imported on use."""
    joint: dict[str, list[Partition]] = {}
    for partition in partitions:
        topic, mapping = partition.topic, settings.mapping_of(partition.topic)
        if mapping and mapping.transaction_topic:
            joint.setdefault(settings.mapped_topics[topic], []).append(partition)
            continue
        decoder: Decoder = EventDecoder(settings)
        if mapping:
            from fyke_server.connectors.sources.mapped import MappedDecoder

            decoder = MappedDecoder(topic, settings, problems)
        if choice := settings.routed_topics.get(topic):
            from fyke_server.connectors.sources.routing import RoutedDecoder

            decoder = RoutedDecoder(decoder, choice, mapping, dict(logged))
        if lateness_ms := settings.late_topics.get(topic):
            yield SortingBuffer(partition, decoder, lateness_ms)
        else:
            yield OrderedBuffer([partition], decoder, 0)
    for members in joint.values():
        from fyke_server.connectors.sources.transactions import TransactionDecoder

        decoder = TransactionDecoder(members, settings, problems)
        lateness_ms = max(settings.late_topics.get(tp.topic, 0) for tp in members)
        yield OrderedBuffer(members, decoder, lateness_ms)


def _bounded_bytes(buffer: StepBuffer, watermark: int) -> int:
    """Return a buffer's memory, less the steps past the watermark, which pausing bounds."""
    if not (count := len(buffer)):
        return 0
    ahead = buffer.count_after(watermark) if buffer.watermark > watermark else 0
    return sum(chunk.memory_bytes for chunk in buffer.chunks) * (count - ahead) // count


def _picked(records: Records, is_kept: NDArray[np.bool_]) -> Records:
    kept = is_kept.tolist()
    numbers, values = list(compress(records.numbers, kept)), list(compress(records.values, kept))
    keys, times = list(compress(records.keys, kept)), list(compress(records.times, kept))
    return replace(records, numbers=numbers, values=values, keys=keys, times=times)


def _by_graph(runs: Sequence[Run]) -> dict[str, EventBatch]:
    """Return each graph's events, in the order of their sort times."""
    if not runs:
        return {}
    events, times, graphs = Run.concat(runs)
    order = times.argsort(kind="stable")
    if graphs is None:
        return {DEFAULT_GRAPH: events if len(runs) == 1 else events.take(order)}
    order = order[graphs[order].argsort(kind="stable")]
    names, starts = np.unique(graphs[order], return_index=True)
    parts = zip(names, np.split(order, starts[1:]), strict=True)
    return {name.decode(): events.take(steps) for name, steps in parts}
