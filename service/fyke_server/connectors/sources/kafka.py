"""Read topics of events, each record exactly once.

Offsets are committed to fyke's log with the events that they cover, and never to Kafka. So every
mishap has one remedy: drop all that is in memory, connect again, and go on from the log's offsets.
The same goes for a new topic, a new partition, or a new leader, which may lack what was read.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import uvloop

from fyke.problems import Problems
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import Access, BrokerError
from fyke_server.connectors.kafka.consumer import OffsetGoneError, Reader, UnreadableError
from fyke_server.connectors.kafka.topics import Topic
from fyke_server.connectors.sources import Inlet, Intake, Offsets, Routed, SourceFailedError
from fyke_server.connectors.sources.bookmarks import read_progress
from fyke_server.connectors.sources.ends import Ends, open_transaction
from fyke_server.connectors.sources.gaps import Gaps
from fyke_server.connectors.sources.health import Health
from fyke_server.connectors.sources.merge import Arrivals, Merge, wall_ms
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.statuses import PartitionStatus, SourceStatus
from fyke_server.storage.ledger import Ledger, Partition

logger = logging.getLogger(__name__)

# To a consumer, a dead broker or a new partition looks like an idle topic, so the source asks.
# Three small requests a second cost a broker nothing.
_WATCH_SECONDS = 1
_RETRY_SECONDS = 1
_RECONNECT_SECONDS = 0.1  # After a change, which the brokers may not all know of yet.
_FAULT_SECONDS = 10  # Between attempts after an error that was not foreseen.
# A fetch and its commit take over a millisecond of CPU however few records they carry. Back to back
# on a steady trickle they would fill a core, and the wait for it is longer than this.
_FETCH_GAP_SECONDS = 0.003


@dataclass
class _Connection:
    reader: Reader
    inlet: Inlet
    topics: Mapping[str, Topic]
    ends: Ends
    merge: Merge
    applying: asyncio.Future[object] | None = None
    is_outdated: bool = False


class KafkaSource:
    def __init__(self, access: Access, settings: Settings, intake: Intake) -> None:
        self._intake = intake
        self._access, self._settings, self._brokers = access, settings, access.brokers
        self._topics = list(dict.fromkeys(settings.topics))
        self._keyed = {*settings.mapped_topics, *settings.routed_topics, *settings.late_topics}
        self._lateness_ms = max(settings.late_topics.values(), default=0)
        self._stopping = threading.Event()
        self._arrivals = Arrivals()
        self._epochs: dict[Partition, int] = {}  # The latest leader epochs that have been checked.
        # These are replaced whole, so other threads can read them.
        self.problems = Problems()
        self._health = Health(self.problems)
        self._ends = Ends({}, {})
        self._held = 0
        self._complete_until: int | None = None
        self.waiting: Mapping[str, int | None] = {}

    def run(self) -> None:
        while not self._stopping.is_set():
            self._stopping.wait(self._attempt())

    def stop(self) -> None:
        self._stopping.set()
        self._health.close()

    def status(self, ledger: Ledger) -> SourceStatus:
        (state, message), ends = self._health.condition, self._ends.high
        progress = read_progress(ledger)
        applied = {tp: progress[tp].applied for tp in ends if tp in progress}
        partitions = [
            PartitionStatus(
                topic=tp.topic,
                partition=tp.number,
                offset=offsets.next,
                end=ends[tp],
                lag=max(0, ends[tp] - offsets.next - offsets.count_ahead()),
            )
            for tp, offsets in applied.items()
            if offsets.next >= 0
        ]
        is_known = self._health.is_reading and len(partitions) == len(ends)
        return SourceStatus(
            type="kafka",
            brokers=self._brokers,
            topics=self._topics,
            state=state,
            message=message,
            lag=sum(status.lag for status in partitions) if is_known else None,
            rejected=ledger.count_rejected(),
            held=self._held,
            out_of_order=self._health.out_of_order,
            partitions=partitions,
        )

    def complete_until(self) -> int | None:
        return self._complete_until if self._health.is_reading else None

    def _attempt(self) -> float | None:
        """Read for as long as one connection lasts. Return how long to wait before the next."""
        health = self._health
        try:
            # Each connection has its own loop, which ends any task that it leaves behind.
            uvloop.run(self._connect_and_read())
        except (BrokerError, RequestError) as error:
            health.stop("retrying" if isinstance(error, BrokerError) else "paused", str(error))
            return _RETRY_SECONDS
        except asyncio.CancelledError:  # As when a member that loses the sources ends its producer.
            health.stop("retrying", "a write that was under way was given up")
            return _RETRY_SECONDS
        except SourceFailedError as error:
            health.stop("failed", str(error))
            return None
        except ServeError:
            raise
        except Exception as error:  # Whatever a record provokes, the server goes on.
            message = f"reading failed with {type(error).__name__}; the log has the details"
            if message != health.condition[1]:
                logger.exception("the Kafka source failed")
            health.stop("retrying", message)
            return _FAULT_SECONDS
        finally:
            self._complete_until, self._held = None, 0
            self.waiting = self.waiting if health.condition[0] == "paused" else {}
        return _RECONNECT_SECONDS

    async def _connect_and_read(self) -> None:
        async with Reader(self._access) as reader, self._intake.opened() as inlet:
            connection = await self._resume(reader, inlet)
            tasks = [asyncio.create_task(work(connection)) for work in (self._read, self._watch)]
            done, running = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in running:
                task.cancel()
            await asyncio.gather(*done)

    async def _resume(self, reader: Reader, inlet: Inlet) -> _Connection:
        topics = await reader.topics(self._topics)
        for name, topic in topics.items():
            for number, epoch in zip(topic.partitions, topic.leader_epochs, strict=True):
                partition = Partition(name, number)
                self._epochs[partition] = max(epoch, self._epochs.get(partition, epoch))
        partitions = sorted(Partition(name, n) for name in topics for n in topics[name].partitions)
        gaps = Gaps(self._settings, self.problems, reader, inlet)
        starts, logged, ends = await gaps.resume(topics, partitions)
        self._arrivals.forget(gaps.rewound)
        reader.assign(starts)
        self._ends = ends
        merge = Merge(partitions, self._settings, self.problems, logged, self._arrivals)
        return _Connection(reader, inlet, topics, ends, merge)

    async def _read(self, connection: _Connection) -> None:
        """Fetch and decode one batch while the sequencer applies the one before."""
        reader, merge, ends = connection.reader, connection.merge, connection.ends
        next_fetch = 0.0
        while not self._stopping.is_set() and await self._fetch(connection):
            ends.advance(*reader.fetched_ends())
            ends.note_reading(read_to := await reader.positions())
            blocked, caught_up = ends.blocked(), ends.caught_up(read_to)
            routed = merge.release(read_to, ends.stable, ends.asked_at, blocked, caught_up)
            reader.pause_only(merge.full())
            self._held, applying = merge.held, connection.applying
            # If the last delivery failed, the next must not move the offsets past its records.
            if applying and (routed or applying.done()):
                await applying
                connection.applying = None
            if routed:
                connection.applying = connection.inlet.deliver(routed)
                connection.applying.add_done_callback(partial(self._note_outcome, routed))
            self._complete_until = self._time_for_tick(connection, read_to)
            if routed:
                # This holds the whole loop, or the client would send its next fetch meanwhile.
                self._stopping.wait(max(0, next_fetch - time.monotonic()))
                next_fetch = time.monotonic() + _FETCH_GAP_SECONDS
        if connection.applying and not self._stopping.is_set():
            await connection.applying

    async def _fetch(self, connection: _Connection) -> bool:
        """Add the next records to the merge, or return False if it is time to connect again."""
        reader, merge = connection.reader, connection.merge
        try:
            fetched = await reader.fetch(self._keyed)
        except OffsetGoneError:
            return False
        except UnreadableError as error:
            if connection.applying:  # The records before it must not go with this connection.
                await connection.applying
            self._allow_unreadable(error)
            merge.reject(error.rejected)
            reader.seek(error.partition, error.offsets.stop)
            return True
        for partition, records in fetched:
            last = reader.last_fetched[partition]
            if last.leader_epoch > self._epochs[partition]:
                self._epochs[partition], connection.is_outdated = last.leader_epoch, True
            elif not connection.is_outdated:
                merge.add(partition, records, last)
        return not connection.is_outdated

    def _allow_unreadable(self, error: UnreadableError) -> None:
        topic = error.partition.topic
        if not (error.is_permanent or topic in self._settings.allowed_gaps):
            raise BrokerError(f"{error}; to read on past it, restart with --allow-gap {topic}")

    def _time_for_tick(self, connection: _Connection, read_to: Offsets) -> int | None:
        ends = connection.ends
        if connection.applying or len(connection.topics) < len(self._topics):
            return None
        if not ends.read_until or ends.has_unread(read_to):
            return None
        tick = ends.read_until - self._lateness_ms
        return None if connection.merge.holds_up(tick) else tick

    def _note_outcome(self, routed: Routed, outcome: asyncio.Future[object]) -> None:
        if outcome.cancelled():
            return
        error = outcome.exception()
        is_full = isinstance(error, RequestError) and error.code is Code.GRAPH_FULL
        self.waiting = routed.first_times() if is_full else {}
        if error is None:
            self._health.note_logged(routed)

    async def _watch(self, connection: _Connection) -> None:
        """Keep the lag and the state fresh, and notice when the topics or their leaders change."""
        reader, ends, health = connection.reader, connection.ends, self._health
        missing = sorted(set(self._topics) - set(connection.topics))
        if health.condition[0] in ("paused", "retrying"):  # It stays so if it fails again at once.
            await asyncio.sleep(_WATCH_SECONDS)
        if not health.is_reading:
            logger.info("reading %s from Kafka at %s", ", ".join(self._topics), self._brokers)
        self.waiting = {}
        while True:
            waits = [open_transaction(tp, ends.stable[tp]) for tp in sorted(ends.blocked())]
            if not ends.has_unread(await reader.positions()):
                waits += connection.merge.waits()
            health.read(missing, waits)
            await asyncio.sleep(_WATCH_SECONDS)
            asked_at = wall_ms()
            high = await reader.high_watermarks(ends.high)
            stable = await reader.ends(ends.high)
            # This is asked last, so the ends are known to be those of the same topics and leaders.
            if await reader.topics(self._topics) == connection.topics:
                ends.advance(stable, high, asked_at)
            else:
                connection.is_outdated = True
