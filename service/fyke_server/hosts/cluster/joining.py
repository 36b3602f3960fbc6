"""Before a member joins: create the cluster, check that the member fits, declare its settings.

A member that could not work with the others would keep its shards and answer nobody, so it refuses
to join. Other differences only get a warning, since flags are changed one member at a time.
"""

import asyncio
import gc
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import aclosing, asynccontextmanager, closing
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from typing import TypeVar

from fyke.spans import Spans
from fyke_server.concurrency import start_thread
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.definition import Definition
from fyke_server.errors import ServeError
from fyke_server.graph.commands import Retain
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.retention import RetentionChange, is_confirmed
from fyke_server.hosts import startup
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Broker, retry_forever
from fyke_server.hosts.cluster.peers import Peers, Report
from fyke_server.hosts.cluster.registry import FORMAT, Graph, Identity, Registry, Retention
from fyke_server.hosts.cluster.replica_state import ReplicaState, encode
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots, GraphSnapshots
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.folder import LOG_NAME

T = TypeVar("T")
logger = logging.getLogger(__name__)


def check_folder(settings: Settings) -> None:
    if (settings.data / LOG_NAME).exists():
        raise ServeError(
            f"{settings.data} has a single server's data, which a member would not read; "
            "move it into the cluster with `fyke migrate`, or choose another folder with --data"
        )


async def find_or_create(broker: Broker, registry: Registry, settings: Settings) -> Identity:
    """Create the cluster unless it exists. `registry.follow` must be running."""
    await registry.catch_up()
    if registry.identity is None:
        await registry.claim(Identity.new(settings))
    assert registry.identity, "the first claim is the cluster's"
    await make_topics(broker, settings)
    return registry.identity


async def make_topics(broker: Broker, settings: Settings) -> None:
    plans = [broker.topics.log_spec(DEFAULT_GRAPH), *broker.topics.shard_specs()]
    counts = await broker.admin.create(*plans)
    for plan in plans:
        if counts[plan.name] != plan.partitions:
            raise ServeError(
                f"the topic {plan.name!r} has {counts[plan.name]} partitions, "
                f"and the cluster {settings.cluster!r} needs {plan.partitions}"
            )


async def check_peers(peers: Peers, ours: Report) -> None:
    """Raise `ServeError` for a clash of addresses or tokens. Skip members that do not answer."""
    urls = sorted({peers.address, *(await peers.group_members() or ())})
    for url, answer in zip(urls, await asyncio.gather(*map(peers.ask, urls)), strict=True):
        is_refused = answer == HTTPStatus.UNAUTHORIZED
        theirs = answer if isinstance(answer, Report) else None
        if url == peers.address and (is_refused or (theirs and theirs.process != ours.process)):
            raise ServeError(f"another server answers at {url}; give this one its own --advertise")
        if is_refused or (theirs and theirs.has_token != ours.has_token):
            raise ServeError(f"the member {url} has another FYKE_TOKEN; all need the same")
        for flag, value in theirs.flags.items() if theirs else ():
            if value != (our_value := ours.flags.get(flag, value)):
                warning = "%s is %s here, but %s at %s"
                logger.warning(warning, flag, our_value or "none", value or "none", url)


async def check_format(peers: Peers, registry: Registry) -> None:
    """Raise `ServeError` while members of an older format run: newer records would end them."""
    if registry.format == FORMAT:
        return
    urls = sorted(set(await peers.group_members() or ()) - {peers.address})
    answers = await asyncio.gather(*map(peers.ask, urls))
    await registry.catch_up()  # A member of this format upgrades the cluster before it joins.
    for url, answer in zip(urls, answers, strict=True):
        if answer is not None and registry.format != FORMAT:
            raise ServeError(
                f"the member {url} runs the format {registry.format}, and this fyke has {FORMAT}; "
                "to upgrade, stop all members, and then start them with the new version"
            )


async def check_store(store: ClusterSnapshots, registry: Registry, settings: Settings) -> None:
    """Raise `ServeError` if the logs have been trimmed to snapshots in another store."""
    token = registry.store_token
    if token and token not in await retry_forever(
        lambda: asyncio.to_thread(store.tokens),
        lambda cause: logger.warning("cannot read --snapshots: %s", cause),
    ):
        raise ServeError(
            f"the logs of the cluster {settings.cluster!r} start from snapshots that "
            "this member cannot see; give it the --snapshots of the other members"
        )


@dataclass
class Declarer:
    """Gives the cluster one retention, whatever its members' flags, and its configured queries.

    The registry has the retention, and each graph's log repeats it. A member that appends it to a
    log reads the registry again afterwards, and appends again if the retention has changed. So
    every log ends with the latest retention, however starts and new graphs overlap.
    """

    settings: Settings
    broker: Broker
    registry: Registry
    store: ClusterSnapshots
    queries: Mapping[str, Definition]  # The configured queries, which the default graph gets.

    async def agree_on_retention(self) -> None:
        """Make --retain the cluster's retention, if it is given. A `ServeError` changes nothing."""
        registry, settings = self.registry, self.settings
        given = None if settings.retention is None else Spans.parse(settings.retention).texts()
        await registry.catch_up()
        while True:  # Until the claim of this member, or an acceptable one, has won.
            current = registry.retention
            if current.number and given in (None, current.spans):
                startup.check_windows(settings, self.queries, current.spans)
                return
            if given is None:  # The cluster is new, migrated, or of an earlier format.
                async with self._latest(DEFAULT_GRAPH) as state:
                    spans = state.engine.retention
                startup.check_windows(settings, self.queries, spans)
            else:
                await self._check_change()
                spans = given
            await registry.claim(Retention(current.number + 1, spans))

    async def declare(self) -> None:
        """Append the retention to every log, and the configured queries to the default graph's."""
        registry, declared = self.registry, None
        while declared != registry.retention:
            declared = registry.retention
            is_given = Spans.parse(self.settings.retention).texts() == declared.spans
            retain = Retain(declared.spans, may_delete=is_given and is_confirmed(self.settings))
            for graph in list(registry.graphs):
                await self._append(graph, retain)
            await registry.catch_up()

    async def add_graph(self, graph: str) -> None:
        """Create a graph's log, begin it with the retention, and claim the graph."""
        registry, declared = self.registry, None
        await self.broker.admin.create(self.broker.topics.log_spec(graph))
        while declared != registry.retention:
            declared = registry.retention
            await self._append(graph, Retain(declared.spans, may_delete=False))
            await registry.claim(Graph(graph, self.settings.graph_shards))

    async def _append(self, graph: str, retain: Retain) -> None:
        """The replay ignores a retention or a definition that the graph has already."""
        queries = self.queries if graph == DEFAULT_GRAPH else {}
        records = framing.framed(map(encode, startup.declarations(queries, retain)))
        await self.broker.append(self.broker.topics.log(graph), records)

    async def _check_change(self) -> None:
        """Restore each graph in turn to check --retain, as there may be no other member to ask."""
        change = RetentionChange(self.settings)
        for graph in list(self.registry.graphs):
            async with self._latest(graph) as state:
                queries = self.queries if graph == DEFAULT_GRAPH else {}
                await _off_loop(change.check, graph, state.engine, state.queries, queries)
            del state
            gc.collect()  # Otherwise two graphs could be in memory at once.
        change.check_confirmed()

    @asynccontextmanager
    async def _latest(self, graph: str) -> AsyncIterator[StateMachine]:
        """Yield a graph as of the end of its log, with none of its queries running."""
        log, placement = self.broker.topics.log(graph), self.registry.graphs[graph]
        settings, end = self.settings.of_graph(graph), await self.broker.end_of(log)
        store = GraphSnapshots(self.store, settings)
        state = await _off_loop(ReplicaState, store, settings, placement, end)
        with closing(state.log):
            fetches = framing.follow(
                self.broker.clients, log, state.log.resume, state.log.offset, end
            )
            try:
                async with aclosing(fetches):
                    async for messages, _ in fetches:
                        await _off_loop(partial(state.apply, messages, is_quiet=True))
            except GapError as error:  # The log has just been trimmed to a newer snapshot.
                raise BrokerError(f"cannot read the graph {graph!r}: {error}") from None
            yield state.machine


def _off_loop(function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
    return asyncio.wrap_future(start_thread("recovery", function, *arguments))
