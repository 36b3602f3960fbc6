"""Give a cluster one retention, whatever flags each of its members was started with.

The registry has it, and each graph's log repeats it. A member that is to change it first reads
every graph, one at a time, since it holds none yet and there may be no other member to ask.

Whoever appends a retention to a log reads the registry again afterwards, and repeats itself if that
has changed. So each log ends with the latest, however starts and new graphs overlap.
"""

import asyncio
import gc
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager, closing
from functools import partial
from typing import TYPE_CHECKING

from fyke import Definition
from fyke.spans import Spans
from fyke_server.concurrency import start_thread
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.graph.retention import RetentionChange, is_confirmed
from fyke_server.hosts import startup
from fyke_server.hosts.cluster import founding, keeper, replaying
from fyke_server.hosts.cluster.entries import Retain
from fyke_server.hosts.cluster.reading import follow
from fyke_server.hosts.cluster.registry import Graph, Retention
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.history import History

if TYPE_CHECKING:
    from fyke_server.hosts.cluster.member import Member


async def agree(member: "Member", queries: Mapping[str, Definition]) -> None:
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
            await founding.declare(member.broker, graph, _entry(member, declared), own)
        await registry.catch_up()


async def add_graph(member: "Member", graph: str) -> None:
    """Claim a graph whose log has been made. Its first entry is the retention."""
    registry, declared = member.registry, None
    while declared != registry.retention:
        declared = registry.retention
        await founding.declare(member.broker, graph, Retain(declared.spans, may_delete=False))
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
            fetches = follow(member.broker.access, log, state.resume, state.offset)
            async with aclosing(fetches):
                reached = state.resume
                while reached < end:
                    messages, reached = await anext(fetches)
                    apply = partial(replaying.apply, state, messages, is_quiet=True)
                    await asyncio.wrap_future(start_thread("recovery", apply))
        except GapError as error:  # It has just been trimmed, to a newer snapshot.
            raise BrokerError(f"cannot read the graph {graph!r}: {error}") from None
        yield state
