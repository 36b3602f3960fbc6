"""Run one graph's replica for whichever of the graph's shards this member owns.

A shard's queries must be built at exactly the log offset that the shard has committed. If the
replica has not passed that offset, it pauses there and adopts the shard. Otherwise a second replica
starts from a snapshot, adopts the shard, catches up with the first, and hands the shard over. The
queries of the shards that stay are never rebuilt.
"""

import asyncio
import gc
import logging
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass

from fyke.errors import FykeError
from fyke_server.api.host import Host
from fyke_server.concurrency import notify, scoped_tasks, start_thread, wait_until
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.graph.resumption import keep_resuming
from fyke_server.graph.service import Service, planned
from fyke_server.graph.snapshotter import Snapshotter
from fyke_server.hosts.cluster.broker import Broker, retry_forever
from fyke_server.hosts.cluster.dry_run import PoisonGuard
from fyke_server.hosts.cluster.progress import ShardCheckpoint
from fyke_server.hosts.cluster.registry import Placement
from fyke_server.hosts.cluster.replica import Replica
from fyke_server.hosts.cluster.replica_state import ReplicaState
from fyke_server.hosts.cluster.shard import OwnedShards, Shard
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots, GraphSnapshots, Trimmer

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 2
_REFRESH_SECONDS = 2

Arrivals = dict[
    Shard, ShardCheckpoint
]  # Shards that are new to the replica, and what they start from.


@dataclass(eq=False)
class ReplicaManager:
    settings: Settings  # Those of the graph.
    placement: Placement
    host: Host
    shards: OwnedShards
    broker: Broker
    store: ClusterSnapshots
    guard: PoisonGuard
    trimmer: Trimmer

    def __post_init__(self) -> None:
        self.graph = self.settings.graph
        self.replica: Replica | None = None
        self.active: set[Shard] = set()  # The shards that have caught up, and take requests.
        self.failure: str | None = None
        self._claimed: set[Shard] = set()  # The shards that the replica has, or is adopting.

    def _wanted(self) -> set[Shard]:
        shards = map(self.shards.by_number.get, self.placement.shards)
        return {s for s in shards if s and s.checkpoints is not None and not s.is_lost}

    @property
    def is_primary(self) -> bool:
        """Whether this member does the graph's single duties, such as ticks and snapshots."""
        return self.serves(self.placement.first)

    def serves(self, number: int | None) -> bool:
        """Return whether requests for a shard, or for any if None, can be answered here."""
        return any(number in (None, shard.number) and not shard.is_lost for shard in self.active)

    async def refresh(self, seconds: float | None = None) -> None:
        """Wait a while for all acknowledged writes. A read goes on anyway, and states its `seq`."""
        if self.replica and not self.broker.outage:
            with suppress(BrokerError, TimeoutError):
                async with asyncio.timeout(seconds or _REFRESH_SECONDS):
                    await self.replica.catch_up()

    async def run(self) -> None:
        """Run a replica whenever this member owns any of the graph's shards."""
        while True:
            await wait_until(self.shards.changed, lambda: self.shards.are_loaded and self._wanted())
            try:
                await self._run_replica()
            except (GapError, OSError) as error:
                # A member that has been frozen may find the log trimmed, or a snapshot replaced.
                await self._pause(error)
            finally:
                for shard in _in_order(self._claimed):
                    await shard.lose()
                self._claimed = set()
            gc.collect()

    async def _pause(self, error: Exception) -> None:
        self.failure = f"cannot restore the graph {self.graph!r}: {error}"
        logger.warning("%s", self.failure)
        await asyncio.sleep(_RETRY_SECONDS)

    async def _run_replica(self) -> None:
        host, arrivals = self.host, self._claim_new()
        await self.guard.admit(self.settings, self.placement, arrivals)
        async with self._replica(arrivals) as (replica, tasks):
            store, sequencer = GraphSnapshots(self.store, self.settings), replica.sequencer
            snapshotter = Snapshotter(
                store, sequencer, self.settings, may_save=self._saves_snapshots
            )
            service = Service(replica.machine, sequencer, replica, snapshotter)
            host.spawn_thread("snapshotter", snapshotter.run)
            self.replica, host.services[self.graph] = replica, service
            try:
                async with replica.replay_lock:
                    await _adopt(replica, arrivals)
                tasks.create_task(replica.apply_forever())
                tasks.create_task(keep_resuming(service))
                tasks.create_task(self.trimmer.run(self.graph, snapshotter))
                while True:
                    await self._activate(replica)
                    await wait_until(self.shards.changed, self._has_changed)
                    await self._release_lost(replica)
                    if not self._wanted():
                        break
                    try:
                        await self._add(replica, service, self._claim_new())
                    except (GapError, OSError) as error:  # The adopted shards go on.
                        await self._pause(error)
                        for shard in _in_order(self._claimed.difference(replica.shards.values())):
                            await shard.lose()
                        await self._release_lost(replica)
            finally:
                snapshotter.stop()
                self.replica, self.active = None, set()
                del host.services[self.graph]
                await notify(self.shards.changed)

    def _has_changed(self) -> bool:
        has_lost = any(shard.is_lost for shard in self._claimed)
        return has_lost or (self.shards.are_loaded and self._wanted() != self._claimed)

    def _saves_snapshots(self) -> bool:
        return not self.settings.snapshots or self.is_primary

    def _claim_new(self) -> Arrivals:
        new = _in_order(self._wanted() - self._claimed)
        self._claimed.update(new)
        return {
            shard: (shard.checkpoints or {}).pop(self.graph, ShardCheckpoint()) for shard in new
        }

    async def _release_lost(self, replica: Replica) -> None:
        """Release lost shards, also any that are lost meanwhile: they may be the next to arrive."""
        while lost := {shard for shard in self._claimed if shard.is_lost}:
            self._claimed, self.active = self._claimed - lost, self.active - lost
            async with replica.replay_lock:
                for shard in _in_order(lost.intersection(replica.shards.values())):
                    await replica.release(shard.number)

    async def _activate(self, replica: Replica) -> None:
        """Serve new shards once the replica has all that their former owner can have shown."""
        claimed = set(self._claimed)
        if claimed != self.active:
            await retry_forever(replica.catch_up, lambda _: None)
            if numbers := sorted(shard.number for shard in claimed - self.active):
                fields = {"event": "shards_built", "graph": self.graph, "shards": numbers}
                logger.info("built the shards %s of %r", numbers, self.graph, extra=fields)
            self.active, self.failure = claimed, None
            await notify(self.shards.changed)

    async def _add(self, replica: Replica, service: Service, arrivals: Arrivals) -> None:
        await self.guard.admit(self.settings, self.placement, arrivals)
        behind: Arrivals = {}
        async with replica.replay_lock:
            for shard, checkpoint in list(arrivals.items()):
                number, since = shard.number, checkpoint.offset
                if since < replica.offset and not await replica.was_idle(number, since):
                    behind[shard] = arrivals.pop(shard)
            await _adopt(replica, arrivals)
        if behind:
            await self._fill_gap(replica, service, behind)

    async def _fill_gap(self, replica: Replica, service: Service, behind: Arrivals) -> None:
        with service.pins() as pins:
            async with self._replica(behind) as (second, tasks):
                building = tasks.create_task(_build_ahead(replica, service, behind, pins))
                await _adopt(second, behind)
                await second.advance_to(replica.offset)
                await building
                await second.advance_to(replica.offset)
                async with replica.replay_lock:  # Pause the first, as the second may be no faster.
                    await second.advance_to(replica.offset)
                    for shard in behind:
                        await replica.adopt(shard, await second.release(shard.number))
        gc.collect()

    @asynccontextmanager
    async def _replica(
        self, arrivals: Arrivals
    ) -> AsyncIterator[tuple[Replica, asyncio.TaskGroup]]:
        """Yield a replica that is not past any of the arrivals, and tasks that end with it."""
        offset = min(checkpoint.offset for checkpoint in arrivals.values())
        store = GraphSnapshots(self.store, self.settings)
        restoring = start_thread(
            "recovery", ReplicaState, store, self.settings, self.placement, offset
        )
        replica = Replica(await asyncio.wrap_future(restoring), self.broker)
        self.host.spawn_thread("sequencer", replica.sequence)
        try:
            async with scoped_tasks() as tasks:
                tasks.create_task(replica.read())
                yield replica, tasks
        finally:
            await replica.close()


def _in_order(shards: set[Shard]) -> list[Shard]:
    return sorted(shards, key=lambda shard: shard.number)


async def _adopt(replica: Replica, arrivals: Arrivals) -> None:
    for shard, checkpoint in sorted(arrivals.items(), key=lambda item: item[1].offset):
        await replica.advance_to(checkpoint.offset)
        await replica.adopt(shard, checkpoint)


async def _build_ahead(
    replica: Replica, service: Service, arrivals: Arrivals, pins: ExitStack
) -> None:
    """Build the arriving queries in slices, so that the handover need not stall the stream."""
    for shard, checkpoint in arrivals.items():
        for name, query in (await replica.queries(shard.number)).items():
            saved = checkpoint.queries.get(name)
            if not (saved and saved.suspension) and query.query_id not in checkpoint.poison:
                with suppress(FykeError):  # The handover will meet the same error.
                    build = await service.build(await planned(query.definition), pins)
                    await replica.offer(name, build, pins)
