"""Make a new cluster from a single server's data folder.

The folder is copied, and each graph is recovered from the copy. The graph becomes the snapshot from
which its log topic starts. Its queries' states, stored keys and recent changes become the first
commit of their shards. The cluster's identity is claimed last, so a migration that is cut short
leaves no cluster, and can be run again.

A cursor is a `query_id` and a `seq`, so only one of the folder and the cluster may go on under the
same ids. The cluster takes the ids, and the folder loses its commit marker, which makes it count as
a backup. If the folder was a backup already, the cluster's queries get new ids.
"""

import asyncio
import logging
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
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
from fyke_server.hosts.cluster.progress import Output, ShardCheckpoint, ShardProgress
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
from fyke_server.names import DEFAULT_GRAPH, graph_folder, stored_graphs
from fyke_server.storage.backlog import Backlog
from fyke_server.storage.backup import back_up
from fyke_server.storage.database import Database
from fyke_server.storage.folder import LOG_NAME, locked, sync
from fyke_server.storage.log import CommitMarker, SqliteLog
from fyke_server.storage.outbox import SqliteOutbox
from fyke_server.storage.protocols import Snapshot

logger = logging.getLogger(__name__)

# The tables of a server's log whose content a cluster keeps in Kafka, and not in its ledger.
_NOT_IN_A_LEDGER = ("entries", "parcels", "checkpoints", "routes", "key_pages", "sinks")


async def migrate(settings: Settings) -> dict[str, int]:
    """Return each graph's `seq`."""
    if not (settings.data / LOG_NAME).is_file():
        raise ServeError(f"{settings.data} has no {LOG_NAME}; name the server's folder with --data")
    with locked(settings.data), tempfile.TemporaryDirectory(prefix="fyke-") as scratch:
        back_up(settings.data, copy := Path(scratch, "data"))
        copied = _prepare(replace(settings, data=copy))
        try:
            async with Broker(copied) as broker:
                return await _migrate(copied, broker, settings.data)
        except (BrokerError, OSError) as error:
            raise ServeError(f"{error}; the cluster was not made, so run this again") from None


def _prepare(settings: Settings) -> Settings:
    """Upgrade and check the copy of the folder. Return the settings with which to recover it."""
    progress, sinks = {}, set[str]()
    for graph in stored_graphs(settings.data):
        with closing(SqliteLog(settings.of_graph(graph).data / LOG_NAME)) as log:
            log.db.upgrade()
            progress[graph] = read_progress(log.ledger)
            sinks.update(r.sink for routes in SqliteOutbox(log).routes().values() for r in routes)
        # A cluster reads on from the default graph's offsets, and would repeat what is past them.
        if is_ahead(progress[graph], progress[DEFAULT_GRAPH]):
            raise ServeError(
                f"the server stopped amid some records of Kafka, which the graph {graph!r} has had "
                "and others may not; run it until /v1/status shows its source running, and stop it"
            )
    # The routes to a changes topic go on, so they need their sink here and its outbox in Kafka.
    return replace(settings, changes_topic="unused") if CHANGES_SINK in sinks else settings


async def _migrate(settings: Settings, broker: Broker, source: Path) -> dict[str, int]:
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
    markers = {graph: CommitMarker(graph_folder(source, graph) / LOG_NAME) for graph in graphs}
    seqs = {}
    for graph in graphs:
        arguments = settings.of_graph(graph), store, placements[graph], await _begin(broker, graph)
        export = partial(_export, *arguments, keeps_ids=markers[graph].is_original())
        seqs[graph], by_shard, seen = await asyncio.to_thread(export)
        claims += seen
        for shard, output in by_shard.items():
            outputs[shard][graph] = output
    for shard, by_graph in enumerate(outputs):
        await _commit(broker, shard, by_graph)
    for marker in markers.values():
        marker.path.unlink(missing_ok=True)
        sync(marker.path.parent)
    async with scoped_tasks() as tasks:
        tasks.create_task(registry.follow())
        await registry.claim(*claims)
    if registry.identity != identity:
        raise ServeError(f"a member has made the cluster {settings.cluster!r} meanwhile")
    return seqs


async def _begin(broker: Broker, graph: str) -> int:
    """Create a log that starts past zero, so that it cannot be replayed without the snapshot."""
    log = broker.topics.log(graph)
    await broker.admin.create(broker.topics.log_spec(graph))
    await broker.append(log, [(None, b"")])
    await broker.admin.delete_before(log, start := await broker.end_of(log))
    return start


async def _commit(broker: Broker, shard: int, outputs: dict[str, Output]) -> None:
    """Make a shard's first commit. It deletes the keys of any attempt that was cut short."""
    topics, clients = broker.topics, broker.clients
    async with clients.producer(topics.shard_id(shard)) as producer, clients.reader() as reader:
        for graph, left in (await ShardProgress(topics, shard).load(reader)).items():
            if (output := outputs.get(graph)) is not None:
                output.key_pages = dict.fromkeys(left.key_pages) | output.key_pages
        progress = ShardProgress(topics, shard)
        progress.commit.history_from = await broker.end_of(topics.changes(shard))
        await producer.transact(progress.records(outputs)[0])


def _export(
    settings: Settings,
    store: ClusterSnapshots,
    placement: Placement,
    start: int,
    *,
    keeps_ids: bool,
) -> tuple[int, dict[int, Output], list[SinkSeen]]:
    """Store a graph's snapshot. Return its `seq`, its shards' outputs and its sinks' claims."""
    warm_up(logger.info, [], saving=True)
    recovery = Recovery(settings)
    with closing(recovery.log):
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
        for name in () if keeps_ids else state.queries.names():
            state.queries.reissue(name, uuid.uuid4().hex)  # Its first owner tells its sinks.
        with closing(state.engine.save()) as graph:
            ledger = _ledger(recovery.log.db)
            snapshot = Snapshot((start, start), state.queries.save(), _parts(graph), (), ledger)
            GraphSnapshots(store, settings).put(snapshot)
    seen = [SinkSeen(sink, account.first_seen) for sink, account in accounts.items()]
    return state.engine.seq, _outputs(state, placement, start), seen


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
    outputs = {}
    for shard in placement.shards:
        names = [name for name in state.queries.names() if placement.shard_of(name) == shard]
        taken = ShardCheckpoint.take(state, names, start)
        outputs[shard] = Output(start, taken.changes, [], {**taken.queries}, {**taken.key_pages})
    return outputs
