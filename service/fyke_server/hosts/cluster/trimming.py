"""Delete the snapshots and the log records that no shard can need again.

A shard's next owner needs a snapshot that is not past the shard's progress, and the log from there
on. Two such snapshots are kept, in case one is damaged. A log is trimmed only if all members use
one snapshot store. The registry then names that store, and a member with another cannot join.
"""

import asyncio
import logging
from dataclasses import dataclass

from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.graph.snapshotter import Snapshotter
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.peers import Peers
from fyke_server.hosts.cluster.registry import Registry, StoreChosen
from fyke_server.hosts.cluster.snapshot_store import Shelf

logger = logging.getLogger(__name__)

_POLL_SECONDS = 1


@dataclass
class Trimmer:
    broker: Broker
    registry: Registry
    peers: Peers
    shelf: Shelf
    is_shared: bool  # Whether --snapshots names the store. If not, it is this member's alone.

    async def run(self, graph: str, snapshotter: Snapshotter) -> None:
        """Trim after each new snapshot, and try again until all shards have passed it."""
        done_for, last_cause = 0, None
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if (written := snapshotter.status().snapshots) != done_for:
                try:
                    cause, is_done = await self._trim(graph)
                except (BrokerError, OSError) as error:
                    cause, is_done = str(error), False
                if cause and cause != last_cause:
                    logger.warning("the log of the graph %r is not trimmed: %s", graph, cause)
                done_for, last_cause = written if is_done else done_for, cause

    async def _trim(self, graph: str) -> tuple[str | None, bool]:
        """Return any cause that an operator could mend, and whether all that can go has gone."""
        registry, shelf, reports = self.registry, self.shelf, await self.peers.reports()
        progress = {
            shard.status.shard: shard.committed.get(graph, 0)
            for report in filter(None, reports.values())
            for shard in report.shards
        }
        slowest = min(progress.get(shard, 0) for shard in registry.graphs[graph].shards)
        listed = await asyncio.to_thread(shelf.listed, graph)
        usable = [saved for saved in listed if saved.offset <= slowest]
        is_done = len(usable) == len(listed)
        if len(usable) < 2:
            return None, is_done
        oldest, log = usable[1], self.broker.topics.log(graph)  # The oldest snapshot to keep.
        if not self.is_shared:
            await asyncio.to_thread(shelf.discard_before, graph, oldest.offset)
            return None, is_done
        token = registry.store_token or min(await asyncio.to_thread(shelf.tokens), default=None)
        if token is None:
            return "the file `shelf-…` is gone from --snapshots; restart the members", True
        outsiders = [url for url, r in reports.items() if r and token not in r.store_tokens]
        if not outsiders and None not in reports.values():
            if registry.store_token is None:
                await registry.claim(StoreChosen(token))
            if registry.store_token == token:
                await self.broker.admin.delete_before(log, oldest.resume)
        await asyncio.to_thread(shelf.discard_before, graph, oldest.offset)
        cause = f"{outsiders[0]} does not have the same --snapshots" if outsiders else None
        return cause, is_done and None not in reports.values()
