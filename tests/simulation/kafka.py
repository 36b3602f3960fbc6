"""Kafka in memory, behind the interface of `fyke_server.connectors.kafka.clients.Clients`.

It has what a cluster relies on: partitions, transactions whose markers take offsets, reads of only
committed records, transactional ids whose epochs fence earlier writers, compaction, deletion, and a
consumer group with sessions. The seed assigns the partitions, and loses requests and answers.
"""

import asyncio
import time
from collections import Counter, defaultdict
from contextlib import asynccontextmanager, suppress
from contextvars import Context
from dataclasses import dataclass
from typing import NamedTuple

from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import OffsetGoneError
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition
from tests.simulation.loop import current_process

_HEARTBEAT_SECONDS = 0.3
_TRANSACTION_SECONDS = 60  # After this, the broker aborts a transaction that is still open.


@dataclass
class _Transaction:
    logs: list
    state: str = "open"

    def end(self, state):
        if self.state == "open":
            self.state = state
            for log in self.logs:
                log.end += 1  # The marker.
                log.announce()


class _Record(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None
    time_ms: int
    transaction: _Transaction | None

    @property
    def state(self):
        return self.transaction.state if self.transaction else "committed"


class _Log:
    """One partition."""

    def __init__(self, is_compacted):
        self.is_compacted, self.records, self.start, self.end = is_compacted, [], 0, 0
        self.news = asyncio.Event()

    def append(self, pairs, transaction=None):
        for key, value in pairs:
            self.records.append(_Record(self.end, key, value, time.time_ns() // 10**6, transaction))
            self.end += 1
        self.announce()
        return self.end

    def announce(self):
        self.news.set()
        self.news.clear()

    def stable_end(self):
        """Readers stop at the first record of a transaction that is open."""
        return next((record.offset for record in self.records if record.state == "open"), self.end)

    def committed(self, start, stop):
        return [r for r in self.records if start <= r.offset < stop and r.state == "committed"]

    def compact(self):
        stop = self.stable_end()
        latest = {record.key: record for record in self.committed(0, stop)}
        self.records = [r for r in self.records if r.offset >= stop or latest.get(r.key) is r]


class Kafka:
    """The brokers. It is also the `Clients` of every member."""

    def __init__(self, environment):
        self.environment, self.rng = environment, environment.rng
        self.logs, self.partition_counts = {}, {}
        self.epochs, self.transactions = Counter(), {}  # Both by transactional id.
        self.coordinator = _Coordinator(environment)
        self.is_down = False
        self.cut_off = set()  # The processes that cannot reach it.
        # A small limit cuts messages into several records, which may interleave or stay unfinished.
        self.record_bytes = self.rng.choice([150, 1 << 19])

    def admin(self):
        return _Admin(self)

    def reader(self, wait_ms=50):
        return _Reader(self, wait_ms)

    def producer(self, transactional_id=None):
        return _Producer(self, transactional_id)

    def group(self, topic, address, seconds, on_assigned):
        return _GroupMember(self, self.partition_counts[topic], address, seconds, on_assigned)

    @property
    def is_reachable(self):
        return not self.is_down and current_process.get() not in self.cut_off

    @asynccontextmanager
    async def request(self, write=None):
        """The block is the broker's part. A `write`, so named, may lose its request or answer."""
        environment = self.environment
        await environment.travel()
        if not self.is_reachable or (write and environment.strikes("lost request", write)):
            await self._time_out()
        yield
        if write and environment.strikes("crash", f"after the request {write}"):
            current_process.get().kill()
        await environment.travel()
        if not self.is_reachable or (write and environment.strikes("lost answer", write)):
            await self._time_out()

    async def _time_out(self):
        await asyncio.sleep(self.rng.choice([0.01, 0.01, 1]))
        raise BrokerError("cannot reach Kafka")


class _Client:
    def __init__(self, kafka):
        self._kafka = kafka

    async def __aenter__(self):
        async with self._kafka.request():
            return self

    async def __aexit__(self, *_):
        await asyncio.sleep(0)


class _Admin(_Client):
    def __init__(self, kafka):
        super().__init__(kafka)
        self.reader = kafka.reader()

    async def forbid_unclean_elections(self, prefix):
        """There is one replica of each partition, so there are no elections."""

    async def create(self, *specs):
        kafka = self._kafka
        async with kafka.request():
            for name, count, configs in specs:
                for number in range(kafka.partition_counts.setdefault(name, count)):
                    is_compacted = configs["cleanup.policy"] == "compact"
                    kafka.logs.setdefault(Partition(name, number), _Log(is_compacted))
            return {spec.name: kafka.partition_counts[spec.name] for spec in specs}

    async def delete_before(self, partition, offset):
        async with self._kafka.request():
            log = self._kafka.logs[partition]
            assert offset <= log.end
            log.start = max(log.start, offset)
            log.records = [record for record in log.records if record.offset >= log.start]
            if ".log." in partition.topic:
                self._kafka.environment.note("trimmed log", offset)

    async def members(self, group):
        async with self._kafka.request():
            return self._kafka.coordinator.description()


class _Reader(_Client):
    def __init__(self, kafka, wait_ms):
        super().__init__(kafka)
        self._wait_seconds, self._positions = wait_ms / 1000, {}

    async def bounds(self, partitions):
        async with self._kafka.request():
            logs = {partition: self._kafka.logs[partition] for partition in partitions}
            return {partition: (log.start, log.stable_end()) for partition, log in logs.items()}

    async def ends(self, partitions):
        return {partition: end for partition, (_, end) in (await self.bounds(partitions)).items()}

    def assign(self, offsets):
        self._positions = dict(offsets)

    async def positions(self):
        return dict(self._positions)

    async def fetch(self, keyed=()):
        ((partition, position),) = self._positions.items()  # A cluster reads one at a time.
        kafka, log = self._kafka, self._kafka.logs[partition]
        if position == log.stable_end():
            with suppress(TimeoutError):
                async with asyncio.timeout(self._wait_seconds):
                    await log.news.wait()
        if position == log.stable_end() or not kafka.is_reachable:
            await asyncio.sleep(0 if kafka.is_reachable else self._wait_seconds)
            return []  # To a consumer, a broker that is down looks like an idle partition.
        await kafka.environment.travel()
        if not log.start <= position <= log.end:
            raise OffsetGoneError(partition, position)
        stop = min(log.stable_end(), position + kafka.rng.choice([2, 1000, 1000]))
        found, self._positions[partition] = log.committed(position, stop), stop
        if not found:
            return []
        offsets, keys, values, times, _ = zip(*found, strict=True)
        return [(partition, Records("", offsets, values, partition.topic, keys, times))]


class _Producer(_Client):
    def __init__(self, kafka, transactional_id):
        super().__init__(kafka)
        self._id, self._epoch = transactional_id, None

    async def __aenter__(self):
        kafka = self._kafka
        async with kafka.request():
            if self._id:
                kafka.epochs[self._id] += 1
                self._epoch = kafka.epochs[self._id]
                if (earlier := kafka.transactions.get(self._id)) and earlier.state == "open":
                    kafka.environment.note("aborted transaction", self._id)
                    earlier.end("aborted")
        return self

    async def append(self, partition, content):
        records = self._records(content)
        cut = self._kafka.rng.randrange(len(records))
        for batch in filter(None, (records[:cut], records[cut:])):
            async with self._kafka.request("to append"):
                self._kafka.logs[partition].append(batch)

    async def transact(self, contents):
        kafka, ends = self._kafka, {}
        async with kafka.request("to write in a transaction"):
            self._check_epoch()
            transaction = _Transaction([kafka.logs[partition] for partition in contents])
            kafka.transactions[self._id] = transaction
            # The broker's timer belongs to no process, so it has an empty context.
            asyncio.get_running_loop().call_later(
                _TRANSACTION_SECONDS, transaction.end, "aborted", context=Context()
            )
            for partition, content in contents.items():
                ends[partition] = kafka.logs[partition].append(self._records(content), transaction)
        async with kafka.request("to commit"):
            self._check_epoch()
            if transaction.state != "open":
                raise BrokerError("the transaction has timed out")
            transaction.end("committed")
            for log in transaction.logs:
                if log.is_compacted and kafka.rng.random() < 0.2:
                    log.compact()
        return ends

    def _check_epoch(self):
        if self._epoch != self._kafka.epochs[self._id]:
            self._kafka.environment.note("fenced writer", self._id, current_process.get().name)
            raise BrokerError("ProducerFenced")

    def _records(self, content):
        return content(self._kafka.record_bytes) if callable(content) else content


class _GroupMember(_Client):
    def __init__(self, kafka, partition_count, address, session_seconds, on_assigned):
        super().__init__(kafka)
        self.partition_count, self.address = partition_count, address
        self.session_seconds, self._on_assigned = session_seconds, on_assigned
        self._wants_rebalance, self._generation = False, None

    async def __aexit__(self, *_):
        if self._kafka.is_reachable:
            self._kafka.coordinator.remove(self)

    def rejoin(self):
        self._wants_rebalance = True

    async def stay(self):
        coordinator = self._kafka.coordinator
        while True:
            if self._kafka.is_reachable:
                if self._wants_rebalance:
                    self._wants_rebalance = False
                    coordinator.rebalance()
                partitions = coordinator.heartbeat(self)
                if partitions is not None and self._generation != coordinator.generation:
                    self._generation = coordinator.generation
                    await self._kafka.environment.travel()
                    self._on_assigned(partitions)
            await asyncio.sleep(_HEARTBEAT_SECONDS * self._kafka.rng.uniform(0.5, 1))


class _Coordinator:
    """The consumer group. A rebalance ends once each member has been heard from, or expelled."""

    def __init__(self, environment):
        self._environment, self.generation = environment, 0
        self._heard_at = {}  # By member.
        self._owners = {}  # By partition.
        self._rejoined = None  # During a rebalance, the members that know of it.

    def rebalance(self):
        self._rejoined = self._rejoined or set()

    def reassign(self):
        """Move partitions for no reason, as an assignor may."""
        self._owners = {
            p: m for p, m in self._owners.items() if self._environment.rng.random() < 0.5
        }
        self.rebalance()

    def remove(self, member):
        if self._heard_at.pop(member, None) is not None:
            self.rebalance()

    def heartbeat(self, member):
        """Return the member's partitions, or None during a rebalance."""
        now = time.monotonic()
        if member not in self._heard_at:
            self.rebalance()
        self._heard_at[member] = now
        for other, heard_at in list(self._heard_at.items()):
            if now - heard_at > other.session_seconds:
                self.remove(other)
        if self._rejoined is not None:
            self._rejoined.add(member)
            if not self._rejoined.issuperset(self._heard_at):
                return None
            self._assign(member.partition_count)
        return {partition for partition, owner in self._owners.items() if owner is member}

    def _assign(self, partition_count):
        members, rng = list(self._heard_at), self._environment.rng
        for partition in range(partition_count):
            if self._owners.get(partition) not in members or rng.random() < 0.15:
                self._owners[partition] = rng.choice(members)
        self._rejoined, self.generation = None, self.generation + 1
        self._environment.note("assignment", self.description())

    def description(self):
        if self._rejoined is not None:
            return None
        found = defaultdict(list, {member.address: [] for member in self._heard_at})
        for partition, owner in sorted(self._owners.items()):
            found[owner.address].append(partition)
        return dict(found)
