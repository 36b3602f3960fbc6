"""Copy the source topics into the graphs' logs, each record exactly once.

The owner of shard 0 runs the copier. One transaction appends the events of every graph, and puts
the source offsets in the default graph's log. A new copier fences the old, and reads them there.
"""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Mapping
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from fyke_server.api.host import Host
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.producer import Producer
from fyke_server.connectors.sources import Inlet, Offsets, Routed
from fyke_server.connectors.sources.bookmarks import ByPartition, read_progress, rewinding
from fyke_server.errors import Code, RequestError
from fyke_server.graph.commands import AdoptTopics
from fyke_server.graph.machine import no_room
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.peers import Peers
from fyke_server.hosts.cluster.replica import Replica
from fyke_server.hosts.cluster.replica_state import encode
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Delivery

T = TypeVar("T")

_POLL_SECONDS = 1


class Copier:
    """The source calls a copier from its own thread, and the work runs on the member's loop."""

    def __init__(self, host: Host, broker: Broker, peers: Peers, replica: Replica) -> None:
        self._host, self._broker, self._peers, self._replica = host, broker, peers, replica
        self._loop = asyncio.get_running_loop()
        self._producer: Producer | None = None
        self._may_be_fenced = False
        self._earlier_end = self._last_end = 0
        self._full: set[str] = set()
        self.is_stopped = False

    async def watch_full_graphs(self) -> None:
        """Keep asking which graphs are full, since only the members that hold a graph know that."""
        while True:
            reports = filter(None, (await self._peers.reports()).values())
            self._full = {graph for report in reports for graph in report.full}
            await asyncio.sleep(_POLL_SECONDS)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Inlet]:
        try:
            await self._call(self._open())
            yield self
        except BrokerError:
            self._may_be_fenced = True
            raise
        finally:
            if not self.is_stopped:
                await self._call(self.close())

    async def topic_ids(self) -> dict[str, bytes]:
        return await self._replica.ask(lambda state: state.log.ledger.topic_ids())

    async def adopt(self, ids: Mapping[str, bytes]) -> dict[str, ByPartition]:
        await self._call(self._replica.propose(AdoptTopics(dict(ids))))
        return {DEFAULT_GRAPH: await self._progress()}

    async def rewind(self, offsets: Offsets) -> None:
        await self.deliver(Routed(rewinding(await self._progress(), offsets), {}, {}))

    def deliver(self, routed: Routed) -> asyncio.Future[Any]:
        return self._call(self._copy(routed))

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer:
            await producer.__aexit__()

    async def _progress(self) -> ByPartition:
        return await self._replica.ask(lambda state: read_progress(state.log.ledger))

    def _call(self, work: Coroutine[Any, Any, T]) -> asyncio.Future[T]:
        if self.is_stopped:
            work.close()
            raise _stopped()
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    async def _open(self) -> None:
        if self._may_be_fenced:  # A new producer would fence the rightful copier in turn.
            await self._peers.confirm_assignment()
        self._may_be_fenced, broker = False, self._broker
        if not self.is_stopped:
            self._producer = await broker.clients.producer(broker.topics.sources_id).__aenter__()
        if self.is_stopped or not await self._replica.catch_up():
            await self.close()
            raise _stopped()

    async def _copy(self, routed: Routed) -> None:
        topics, producer = self._broker.topics, self._producer
        # Stay one transaction ahead of the replica: both are kept busy, and no backlog builds up.
        await self._replica.has_reached(self._earlier_end)
        self._replica.check_room(routed.delivery)
        deliveries = {graph: Delivery(events) for graph, events in routed.others.items()}
        for graph, events in routed.others.items():
            if graph in self._full and not events.only_deletes():
                raise no_room(self._host.settings.of_graph(graph))
            await self._host.find(graph, create=True)
        if producer is None or self.is_stopped:
            raise _stopped()
        records = {
            topics.log(graph): framing.framed([encode(delivery)])
            for graph, delivery in (deliveries | {DEFAULT_GRAPH: routed.delivery}).items()
        }
        ends = await producer.transact(records)
        self._earlier_end, self._last_end = self._last_end, ends[topics.log(DEFAULT_GRAPH)]


def _stopped() -> RequestError:
    return RequestError(Code.NOT_READY, "another member copies the sources now")
