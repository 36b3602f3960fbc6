"""Read a time range of some topics once, as a server would, and leave no trace in Kafka."""

import asyncio
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import replace

import uvloop

from fyke import EventBatch
from fyke.errors import FykeError
from fyke.problems import ProblemCode, Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import DEADLINE_SECONDS, Access, BrokerError
from fyke_server.connectors.kafka.consumer import GapError, Reader, UnreadableError
from fyke_server.connectors.sources import Routed
from fyke_server.connectors.sources.buffers import END_OF_TIME
from fyke_server.connectors.sources.ends import open_transaction
from fyke_server.connectors.sources.health import report_rejected
from fyke_server.connectors.sources.merge import Merge
from fyke_server.ingest.records import Records
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Delivery, Partition, Rejected

_SILENCE_SECONDS = 6 * DEADLINE_SECONDS  # To a consumer, a dead broker is only a quiet one.


class TopicRange:
    """Each partition's records, from the first at time `start` up to the first at `stop`."""

    def __init__(self, runner: asyncio.Runner, reader: Reader) -> None:
        self._run, self._reader = runner.run, reader
        self.ends: dict[Partition, int] = {}
        self.read_to: dict[Partition, int] = {}
        self.blocked: set[Partition] = set()  # Those whose range an open transaction cuts short.
        self.unreadable: list[Rejected] = []  # The batches that have been passed over.

    def seek(self, names: tuple[str, ...], start: int | None, stop: int | None) -> None:
        topics = self._run(self._reader.topics(names))
        if missing := [name for name in names if name not in topics]:
            raise FykeError(f"Kafka has no topic {missing[0]!r}")
        partitions = [Partition(name, n) for name in topics for n in topics[name].partitions]
        high = self._run(self._reader.high_watermarks(partitions))
        bounds = self._run(self._reader.bounds(sorted(partitions)))
        self.ends = {tp: end for tp, (_, end) in bounds.items()}
        self.read_to = {tp: earliest for tp, (earliest, _) in bounds.items()}
        self.blocked = {tp for tp, end in self.ends.items() if end < high[tp]}
        if start is not None:
            self.read_to = self._offsets_at(start)
        if stop is not None:
            stable, self.ends = self.ends, self._offsets_at(stop)
            self.blocked = {tp for tp in self.blocked if self.ends[tp] == stable[tp]}
        self._run(self._assign())

    def unread(self) -> set[Partition]:
        return {tp for tp, end in self.ends.items() if self.read_to[tp] < end}

    def fetch(self, paused: set[Partition]) -> list[tuple[Partition, Records]]:
        """Return the next records, waiting until some partition that is not paused moves on."""
        before, began = self.read_to, time.monotonic()
        while self.unread() - paused:
            fetched = self._run(self._fetch(paused))
            if self.read_to != before:
                return fetched
            if time.monotonic() - began > _SILENCE_SECONDS:
                raise BrokerError(f"Kafka has sent nothing for {_SILENCE_SECONDS} s")
        return []

    async def _assign(self) -> None:
        self._reader.assign(self.read_to)

    async def _fetch(self, paused: set[Partition]) -> list[tuple[Partition, Records]]:
        self._reader.pause_only(paused | (self.ends.keys() - self.unread()))
        try:
            fetched = await self._reader.fetch({tp.topic for tp in self.ends})
        except UnreadableError as error:
            if error.offsets.start < self.ends[error.partition]:
                if not error.is_permanent:
                    raise
                self.unreadable.append(error.rejected)
            self._reader.seek(error.partition, error.offsets.stop)
            fetched = []
        self.read_to = await self._reader.positions()
        parts = ((tp, new.part(0, bisect_left(new.numbers, self.ends[tp]))) for tp, new in fetched)
        return [(tp, records) for tp, records in parts if len(records)]

    def _offsets_at(self, moment: int) -> dict[Partition, int]:
        found = self._run(self._reader.offsets_at(list(self.ends), moment))
        return {tp: min(end, found.get(tp, end)) for tp, end in self.ends.items()}


@contextmanager
def open_range(
    settings: Settings, start: int | None = None, stop: int | None = None
) -> Iterator[TopicRange]:
    """Connect and seek. `start` and `stop` are Kafka's timestamps, in Unix milliseconds."""

    async def connect() -> Reader:
        return await stack.enter_async_context(Reader(Access(settings)))

    stack = AsyncExitStack()
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        try:
            span = TopicRange(runner, runner.run(connect()))
            span.seek(settings.topics, start, stop)
            yield span
        except (BrokerError, GapError) as error:
            raise FykeError(str(error)) from None
        finally:
            runner.run(stack.aclose())


def deliveries(span: TopicRange, settings: Settings, problems: Problems) -> Iterator[Delivery]:
    """Yield the events of `settings.graph`, with the rejected records of all graphs."""

    def of_graph(routed: Routed) -> Delivery:
        report_rejected(problems, routed.delivery.rejected, "the first few are shown above")
        if settings.graph == DEFAULT_GRAPH:
            return routed.delivery
        events = routed.others.get(settings.graph, EventBatch.concat([]))
        return replace(routed.delivery, events=events)

    for partition in sorted(span.blocked):
        cause = open_transaction(partition, span.ends[partition])
        advice = "they were not replayed, so run this again when it has ended"
        problems.report(ProblemCode.SOURCE_WAITING, f"{cause}; {advice}", key=partition.topic)
    merge = Merge(list(span.ends), settings, problems)
    while span.unread():
        # Never pause them all: a large transaction would wait for ever for an END past the range.
        paused = merge.full() if span.unread() - merge.full() else set()
        for partition, records in span.fetch(paused):
            merge.add(partition, records)
        while span.unreadable:
            merge.reject(span.unreadable.pop())
        if routed := merge.release(span.read_to, span.ends, END_OF_TIME - 1):
            yield of_graph(routed)
    # Release what is left, such as a transaction that began before the range.
    while routed := merge.release(span.read_to, span.ends, END_OF_TIME):
        yield of_graph(routed)
    for wait in merge.waits():
        advice = "it and all after it were not replayed, so choose a later --until"
        problems.report(ProblemCode.SOURCE_WAITING, f"{wait}; {advice}", key=wait)
    merge.finish()
