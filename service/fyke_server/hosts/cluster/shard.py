"""Own shards: fence each one's former owner, and commit its queries' output with their progress.

Starting a producer with a shard's transactional id fences, or shuts out, all earlier producers with
that id. When a commit fails, this member may itself have been fenced, and a new producer would then
fence the rightful owner. So one is started only after the group has assigned the shard here again.
If the last commit is then still this member's, no query needs to be rebuilt.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

import msgspec

from fyke_server.concurrency import notify, wait_until
from fyke_server.config.settings import MIB
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.connectors.kafka.producer import Producer
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.framing import RETRY_SECONDS
from fyke_server.hosts.cluster.peers import Peers
from fyke_server.hosts.cluster.progress import Output, Ownership, ShardCheckpoint, ShardProgress

logger = logging.getLogger(__name__)

# A transaction takes several milliseconds however small it is, so commits are spaced out. Only
# sinks and takeovers wait for a commit, and output that neither waits for gets the longer interval.
_SINK_SECONDS = 0.1
_QUIET_SECONDS = 2
_COMMIT_BYTES = 4 * MIB
_MAX_PENDING_BYTES = 32 * MIB  # Past this, the shard's replicas wait for the broker.


class Shard:
    def __init__(
        self,
        number: int,
        broker: Broker,
        confirm: Callable[[], Awaitable[None]],
        changed: asyncio.Condition,
    ) -> None:
        """`confirm` waits for a new assignment, which cancels `run` if the shard is not in it."""
        self.number, self._broker, self._confirm, self._changed = number, broker, confirm, changed
        self.progress = ShardProgress(broker.topics, number)
        self.checkpoints: dict[str, ShardCheckpoint] | None = (
            None  # By graph, once they have been loaded.
        )
        self.failure: str | None = None
        self.is_lost = False
        self._pending: dict[str, Output] = {}
        self._pending_bytes = 0
        self._attempt: tuple[dict[str, Output], ShardProgress] | None = None  # A commit in doubt.
        self._ownership: dict[str, Ownership] = {}  # By graph, the latest that this owner has set.
        self._is_flushing = self._is_urgent = False
        self._updated = asyncio.Condition()

    async def add(self, graph: str, output: Output) -> None:
        """Queue a graph's output for the next commit."""
        if graph in self._pending:
            self._pending[graph].extend(output)
        elif output or output.offset != self.progress.offset(graph):
            self._pending[graph] = output
            await notify(self._updated)
        if output:
            self._pending_bytes += output.size()
            self._is_urgent |= bool(output.batches or output.ownership)
            await notify(self._updated)

    async def set_ownership(self, graph: str, ownership: Ownership) -> None:
        self._ownership[graph] = ownership
        await self.add(graph, Output(ownership=ownership))

    async def wait_for_ownership(self, graph: str) -> None:
        """Wait until the ownership is committed. A failing shard must not hold up the others."""
        await self._wait(
            lambda: self.progress.ownership(graph) == self._ownership[graph] or self.failure
        )

    async def leave(self) -> None:
        """Tell the next owner that this member stopped in good order, and did not die."""
        for graph, ownership in self._ownership.items():
            await self.set_ownership(graph, msgspec.structs.replace(ownership, process=""))

    async def wait_for_room(self) -> None:
        await self._wait(lambda: self._pending_bytes < _MAX_PENDING_BYTES)

    async def wait_for_records(self, sink: str) -> None:
        """Wait until any owner of the shard has committed a record for a sink."""
        await wait_until(self._updated, lambda: sink in self.progress.commit.sink_totals)

    async def flush(self, seconds: float) -> None:
        """Commit without delay from now on, and wait a while until nothing is pending."""
        self._is_flushing = True
        await notify(self._updated)
        await self._wait(lambda: not (self._pending or self._attempt), seconds)

    async def lose(self) -> None:
        """Give this object up. If the shard is still assigned here, it gets a new `Shard`."""
        self.is_lost = True
        await notify(self._updated)
        await notify(self._changed)

    async def run(self) -> None:
        try:
            while not self.is_lost:
                try:
                    await self._write()
                except (BrokerError, GapError) as error:
                    await self._set_failure(str(error))
                    await asyncio.sleep(RETRY_SECONDS)
                    await self._confirm()
        finally:
            await self.lose()

    async def _write(self) -> None:
        clients = self._broker.clients
        async with clients.producer(self._broker.topics.shard_id(self.number)) as producer:
            async with clients.reader() as reader:
                if self.checkpoints is None:
                    self.progress = ShardProgress(self._broker.topics, self.number)
                    self.checkpoints = await self.progress.load(reader)
                elif not await self._resume_from(await self.progress.last_commit(reader)):
                    logger.warning("another member has had the shard %d meanwhile", self.number)
                    await self.lose()
                    return
            await self._set_failure(None)
            while not self.is_lost:
                await self._commit_next(producer)

    async def _resume_from(self, commit: str) -> bool:
        """Settle an attempt in doubt, and return whether the last commit is this member's."""
        if self._attempt:
            (outputs, progress), self._attempt = self._attempt, None
            if progress.commit.id == commit:
                self.progress = progress
                await notify(self._updated)
            else:
                later, self._pending, self._pending_bytes = self._pending, {}, 0
                for graph, output in [*outputs.items(), *later.items()]:
                    await self.add(graph, output)
        return self.progress.commit.id == commit

    async def _commit_next(self, producer: Producer) -> None:
        def is_due() -> bool:
            return self._is_flushing or self._pending_bytes >= _COMMIT_BYTES

        await self._wait(lambda: self._pending)
        await self._wait(lambda: is_due() or self._is_urgent, _QUIET_SECONDS)
        if self.is_lost:
            return
        began, outputs = time.monotonic(), self._pending
        self._pending, self._pending_bytes, self._is_urgent = {}, 0, False
        records, progress = self.progress.records(outputs)
        self._attempt = outputs, progress
        await notify(self._updated)
        progress.record_ends(await producer.transact(records))
        self.progress, self._attempt = progress, None
        await notify(self._updated)
        await self._wait(is_due, began + _SINK_SECONDS - time.monotonic())

    async def _wait(self, predicate: Callable[[], object], seconds: float | None = None) -> None:
        await wait_until(self._updated, lambda: self.is_lost or predicate(), seconds)

    async def _set_failure(self, failure: str | None) -> None:
        if failure and failure != self.failure:
            logger.warning("the shard %d cannot commit: %s", self.number, failure)
        self.failure = failure
        await notify(self._updated)
        await notify(self._changed)


class OwnedShards:
    """The `Shard`s of this member, which `run` keeps equal to the group's assignment."""

    def __init__(self, broker: Broker, peers: Peers, changed: asyncio.Condition) -> None:
        self.by_number: dict[int, Shard] = {}
        self._broker, self._peers, self.changed = broker, peers, changed

    @property
    def are_loaded(self) -> bool:
        """Whether every shard has read its progress or failed, so all can be restored together."""
        shards = map(self.by_number.get, self._peers.assigned)
        return all(shard and (shard.checkpoints is not None or shard.failure) for shard in shards)

    async def run(self, start: Callable[[Shard], asyncio.Task[None]]) -> None:
        """`start` makes the task that works for a new shard. Losing the shard cancels that task."""
        shards, peers = self.by_number, self._peers
        tasks: dict[int, asyncio.Task[None]] = {}
        while True:
            await wait_until(
                self.changed,
                lambda: shards.keys() != peers.assigned or any(s.is_lost for s in shards.values()),
            )
            before = sorted(shards)
            for number in before:
                if shards[number].is_lost or number not in peers.assigned:
                    await shards.pop(number).lose()
                    tasks.pop(number).cancel()
            for number in sorted(peers.assigned - shards.keys()):
                shards[number] = Shard(number, self._broker, peers.confirm_assignment, self.changed)
                tasks[number] = start(shards[number])
            if (now := sorted(shards)) != before:
                logger.info("has the shards %s", now, extra={"event": "assigned", "shards": now})
            await notify(self.changed)
