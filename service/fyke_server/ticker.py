"""Move each graph's clock by the wall's while its stream is quiet, so that windows go on expiring.

A tick is an event in the log like any other, so a replay needs no wall clock. It never passes the
time up to which every source is known to be logged: a backlog's edges would arrive expired.
"""

import asyncio
import logging

from fyke import EventBatch
from fyke_server.errors import Code, RequestError
from fyke_server.host import Host
from fyke_server.service import Service
from fyke_server.storage.entries import Delivery

logger = logging.getLogger(__name__)


class Ticker:
    def __init__(self) -> None:
        self._last_seqs: dict[str, int] = {}

    async def run(self, host: Host, interval_ms: int) -> None:
        while True:
            try:
                if services := host.tended():
                    until = await host.complete_until()
                    for graph, service in services.items():
                        await self.tick_if_quiet(graph, service, until)
            except RequestError as error:
                if error.code not in (Code.NOT_READY, Code.BROKER_UNREACHABLE):
                    logger.warning("cannot tick: %s", error)
            await asyncio.sleep(interval_ms / 1000)

    async def tick_if_quiet(self, graph: str, service: Service, until: int | None) -> None:
        """Take one turn. Quiet means no step since the last."""
        seq, clock = await service.read(lambda state: (state.engine.seq, state.engine.clock))
        is_due = until is not None and (clock is None or until > clock)
        if is_due and seq == self._last_seqs.get(graph):
            tick = EventBatch.from_objects([{"op": "tick", "ts": until}])
            seq = (await service.deliver(Delivery(tick))).seq
        self._last_seqs[graph] = seq
