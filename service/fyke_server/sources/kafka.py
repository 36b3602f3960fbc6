"""Read topics of events, each record exactly once.

Offsets are committed to fyke's log with the events that they cover, and never to Kafka. So every
mishap has one remedy: drop all that is in memory, connect again, and go on from the log's offsets.
The same goes for a new topic or partition.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future

import uvloop

from fyke_server.errors import RequestError, ServeError
from fyke_server.sequencer import Sequencer
from fyke_server.sources import PartitionStatus, SourceState, SourceStatus
from fyke_server.sources.brokers import BrokerError, Connection, OffsetGoneError
from fyke_server.sources.merge import Merge
from fyke_server.storage.entries import Partition, Receipt
from fyke_server.storage.log import Log

logger = logging.getLogger(__name__)

# To a consumer, a dead broker or a new partition looks like an idle topic, so the source asks.
# Two small requests a second cost a broker nothing.
_WATCH_SECONDS = 1
_RETRY_SECONDS = 1
# A fetch and its commit take over a millisecond of CPU however few records they carry. Back to back
# on a steady trickle they would fill a core, and the wait for it is longer than this.
_FETCH_GAP_SECONDS = 0.003


class KafkaSource:
    def __init__(self, brokers: str, topics: Sequence[str]) -> None:
        self._brokers = brokers
        self._topics = list(dict.fromkeys(topics))
        self._stopping = threading.Event()
        # These are replaced whole, so `status` can read them from another thread.
        self._condition: tuple[SourceState, str | None] = ("starting", None)
        self._ends: dict[Partition, int] = {}
        self._asked_at: int | None = None  # `_ends` covers all that was written before this time.

    def check(self) -> None:
        """Raise unless a broker answers. At the start, silence is most likely a wrong address."""

        async def ask() -> None:
            async with Connection(self._brokers) as connection:
                await connection.partitions(self._topics)

        try:
            uvloop.run(ask())
        except BrokerError as error:
            raise ServeError(f"{error}; check the broker and --kafka") from None

    def run(self, sequencer: Sequencer) -> None:
        while not self._stopping.is_set():
            try:
                # Each connection has its own loop, which ends any task that it leaves behind.
                uvloop.run(self._connect_and_read(sequencer))
            except (BrokerError, RequestError) as error:
                self._report("retrying", str(error))
                self._stopping.wait(_RETRY_SECONDS)
            except OffsetGoneError as error:
                # No retry: a topic that was made anew would in time grow past the offset.
                self._report("failed", f"{error}; to read it afresh, use a new --data folder")
                self._stopping.wait()

    def stop(self) -> None:
        self._stopping.set()

    def status(self, log: Log) -> SourceStatus:
        (state, message), ends, offsets = self._condition, self._ends, log.offsets()
        partitions = [
            PartitionStatus(
                topic=partition.topic,
                partition=partition.number,
                offset=offsets[partition],
                end=end,
                lag=max(0, end - offsets[partition]),
            )
            for partition, end in ends.items()
            if partition in offsets
        ]
        is_known = state in ("running", "waiting") and len(partitions) == len(ends)
        return SourceStatus(
            type="kafka",
            brokers=self._brokers,
            topics=self._topics,
            state=state,
            message=message,
            lag=sum(partition.lag for partition in partitions) if is_known else None,
            rejected=log.count_rejected(),
            partitions=partitions,
        )

    def complete_until(self, log: Log) -> int | None:
        asked_at = self._asked_at  # Read first: it is written after the ends that it vouches for.
        status = self.status(log)
        return asked_at if status.state == "running" and status.lag == 0 else None

    async def _connect_and_read(self, sequencer: Sequencer) -> None:
        # This waits its turn behind any delivery that the last connection left under way.
        saved = await asyncio.wrap_future(sequencer.read(lambda state: state.log.offsets()))
        async with Connection(self._brokers) as connection:
            partitions = await connection.partitions(self._topics)
            await connection.assign(partitions, saved)
            self._ends = await connection.ask_ends()
            tasks = [
                asyncio.create_task(self._read(connection, Merge(partitions), sequencer)),
                asyncio.create_task(self._watch(connection, partitions)),
            ]
            done, running = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in running:
                task.cancel()
            await asyncio.gather(*done)

    async def _read(self, connection: Connection, merge: Merge, sequencer: Sequencer) -> None:
        """Fetch and decode one batch while the sequencer applies the one before."""
        applying: Future[Receipt] | None = None
        next_fetch = 0.0
        while not self._stopping.is_set():
            for partition, offsets, values in await connection.fetch():
                merge.add(partition, offsets, values)
            self._raise_ends(connection.fetched_ends())
            delivery = merge.release(await connection.positions(), self._ends)
            connection.pause_only(merge.full())
            # If the last delivery failed, the next must not move the offsets past its records.
            if applying and applying.done():
                applying.result()
            elif applying and delivery:
                await asyncio.wrap_future(applying)
            if delivery:
                applying = sequencer.deliver(delivery)
                # This holds the whole loop, or the client would send its next fetch meanwhile.
                self._stopping.wait(max(0, next_fetch - time.monotonic()))
                next_fetch = time.monotonic() + _FETCH_GAP_SECONDS

    async def _watch(self, connection: Connection, partitions: list[Partition]) -> None:
        """Keep the lag and the state fresh. Return when the topics have other partitions."""
        missing = sorted(set(self._topics) - {partition.topic for partition in partitions})
        if missing:
            self._report("waiting", f"no topic is named {' or '.join(map(repr, missing))} yet")
        else:
            self._report("running", None)
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            asked_at = time.time_ns() // 1_000_000
            if await connection.partitions(self._topics) != partitions:
                return
            self._raise_ends(await connection.ask_ends())
            self._asked_at = asked_at

    def _raise_ends(self, ends: dict[Partition, int]) -> None:
        self._ends = {partition: max(end, ends[partition]) for partition, end in self._ends.items()}

    def _report(self, state: SourceState, message: str | None) -> None:
        if (state, message) != self._condition and not self._stopping.is_set():
            self._condition = state, message
            if message:
                logger.warning("Kafka source %s: %s", state, message)
            else:
                logger.info("reading %s from Kafka at %s", ", ".join(self._topics), self._brokers)
