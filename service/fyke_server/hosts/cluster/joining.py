"""What a member does before it joins the group: make what is missing, and declare its settings."""

import asyncio
import gc
import logging
import uuid
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager, closing
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING

from fyke import Definition
from fyke.spans import Spans
from fyke_server.concurrency import start_thread
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.errors import ServeError
from fyke_server.graph.retention import RetentionChange, is_confirmed
from fyke_server.hosts import startup
from fyke_server.hosts.cluster import entries, framing, keeper, replaying
from fyke_server.hosts.cluster.broker import Broker, Topics
from fyke_server.hosts.cluster.entries import Register, Retain
from fyke_server.hosts.cluster.framing import follow
from fyke_server.hosts.cluster.peers import Peers, Report
from fyke_server.hosts.cluster.registry import FORMAT, Graph, Identity, Registry, Retention
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.folder import LOG_NAME
from fyke_server.storage.history import History

if TYPE_CHECKING:
    from fyke_server.hosts.cluster.member import Member

logger = logging.getLogger(__name__)


def check_folder(settings: Settings) -> None:
    if (settings.data / LOG_NAME).exists():
        raise ServeError(
            f"{settings.data} has a single server's data, which a member would not read; "
            "move it into the cluster with `fyke migrate`, or choose another folder with --data"
        )


async def find_or_create(broker: Broker, registry: Registry, settings: Settings) -> Identity:
    """Make the cluster unless it is there. The registry must be being followed."""
    await registry.catch_up()
    if registry.identity is None:
        await registry.claim(Identity.new(settings))
    assert registry.identity, "the first claim is the cluster's"
    await make_topics(broker, settings)
    return registry.identity


async def make_topics(broker: Broker, settings: Settings) -> None:
    topics = Topics(settings)  # A migration's may have more sinks than the broker's.
    plans = [topics.log_plan(DEFAULT_GRAPH), *topics.shard_plans()]
    counts = await broker.admin.create(*plans)
    for plan in plans:
        if counts[plan.name] != plan.partitions:
            raise ServeError(
                f"the topic {plan.name!r} has {counts[plan.name]} partitions, "
                f"and the cluster {settings.cluster!r} needs {plan.partitions}"
            )


async def _append_declarations(
    broker: Broker, graph: str, retain: Retain, queries: Mapping[str, Definition] = {}
) -> None:
    """Log the configured queries and the retention. The replay ignores what is so already."""
    registrations = [
        Register(name, uuid.uuid4().hex, definition.model_dump(), may_replace=True)
        for name, definition in queries.items()
    ]
    # A new definition may need a longer retention, and a shorter one a new definition.
    commands: list[entries.Entry] = [*registrations, retain, *registrations]
    await broker.append(broker.topics.log(graph), framing.framed(map(entries.encode, commands)))


async def check_peers(peers: Peers, own: Report) -> None:
    """Raises `ServeError`. A member that has died is still in the group, and does not answer."""
    urls = sorted({peers.address, *await peers.group_members()})
    for url, answer in zip(urls, await asyncio.gather(*map(peers.ask, urls)), strict=True):
        is_refused = answer == HTTPStatus.UNAUTHORIZED
        theirs = answer if isinstance(answer, Report) else None
        if url == peers.address and (is_refused or (theirs and theirs.process != own.process)):
            raise ServeError(f"another server answers at {url}; give this one its own --advertise")
        if is_refused or (theirs and theirs.has_token not in (None, own.has_token)):
            raise ServeError(f"the member {url} has another FYKE_TOKEN; all need the same")
        for flag, value in theirs.flags.items() if theirs else ():
            if value != (mine := own.flags.get(flag, value)):
                said = "%s is %s here, but %s at %s"
                logger.warning(said, flag, mine or "none", value or "none", url)


async def check_format(peers: Peers, registry: Registry) -> None:
    """Raise `ServeError` while members of an older format run, which its records would end."""
    if registry.format == FORMAT:
        return
    urls = sorted(set(await peers.group_members()) - {peers.address})
    answers = await asyncio.gather(*map(peers.ask, urls))
    await registry.catch_up()  # A member of this format upgrades the cluster before it joins.
    for url, answer in zip(urls, answers, strict=True):
        if answer is not None and registry.format != FORMAT:
            raise ServeError(
                f"the member {url} runs the format {registry.format}, and this fyke has {FORMAT}; "
                "to upgrade, stop all members, and then start them with the new version"
            )


async def agree_on_retention(member: "Member", queries: Mapping[str, Definition]) -> None:
    """Make --retain the cluster's, or keep the one that it has. A `ServeError` changes nothing."""
    registry, settings = member.registry, member.settings
    given = None if settings.retention is None else Spans.parse(settings.retention).texts()
    await registry.catch_up()
    while True:  # Once more if another member's claim has come first.
        current = registry.retention
        if current.number and given in (None, current.spans):
            startup.check_windows(settings, queries, current.spans)
            return
        if given is None:  # The cluster is new, migrated, or of an earlier format.
            async with _latest(member, DEFAULT_GRAPH) as state:
                spans = state.engine.retention
            startup.check_windows(settings, queries, spans)
        else:
            await _check_change(member, queries)
            spans = given
        await registry.claim(Retention(current.number + 1, spans))


async def declare(member: "Member", queries: Mapping[str, Definition]) -> None:
    """Log the cluster's retention in every graph, and the configured queries in the default one."""
    registry, declared = member.registry, None
    while declared != registry.retention:
        declared = registry.retention
        for graph in list(registry.graphs):
            own = queries if graph == DEFAULT_GRAPH else {}
            await _append_declarations(member.broker, graph, _entry(member, declared), own)
        await registry.catch_up()


async def add_graph(member: "Member", graph: str) -> None:
    """Claim a graph whose log has been made. Its first entry is the retention."""
    registry, declared = member.registry, None
    while declared != registry.retention:
        declared = registry.retention
        await _append_declarations(member.broker, graph, Retain(declared.spans, may_delete=False))
        await registry.claim(Graph(graph, member.settings.graph_shards))


def _entry(member: "Member", retention: Retention) -> Retain:
    is_own = Spans.parse(member.settings.retention).texts() == retention.spans
    return Retain(retention.spans, may_delete=is_own and is_confirmed(member.settings))


async def _check_change(member: "Member", queries: Mapping[str, Definition]) -> None:
    change = RetentionChange(member.settings)
    for graph in list(member.registry.graphs):
        async with _latest(member, graph) as state:
            replaced = queries if graph == DEFAULT_GRAPH else ()
            await asyncio.wrap_future(start_thread("recovery", change.check, state, replaced))
        del state
        gc.collect()  # Or two graphs could be in memory at once.
    change.check_confirmed()


@asynccontextmanager
async def _latest(member: "Member", graph: str) -> AsyncIterator[ReplicaState]:
    """A graph as of the end of its log, with none of its queries running."""
    log, placement = member.topics.log(graph), member.registry.graphs[graph]
    settings, end = member.settings.of_graph(graph), await member.broker.end_of(log)
    state = await asyncio.wrap_future(
        start_thread("recovery", keeper.restore, member.shelf, settings, placement, History(0), end)
    )
    with closing(state.log):
        try:
            fetches = follow(member.broker.clients, log, state.resume, state.offset)
            async with aclosing(fetches):
                reached = state.resume
                while reached < end:
                    messages, reached = await anext(fetches)
                    apply = partial(replaying.apply, state, messages, is_quiet=True)
                    await asyncio.wrap_future(start_thread("recovery", apply))
        except GapError as error:  # It has just been trimmed, to a newer snapshot.
            raise BrokerError(f"cannot read the graph {graph!r}: {error}") from None
        yield state
