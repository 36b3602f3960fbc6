"""Log a source's deliveries in the graphs of this process.

Each graph has a log of its own, so no single commit can cover a delivery that goes to several. Each
graph stores the last offset that it applied from each partition. The default graph commits after
the others, so its offsets are a safe place to resume. After a crash the source reads on from there,
and leaves out the records that another graph has already applied.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fyke_server.connectors.sources import Inlet, Offsets, Routed
from fyke_server.connectors.sources.bookmarks import (
    ByPartition,
    read_progress,
    rewinding,
    with_progress,
)
from fyke_server.graph.commands import AdoptTopics
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.service import Service
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Delivery


class LocalIntake:
    def __init__(
        self,
        services: dict[str, Service],
        service_of: Callable[[str], Coroutine[Any, Any, Service]],
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        """`service_of` makes a graph if need be. It and `services` belong to that loop."""
        self._services, self._service_of, self._loop = services, service_of, loop
        self._default = services[DEFAULT_GRAPH]
        self._ids: Mapping[str, bytes] = {}
        self._progress: dict[str, ByPartition] = {}

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Inlet]:
        yield self

    async def topic_ids(self) -> dict[str, bytes]:
        return await self._default.read(lambda state: state.log.ledger.topic_ids())

    async def adopt(self, ids: Mapping[str, bytes]) -> dict[str, ByPartition]:
        self._ids, self._progress = ids, {}
        for graph in sorted(self._services.copy(), key=DEFAULT_GRAPH.__eq__):
            await self._service(graph)
        return {graph: dict(progress) for graph, progress in self._progress.items()}

    async def rewind(self, offsets: Offsets) -> None:
        for graph in sorted(self._progress, key=DEFAULT_GRAPH.__eq__):
            await self._services[graph].deliver(rewinding(self._progress[graph], offsets))

    def deliver(self, routed: Routed) -> asyncio.Future[Any]:
        if routed.others:
            return asyncio.create_task(self._deliver_to_several(routed))
        return asyncio.wrap_future(self._default.sequencer.deliver(routed.delivery))

    async def _deliver_to_several(self, routed: Routed) -> None:
        deliveries = []
        for graph, events in routed.others.items():
            service, progress = await self._service(graph), self._progress[graph]
            moved = {
                partition: reached.including(progress.get(partition))
                for partition, reached in routed.reached.items()
                if reached is not progress.get(partition)
            }
            progress |= moved
            deliveries.append((service, with_progress(Delivery(events), moved)))
        await asyncio.gather(*(service.deliver(delivery) for service, delivery in deliveries))
        await self._default.deliver(routed.delivery)

    async def _service(self, graph: str) -> Service:
        if graph not in self._services:
            making = asyncio.run_coroutine_threadsafe(self._service_of(graph), self._loop)
            await asyncio.wrap_future(making)
        service = self._services[graph]
        if graph not in self._progress:
            # This waits its turn behind any delivery that the last connection left under way.
            self._progress[graph] = await asyncio.wrap_future(
                service.sequencer.write(partial(_adopt, self._ids))
            )
        return service


def _adopt(ids: Mapping[str, bytes], state: StateMachine) -> ByPartition:
    state.submit(AdoptTopics(dict(ids)))
    return read_progress(state.log.ledger)
