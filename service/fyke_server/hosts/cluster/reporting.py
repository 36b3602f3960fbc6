"""Say how this member is doing, and put the cluster's status together."""

import asyncio
import logging
import secrets
from contextlib import suppress
from typing import TYPE_CHECKING

from fyke.spans import Spans, text_of
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.errors import RequestError
from fyke_server.graph.problems import folded
from fyke_server.hosts.cluster.peers import Report, ShardReport, members_of, shards_of, summed
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import (
    ClusterStatus,
    Finding,
    RemoteStatus,
    ShardState,
    ShardStatus,
    SourceStatus,
)

if TYPE_CHECKING:
    from fyke_server.hosts.cluster.member import Member

logger = logging.getLogger(__name__)

# To a consumer, a dead broker looks like an idle log, so the member asks.
_WATCH_SECONDS = 1
_SEQUENCER_SECONDS = 1  # One that is building a query must not make the member seem dead.


class Reporter:
    def __init__(self, member: "Member") -> None:
        self._member = member
        self.process = secrets.token_hex(8)
        self._ends: dict[str, int] = {}
        self._graph_bytes: dict[str, int] = {}
        self._findings: dict[str, list[Finding]] = {}
        self._tokens: list[str] = []
        self._sources: list[SourceStatus] = []

    async def watch(self) -> None:
        member, broker = self._member, self._member.broker
        while True:
            failure, _ = await asyncio.gather(self._outage(), self._ask_ends())
            if failure and not broker.outage:
                logger.warning("%s; writes are refused until it is back", failure)
            elif broker.outage and not failure:
                logger.info("Kafka answers again")
            broker.outage = failure
            if member.settings.snapshots and member.registry.store_token not in self._tokens:
                with suppress(OSError):
                    self._tokens = await asyncio.to_thread(member.shelf.tokens)
            await asyncio.sleep(_WATCH_SECONDS / 10 if failure else _WATCH_SECONDS)

    async def _outage(self) -> str | None:
        try:
            await self._member.broker.end_of(self._member.topics.registry)
        except BrokerError as error:
            return str(error)
        return None

    async def _ask_ends(self) -> None:
        """Apart from the above, since one log that has no leader should not stop the others."""
        logs = {graph: self._member.topics.log(graph) for graph in self._member.services}
        with suppress(BrokerError):
            ends = await self._member.broker.ends_of(list(logs.values())) if logs else {}
            self._ends = {graph: ends[log] for graph, log in logs.items()}

    def status_of(self, shard: Shard) -> ShardStatus:
        member, number = self._member, shard.number
        managers = [own for own in member.managers.values() if number in own.placement.shards]
        replicas = [own.replica for own in managers if own.replica and own.serves(number)]
        failures = (own.failure for own in managers if not own.serves(number))
        failure = shard.failure or next(filter(None, failures), None)
        is_loaded = len(replicas) == len(managers)
        state: ShardState = "retrying" if failure else "running" if is_loaded else "loading"
        lags = [
            max(0, self._ends.get(own.graph, 0) - own.reached)
            + max(0, own.offset - shard.books.offset(own.graph))
            for own in replicas
        ]
        lag = sum(lags) if is_loaded and not member.broker.outage else None
        url = member.peers.address
        return ShardStatus(shard=number, member=url, state=state, message=failure, lag=lag)

    async def report(self) -> Report:
        member, until = self._member, None
        services = dict(member.services)
        with suppress(RequestError, TimeoutError):
            async with asyncio.timeout(_SEQUENCER_SECONDS):
                if (default := services.get(DEFAULT_GRAPH)) and (sources := list(default.sources)):
                    self._sources = await default.read(lambda s: [x.status(s.log) for x in sources])
                    until = await default.complete_until() if default.sources else None
                for graph, service in services.items():
                    self._graph_bytes[graph] = await service.read(lambda s: s.engine.graph_bytes())
                    findings = await service.read(member.problem_check(service))
                    self._findings[graph] = folded(findings, self.process)
        copies = services[DEFAULT_GRAPH].sources if DEFAULT_GRAPH in services else []
        return Report(
            process=self.process,
            has_token=bool(member.settings.token),
            flags=_shared_flags(member.settings),
            store_tokens=self._tokens,
            shards=list(map(self._report_of, member.shards.values())),
            graph_bytes={graph: self._graph_bytes.get(graph, 0) for graph in services},
            full=[replica.graph for replica in member.replicas() if replica.is_full],
            sinks=member.shared_sinks(),
            sources=self._sources if copies else [],
            complete_until=until,
            waiting={graph: ts for source in copies for graph, ts in source.waiting.items()},
            problems={graph: self._findings.get(graph, []) for graph in services},
        )

    async def remote_status(self, graph: str) -> RemoteStatus:
        member, peers = self._member, self._member.peers
        found = await peers.reports()
        answered = list(filter(None, found.values()))
        cluster = ClusterStatus(
            name=member.settings.cluster or "",
            member=peers.address,
            message=member.broker.outage,
            members=members_of(found, peers.owners),
            shards=shards_of(found, peers.owners, member.settings.shards),
        )
        sources = [source for report in answered for source in report.sources][:1]
        if member.settings.topics and not sources:
            sources = [self._unowned_source()]
        if manager := member.managers.get(graph):
            await manager.refresh()
        sinks = summed(sink for report in answered for sink in report.sinks)
        others = (report for report in answered if report.process != self.process)
        findings = [finding for report in others for finding in report.problems.get(graph, [])]
        return RemoteStatus(cluster, sources if graph == DEFAULT_GRAPH else [], sinks, findings)

    def _report_of(self, shard: Shard) -> ShardReport:
        committed = {graph: own.offset for graph, own in shard.books.graphs.items()}
        return ShardReport(status=self.status_of(shard), committed=committed)

    def _unowned_source(self) -> SourceStatus:
        settings = self._member.settings
        return SourceStatus(
            type="kafka",
            brokers=settings.kafka or "",
            topics=list(settings.topics),
            state="starting",
            message="no member that answers is copying it yet",
            lag=None,
            rejected=0,
            partitions=[],
        )


def _shared_flags(settings: Settings) -> dict[str, str]:
    spans = Spans.parse(settings.retention).texts()
    retain = {"--retain": ",".join(f"{kind}={span}" for kind, span in spans.items())}
    late = sorted(settings.late_topics.items())
    return {
        **({} if settings.retention is None else retain),  # Without it, a member changes nothing.
        "--topic": ",".join(sorted(settings.topics)),
        "--lateness": ",".join(f"{topic}={text_of(span)}" for topic, span in late),
        "--changes-topic": settings.changes_topic or "",
        "--dead-letter-topic": settings.dead_letter_topic or "",
        "the list of sinks": ",".join(sorted(sink.name for sink in settings.sinks)),
    }
