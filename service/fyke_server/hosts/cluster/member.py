"""One process of a cluster: it does the work of whichever shards the group gives it."""

import asyncio
import gc
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import TypeVar

from fyke import Definition
from fyke_server.api.host import Host
from fyke_server.concurrency import notify, scoped_tasks, start_thread, wait_until
from fyke_server.config.settings import Settings, Sink
from fyke_server.connectors.factories import kafka_source, target_of
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.clients import Clients
from fyke_server.errors import ServeError
from fyke_server.graph.service import Service
from fyke_server.hosts import startup
from fyke_server.hosts.cluster import joining
from fyke_server.hosts.cluster.broker import Broker, as_request_error, retry_forever
from fyke_server.hosts.cluster.carrier import Carrier
from fyke_server.hosts.cluster.copier import Copier
from fyke_server.hosts.cluster.dry_run import PoisonGuard
from fyke_server.hosts.cluster.joining import check_format, check_peers
from fyke_server.hosts.cluster.peers import Peers, Report, summed
from fyke_server.hosts.cluster.registry import Registry
from fyke_server.hosts.cluster.replica import Replica
from fyke_server.hosts.cluster.replica_manager import ReplicaManager
from fyke_server.hosts.cluster.reporting import Reporter
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.hosts.cluster.shelf import Shelf
from fyke_server.logs import working_for
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import RemoteStatus, ShardStatus, SinkStatus
from fyke_server.storage.folder import MEMBER_NAME

T = TypeVar("T")
logger = logging.getLogger(__name__)

COPYING_SHARD = 0
_FLUSH_SECONDS = 1.5  # For the last commits of a member that leaves.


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
        self.changed = asyncio.Condition()  # Of the registry, the group, a shard or a manager.
        self.broker = Broker(settings, clients)
        self.topics = self.broker.topics
        self.registry = Registry(self.broker, settings, self.changed)
        self.reporter, self.guard = Reporter(self), PoisonGuard(self)
        address = settings.advertise or url
        self.peers = Peers(settings, address, self.broker, self.changed, self.reporter.report)
        self.shards: dict[int, Shard] = {}
        self.carriers: set[Carrier] = set()
        self.managers: dict[str, ReplicaManager] = {}
        self._targets = {sink: target_of(sink, settings) for sink in settings.all_sinks()}

    async def start(self) -> None:
        settings, broker, registry = self.settings, self.broker, self.registry
        await _patiently(lambda: self._open.enter_async_context(broker))
        await _patiently(lambda: broker.admin.create(self.topics.registry_plan()))
        self.spawn(registry.follow())
        self.identity = await _patiently(lambda: joining.find_or_create(broker, registry, settings))
        own = settings.data / MEMBER_NAME
        own.mkdir(exist_ok=True)
        place = settings.snapshots or str(own.absolute())
        self.shelf = await asyncio.to_thread(Shelf, place, self.identity.id)
        await self._check_shelf()
        self.spawn(self._check_shelf(wait=True))
        await asyncio.wrap_future(start_thread("kernels", startup.load_kernels, self._queries))
        gc.freeze()  # Or each full collection would walk the compiler's objects.
        await check_peers(self.peers, await self.reporter.report())
        await _patiently(lambda: check_format(self.peers, registry))
        await _patiently(lambda: joining.agree_on_retention(self, self._queries))
        self.replica_settings = replace(await _patiently(registry.with_sinks_dated), data=own)
        await _patiently(lambda: joining.declare(self, self._queries))
        for work in (self.peers.run, self._keep_in_step, self.reporter.watch):
            self.spawn(work())
        await wait_until(self.changed, self._serves_all)
        self.announce(None)

    async def close(self) -> None:
        for shard in () if self.failure.done() else self.shards.values():
            await shard.leave()
        await asyncio.gather(*(shard.flush(_FLUSH_SECONDS) for shard in self.shards.values()))
        await super().close()
        await self._open.aclose()

    @property
    def is_settled(self) -> bool:
        """Whether each new shard has been read or has failed. They are then restored together."""
        shards = [self.shards.get(number) for number in self.peers.assigned]
        return all(each and (each.holdings is not None or each.failure) for each in shards)

    @property
    def retention(self) -> Mapping[str, str]:
        return self.registry.retention.spans

    def serves(self, graph: str, shard: int | None = None) -> bool:
        return graph in self.managers and self.managers[graph].serves(shard)

    def replicas(self) -> list[Replica]:
        return [manager.replica for manager in self.managers.values() if manager.replica]

    async def graphs(self) -> list[str]:
        await self._learn_of_graphs()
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
            await self.broker.admin.create(self.topics.log_plan(graph))
            await joining.add_graph(self, graph)
        return True

    async def remote_status(self, graph: str) -> RemoteStatus:
        return await self.reporter.remote_status(graph)

    def ticked_services(self) -> dict[str, Service]:
        managers = self.managers.items()
        return {
            name: self.services[name] for name, own in managers if own.serves(own.placement.first)
        }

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
        return list(map(self.reporter.status_of, self.shards.values()))

    def shared_sinks(self) -> list[SinkStatus]:
        failures = {
            sink: own for each in self.replicas() for sink, own in each.sink_failures.items()
        }
        return [
            sink.model_copy(update={"state": "failed", "message": failure})
            if (failure := failures.get(sink.name))
            else sink
            for sink in summed(carrier.status() for carrier in self.carriers)
        ]

    async def _learn_of_graphs(self) -> None:
        if not self.broker.outage:
            with suppress(BrokerError):
                await self.registry.catch_up()

    def _serves_all(self) -> bool:
        peers, graphs = self.peers, self.registry.graphs
        return peers.described > 0 and all(
            self.serves(graph, shard)
            for graph, placement in graphs.items()
            for shard in peers.assigned.intersection(placement.shards)
        )

    async def _check_shelf(self, *, wait: bool = False) -> None:
        await wait_until(self.changed, lambda: self.registry.store_token or not wait)
        token = self.registry.store_token
        if token and token not in await retry_forever(
            lambda: asyncio.to_thread(self.shelf.tokens),
            lambda cause: logger.warning("cannot read --snapshots: %s", cause),
        ):
            raise ServeError(
                f"the logs of the cluster {self.settings.cluster!r} start from snapshots that "
                "this member cannot see; give it the --snapshots of the other members"
            )

    async def _keep_in_step(self) -> None:
        owning: dict[Shard, asyncio.Task[None]] = {}

        def is_out_of_step() -> bool:
            kept = {number for number, shard in self.shards.items() if not shard.is_lost}
            has_new_graphs = len(self.managers) != len(self.registry.graphs)
            return has_new_graphs or not kept == self.peers.assigned == self.shards.keys()

        while True:
            await wait_until(self.changed, is_out_of_step)
            before, assigned = sorted(self.shards), self.peers.assigned
            for shard in [each for each in owning if each.is_lost or each.number not in assigned]:
                await shard.lose()
                owning.pop(shard).cancel()
                del self.shards[shard.number]
            for number in assigned - self.shards.keys():
                shard = self.shards[number] = Shard(
                    number, self.broker, self.peers.confirm_assignment, self.changed
                )
                owning[shard] = self.spawn(self._own(shard))
            for graph in self.registry.graphs.keys() - self.managers.keys():
                self.managers[graph] = ReplicaManager(self, graph)
                with working_for(graph):
                    self.spawn(self.managers[graph].run())
            if (now := sorted(self.shards)) != before:
                logger.info("has the shards %s", now, extra={"event": "assigned", "shards": now})
            await notify(self.changed)

    async def _own(self, shard: Shard) -> None:
        async with scoped_tasks() as tasks:
            for sink in self._targets:
                tasks.create_task(self._carry(shard, sink))
            if shard.number == COPYING_SHARD:
                tasks.create_task(self._copy(shard))
            await shard.run()

    async def _carry(self, shard: Shard, sink: Sink) -> None:
        await wait_until(self.changed, lambda: shard.holdings is not None)
        sender = f"{self.identity.id}-{shard.number}"
        self.carriers.add(carrier := Carrier(sink, self._targets[sink], shard, self.broker, sender))
        try:
            await carrier.run()
        finally:
            self.carriers.remove(carrier)

    async def _copy(self, shard: Shard) -> None:
        await wait_until(self.changed, lambda: self.serves(DEFAULT_GRAPH, shard.number))
        service, replica = self.services[DEFAULT_GRAPH], self.managers[DEFAULT_GRAPH].replica
        assert replica, "it serves a shard"
        known = await replica.ask(lambda state: {each.topic for each in state.log.offsets()})
        if unread := ", ".join(sorted(known - set(self.settings.topics))):
            logger.warning("this member copies the sources now, and does not read %s", unread)
        if not self.settings.topics:
            return
        copier = Copier(self, replica)
        service.sources.append(source := kafka_source(self.settings, copier))
        self.spawn_thread("source", source.run)
        try:
            await (copier.watch_room() if self.settings.routed_topics else asyncio.Event().wait())
        finally:
            copier.is_stopped = True
            source.stop()
            service.sources.remove(source)
            await copier.close()


async def _patiently(attempt: Callable[[], Awaitable[T]]) -> T:
    return await retry_forever(attempt, lambda cause: logger.warning("cannot join yet: %s", cause))
