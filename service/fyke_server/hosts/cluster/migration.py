"""Make a new cluster from a single server's data folder.

Each graph becomes the snapshot from which its log starts. Its queries' changes, figures and routes
are committed as their shards would have. The cluster's identity is claimed last, so one that is cut
short can be begun again.
"""

import asyncio
import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from fyke import warm_up
from fyke.store.snapshots import GraphReader
from fyke_server.concurrency import scoped_tasks
from fyke_server.config.settings import CHANGES_SINK, Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.sources.bookmarks import is_ahead, read_progress
from fyke_server.errors import ServeError
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.recovery import Recovery
from fyke_server.hosts.cluster import joining
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.progress import Changes, Output, QueryState, ShardProgress
from fyke_server.hosts.cluster.registry import (
    Claim,
    Graph,
    Identity,
    Placement,
    Registry,
    SinkSeen,
    StoreChosen,
)
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots, GraphSnapshots
from fyke_server.names import DEFAULT_GRAPH, stored_graphs
from fyke_server.storage.backlog import Backlog
from fyke_server.storage.backup import back_up
from fyke_server.storage.database import Database
from fyke_server.storage.folder import LOG_NAME, locked
from fyke_server.storage.log import SqliteLog
from fyke_server.storage.outbox import SqliteOutbox
from fyke_server.storage.protocols import Snapshot

logger = logging.getLogger(__name__)

_NOT_IN_A_LEDGER = ("entries", "parcels", "checkpoints", "routes", "key_pages", "sinks")


async def migrate(settings: Settings) -> dict[str, int]:
    """Return each graph's `seq`. The folder is left as it was."""
    if not (settings.data / LOG_NAME).is_file():
        raise ServeError(f"{settings.data} has no {LOG_NAME}; name the server's folder with --data")
    with locked(settings.data), tempfile.TemporaryDirectory(prefix="fyke-") as scratch:
        back_up(settings.data, copy := Path(scratch, "data"))
        _check_offsets(replace(settings, data=copy))
        try:
            async with Broker(settings) as broker:
                return await _migrate(replace(settings, data=copy), broker)
        except (BrokerError, OSError) as error:
            raise ServeError(f"{error}; the cluster was not made, so run this again") from None


def _check_offsets(settings: Settings) -> None:
    """A cluster reads on from the default graph's offsets, and would repeat what is past them."""
    progress = {}
    for graph in stored_graphs(settings.data):
        with closing(SqliteLog(settings.of_graph(graph).data / LOG_NAME)) as log:
            log.db.upgrade()
            progress[graph] = read_progress(log.ledger)
        if is_ahead(progress[graph], progress[DEFAULT_GRAPH]):
            raise ServeError(
                f"the server stopped amid some records of Kafka, which the graph {graph!r} has had "
                "and others may not; run it until /v1/status shows its source running, and stop it"
            )


async def _migrate(settings: Settings, broker: Broker) -> dict[str, int]:
    await broker.admin.create(broker.topics.registry_spec())
    if await broker.end_of(broker.topics.registry):
        raise ServeError(f"there is a cluster {settings.cluster!r} already; choose another name")
    identity, graphs = Identity.new(settings), stored_graphs(settings.data)
    store = await asyncio.to_thread(ClusterSnapshots, settings.snapshots or "", identity.id)
    claims: list[Claim] = [identity, StoreChosen(store.tokens()[0])]
    claims += [Graph(name, settings.graph_shards) for name in graphs[1:]]
    registry = Registry(broker, settings, asyncio.Condition())
    placements = Registry(broker, settings, asyncio.Condition()).apply(claims).graphs
    await joining.make_topics(broker, settings)
    outputs: list[dict[str, Output]] = [{} for _ in range(settings.shards)]
    seqs = {}
    for graph in graphs:
        own, start = settings.of_graph(graph), await _begin_log(broker, graph)
        exported = await asyncio.to_thread(_export, own, store, placements[graph], start)
        seqs[graph], by_shard, seen = exported
        claims += seen
        for shard, output in by_shard.items():
            outputs[shard][graph] = output
    states = (own for each in outputs for it in each.values() for own in it.queries.values())
    if any(route.sink == CHANGES_SINK for own in states if own for route in own.routes):
        # A member that lacks the flag still writes that these routes have ended.
        await joining.make_topics(broker, replace(settings, changes_topic="unused"))
    for shard, own_outputs in enumerate(outputs):
        async with broker.clients.producer(broker.topics.shard_id(shard)) as producer:
            progress = ShardProgress(broker.topics, shard)
            progress.commit.history_from = await broker.end_of(broker.topics.changes(shard))
            await producer.transact(progress.records(own_outputs)[0])
    async with scoped_tasks() as tasks:
        tasks.create_task(registry.follow())
        await registry.claim(*claims)
    if registry.identity != identity:
        raise ServeError(f"a member has made the cluster {settings.cluster!r} meanwhile")
    return seqs


async def _begin_log(broker: Broker, graph: str) -> int:
    """Return where it starts. That is past zero, so no member can take it for the whole story."""
    log = broker.topics.log(graph)
    await broker.admin.create(broker.topics.log_spec(graph))
    await broker.append(log, [(None, b"")])
    await broker.admin.delete_before(log, start := await broker.end_of(log))
    return start


def _export(
    settings: Settings, store: ClusterSnapshots, placement: Placement, start: int
) -> tuple[int, dict[int, Output], list[SinkSeen]]:
    with closing(SqliteLog(settings.data / LOG_NAME)) as log:
        if CHANGES_SINK in {
            r.sink for routes in SqliteOutbox(log).routes().values() for r in routes
        }:
            settings = replace(settings, changes_topic="unused")  # Or its routes would be ended.
    warm_up(logger.info, [], saving=True)
    recovery = Recovery(settings)
    with closing(recovery.log):
        recovery.finish()
        state, accounts = recovery.machine, recovery.outbox.accounts()
        for sink, account in accounts.items():
            if account.records:
                raise ServeError(
                    f"{account.records:,} records still wait for the sink {sink!r}; "
                    "run the server until /v1/status shows none, and stop it"
                )
            if parked := len(Backlog(recovery.log.db, sink).load().parked):
                raise ServeError(
                    f"the sink {sink!r} has {parked:,} parked records; "
                    "run the server, have the sink retry them, and stop it"
                )
        outputs = _outputs(state, placement, start)
        with closing(state.engine.save()) as graph:
            ledger = _ledger(recovery.log.db)
            snapshot = Snapshot((start, start), state.queries.save(), _parts(graph), (), ledger)
            GraphSnapshots(store, settings).put(snapshot)
    seen = [SinkSeen(sink, account.first_seen) for sink, account in accounts.items()]
    return state.engine.seq, outputs, seen


def _parts(graph: GraphReader) -> Iterator[bytes]:
    while not graph.done:
        yield graph.read()


def _ledger(db: Database) -> bytes:
    for table in _NOT_IN_A_LEDGER:
        db.execute(f"DELETE FROM {table}")
    db.execute("PRAGMA journal_mode = DELETE")  # An image in WAL mode cannot be opened in memory.
    db.execute("VACUUM")
    return db.image()


def _outputs(state: StateMachine, placement: Placement, start: int) -> dict[int, Output]:
    outputs = {shard: Output(start) for shard in placement.shards}
    for name in state.queries.names():
        output = outputs[placement.shard_of(name)]
        output.queries[name] = QueryState.of(state, name)
        output.key_pages |= state.sinks.unload(name)
    for time, block in state.history.changes_of(state.queries.names()):
        query_id = state.queries[block.query].query_id
        outputs[placement.shard_of(block.query)].changes.append(Changes(query_id, time, block))
    return outputs
