"""Delete the snapshots and the records of a log that no shard can need again.

A shard's next owner needs a snapshot that is not past the shard's progress, and the log from there
on. Two such snapshots are kept, so that either is enough. The log is trimmed only while every
member reads the same shelf, and the registry then keeps any other from joining.
"""

import asyncio
import logging
from typing import TYPE_CHECKING

from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.graph.snapshotter import Housekeeper
from fyke_server.hosts.cluster.peers import Report
from fyke_server.hosts.cluster.registry import StoreChosen

if TYPE_CHECKING:
    from fyke_server.hosts.cluster.member import Member
    from fyke_server.hosts.cluster.replica_manager import ReplicaManager

logger = logging.getLogger(__name__)

_TURN_SECONDS = 1


async def keep_trimmed(
    member: "Member", manager: "ReplicaManager", housekeeper: Housekeeper
) -> None:
    done_for, last_cause = 0, None
    while True:
        await asyncio.sleep(_TURN_SECONDS)
        if (written := housekeeper.status().snapshots) != done_for:
            try:
                cause, is_done = await _trim(member, manager)
            except (BrokerError, OSError) as error:
                cause, is_done = str(error), False
            if cause and cause != last_cause:
                logger.warning("the log of the graph %r is not trimmed: %s", manager.graph, cause)
            done_for, last_cause = written if is_done else done_for, cause


async def _trim(member: "Member", manager: "ReplicaManager") -> tuple[str | None, bool]:
    """Return what an operator could mend, and whether no more can go until the next snapshot."""
    graph, shelf, reports = manager.graph, member.shelf, await member.peers.reports()
    progress = {
        shard.status.shard: shard.committed.get(graph, 0)
        for report in filter(None, reports.values())
        for shard in report.shards
    }
    slowest = min(progress.get(shard, 0) for shard in manager.placement.shards)
    listed = await asyncio.to_thread(shelf.listed, graph)
    usable = [saved for saved in listed if saved.offset <= slowest]
    is_done = len(usable) == len(listed)
    if len(usable) < 2:
        return None, is_done
    if not member.settings.snapshots:
        await asyncio.to_thread(shelf.discard_before, graph, usable[1].offset)
        return None, is_done
    token = member.registry.store_token or min(await asyncio.to_thread(shelf.tokens), default=None)
    if token is None:
        return "the file `shelf-…` is gone from --snapshots; restart the members", True
    strangers = [url for url, report in reports.items() if _lacks(report, token)]
    if not strangers and None not in reports.values():
        if member.registry.store_token is None:
            await member.registry.claim(StoreChosen(token))
        if member.registry.store_token == token:
            await member.broker.admin.delete_before(member.topics.log(graph), usable[1].resume)
    await asyncio.to_thread(shelf.discard_before, graph, usable[1].offset)
    cause = f"{strangers[0]} does not have the same --snapshots" if strangers else None
    return cause, is_done and None not in reports.values()


def _lacks(report: Report | None, token: str) -> bool:
    return report is not None and token not in report.store_tokens
