"""One process of a cluster, which does the work of the shards that the group assigns to it."""

import asyncio
import gc
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import replace
from typing import TypeVar

from fyke_server.api.host import Host
from fyke_server.concurrency import scoped_tasks, start_thread, wait_until
from fyke_server.config.settings import Settings, Sink
from fyke_server.connectors.factories import kafka_source, target_of
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.clients import Clients
from fyke_server.connectors.sinks.protocols import StaleError
from fyke_server.connectors.sinks.worker import SinkWorker
from fyke_server.definition import Definition
from fyke_server.graph.service import Service
from fyke_server.hosts import startup
from fyke_server.hosts.cluster import joining
from fyke_server.hosts.cluster.broker import Broker, as_request_error, retry_forever
from fyke_server.hosts.cluster.copier import Copier
from fyke_server.hosts.cluster.dry_run import PoisonGuard
from fyke_server.hosts.cluster.peers import Peers, Report
from fyke_server.hosts.cluster.registry import Registry
from fyke_server.hosts.cluster.replica_manager import ReplicaManager
from fyke_server.hosts.cluster.reporting import Reporter, summed
from fyke_server.hosts.cluster.shard import OwnedShards, Shard
from fyke_server.hosts.cluster.sink_queue import TopicQueue
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots, Trimmer
from fyke_server.logs import working_for
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import RemoteStatus, ShardStatus, SinkStatus
from fyke_server.storage.folder import MEMBER_NAME

T = TypeVar("T")
logger = logging.getLogger(__name__)

COPYING_SHARD = 0  # Its owner copies the source topics into the logs.
_FLUSH_SECONDS = 1.5  # How long a member that leaves waits for its last commits.


class Member(Host):
    def __init__(
        self,
        settings: Settings,
        url: str,
        queries: Mapping[str, Definition],
        clients: Clients | None = None,
    ) -> None:
        super().__init__(settings, url)
        joining.check_folder(settings)
        self._queries, self._open = queries, AsyncExitStack()
        # Notified when the registry, the group, a shard or a replica manager changes.
        self.changed = asyncio.Condition()
        self.broker = Broker(settings, clients)
        self.registry = Registry(self.broker, settings, self.changed)
        address = settings.advertise or url
        self.peers = Peers(settings, address, self.broker, self.changed, self.report)
        self.shards = OwnedShards(self.broker, self.peers, self.changed)
        self._sink_workers: list[SinkWorker] = []  # One for each sink of each shard.
        self.managers: dict[str, ReplicaManager] = {}
        self._reporter = Reporter(self, self.broker, self.peers, self.shards, self.managers)
        self._targets = {sink: target_of(sink, settings) for sink in settings.all_sinks()}

    async def start(self) -> None:
        settings, broker, registry = self.settings, self.broker, self.registry
        await _retry(lambda: self._open.enter_async_context(broker))
        await _retry(lambda: broker.admin.create(broker.topics.registry_spec()))
        self.spawn(registry.follow())
        self.identity = await _retry(lambda: joining.find_or_create(broker, registry, settings))
        folder = settings.data / MEMBER_NAME
        folder.mkdir(exist_ok=True)
        place = settings.snapshots or str(folder.absolute())
        store = await asyncio.to_thread(ClusterSnapshots, place, self.identity.id)
        await joining.check_store(store, registry, settings)
        self.spawn(self._check_store_when_chosen(store))
        await asyncio.wrap_future(start_thread("kernels", startup.load_kernels, self._queries))
        gc.freeze()  # Otherwise each full collection would walk the compiler's objects.
        await joining.check_peers(self.peers, await self.report())
        await _retry(lambda: joining.check_format(self.peers, registry))
        self._declarer = joining.Declarer(settings, broker, registry, store, self._queries)
        await _retry(self._declarer.agree_on_retention)
        replica_settings = replace(await _retry(registry.with_sinks_dated), data=folder)
        await _retry(self._declarer.declare)
        self.spawn(self._manage_graphs(replica_settings, store))
        self.spawn(self.peers.run())
        self.spawn(self.shards.run(lambda shard: self.spawn(self._run_shard(shard))))
        self.spawn(broker.watch())
        self.spawn(self._reporter.watch(registry, store))
        await wait_until(self.changed, self._serves_all)
        self.announce(None)

    async def close(self) -> None:
        shards = self.shards.by_number.values()
        for shard in () if self.failure.done() else shards:
            await shard.leave()
        await asyncio.gather(*(shard.flush(_FLUSH_SECONDS) for shard in shards))
        await super().close()
        await self._open.aclose()

    @property
    def retention(self) -> Mapping[str, str]:
        return self.registry.retention.spans

    def serves(self, graph: str, shard: int | None = None) -> bool:
        return graph in self.managers and self.managers[graph].serves(shard)

    async def report(self) -> Report:
        return await self._reporter.report()

    async def graphs(self) -> list[str]:
        if not self.broker.outage:
            with suppress(BrokerError):
                await self.registry.catch_up()
        return sorted(self.registry.graphs)

    async def find(self, graph: str, *, create: bool) -> bool:
        registry = self.registry
        if graph in registry.graphs:
            return False
        with as_request_error():
            await registry.catch_up()
            if graph in registry.graphs:
                return False
            self.check_new(graph, len(registry.graphs), create=create)
            await self._declarer.add_graph(graph)
        return True

    async def remote_status(self, graph: str) -> RemoteStatus:
        return await self._reporter.remote_status(graph)

    def ticked_services(self) -> dict[str, Service]:
        return {g: service for g, service in self.services.items() if self.managers[g].is_primary}

    async def waiting(self) -> Mapping[str, int | None]:
        report = await self._copier_report()
        return report.waiting if report else {}

    async def _sources_complete_until(self) -> int | None:
        report = await self._copier_report()
        return report.complete_until if report else None

    async def _copier_report(self) -> Report | None:
        copier = self.peers.owners.get(COPYING_SHARD)
        return await self.peers.report_of(copier) if copier else None

    def local_shards(self) -> list[ShardStatus]:
        return list(map(self._reporter.status_of, self.shards.by_number.values()))

    def shared_sinks(self) -> list[SinkStatus]:
        failures: dict[str, str] = {}
        for manager in self.managers.values():
            failures |= manager.replica.machine.sinks.failures if manager.replica else {}
        return [
            sink.model_copy(update={"state": "failed", "message": failure})
            if (failure := failures.get(sink.name))
            else sink
            for sink in summed(worker.status() for worker in self._sink_workers)
        ]

    def shared_sink_workers(self) -> list[SinkWorker]:
        return list(self._sink_workers)

    async def retry_sink(self, graph: str, sink: str) -> int:
        workers = [worker for worker in self._sink_workers if worker.sink.name == sink]
        return sum([await worker.retry(graph) for worker in workers])

    def _serves_all(self) -> bool:
        peers, graphs = self.peers, self.registry.graphs
        return peers.described > 0 and all(
            self.serves(graph, shard)
            for graph, placement in graphs.items()
            for shard in peers.assigned.intersection(placement.shards)
        )

    async def _check_store_when_chosen(self, store: ClusterSnapshots) -> None:
        await wait_until(self.changed, lambda: self.registry.store_token)
        await joining.check_store(store, self.registry, self.settings)

    async def _manage_graphs(self, settings: Settings, store: ClusterSnapshots) -> None:
        """Start a `ReplicaManager` for every graph that the registry has or gets."""
        broker, graphs, managers = self.broker, self.registry.graphs, self.managers
        guard = PoisonGuard(broker, self.peers, store)
        trimmer = Trimmer(broker, self.registry, self.peers, store, bool(settings.snapshots))
        while True:
            await wait_until(self.changed, lambda: len(managers) < len(graphs))
            for graph in sorted(graphs.keys() - managers.keys()):
                shared = self, self.shards, broker, store, guard, trimmer
                managers[graph] = ReplicaManager(settings.of_graph(graph), graphs[graph], *shared)
                with working_for(graph):
                    self.spawn(managers[graph].run())

    async def _run_shard(self, shard: Shard) -> None:
        async with scoped_tasks() as tasks:
            for sink in self._targets:
                tasks.create_task(self._run_sink(shard, sink))
            if shard.number == COPYING_SHARD:
                tasks.create_task(self._copy(shard))
            await shard.run()

    async def _run_sink(self, shard: Shard, sink: Sink) -> None:
        await wait_until(self.changed, lambda: shard.checkpoints is not None)
        sender = f"{self.identity.id}-{shard.number}"
        while True:
            queue = TopicQueue(sink.name, shard, self.broker, sender)
            self._sink_workers.append(worker := SinkWorker(sink, queue, self._targets[sink]))
            try:
                async with aclosing(queue):
                    await worker.run()
            except StaleError:
                logger.info("the sink %r reads the shard %d afresh", sink.name, shard.number)
            finally:
                self._sink_workers.remove(worker)

    async def _copy(self, shard: Shard) -> None:
        await wait_until(self.changed, lambda: self.serves(DEFAULT_GRAPH, shard.number))
        service, replica = self.services[DEFAULT_GRAPH], self.managers[DEFAULT_GRAPH].replica
        assert replica, "a graph that is served has a replica"
        known = await replica.ask(
            lambda state: {partition.topic for partition in state.log.ledger.offsets()}
        )
        if unread := ", ".join(sorted(known - set(self.settings.topics))):
            logger.warning("this member copies the sources now, and does not read %s", unread)
        if not self.settings.topics:
            return
        copier = Copier(self, self.broker, self.peers, replica)
        service.sources.append(source := kafka_source(self.settings, copier))
        self.spawn_thread("source", source.run)
        try:
            await (
                copier.watch_full_graphs()
                if self.settings.routed_topics
                else asyncio.Event().wait()
            )
        finally:
            copier.is_stopped = True
            source.stop()
            service.sources.remove(source)
            await copier.close()


async def _retry(attempt: Callable[[], Awaitable[T]]) -> T:
    return await retry_forever(attempt, lambda cause: logger.warning("cannot join yet: %s", cause))
