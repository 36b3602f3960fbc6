"""Report this member's state, and combine all members' reports into the cluster's status."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress

from fyke.spans import Spans, text_of
from fyke_server.api.host import Host
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.errors import RequestError
from fyke_server.graph.problems import folded
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.peers import Peers, Report, Reports, ShardReport
from fyke_server.hosts.cluster.registry import Registry
from fyke_server.hosts.cluster.replica_manager import ReplicaManager
from fyke_server.hosts.cluster.shard import OwnedShards, Shard
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import (
    ClusterStatus,
    Finding,
    MemberStatus,
    RemoteStatus,
    ShardState,
    ShardStatus,
    SinkStatus,
    SourceStatus,
)

_WORST_LAST = ("running", "retrying", "failed")
_WATCH_SECONDS = 1
_SEQUENCER_SECONDS = 1  # A sequencer that is building a query must not make the member seem dead.


class Reporter:
    def __init__(
        self,
        host: Host,
        broker: Broker,
        peers: Peers,
        shards: OwnedShards,
        managers: Mapping[str, ReplicaManager],
    ) -> None:
        self._host, self._broker, self._peers = host, broker, peers
        self._shards, self._managers = shards, managers
        # The last values known, for a report that cannot wait for Kafka, the store or a sequencer.
        self._ends: dict[str, int] = {}
        self._graph_bytes: dict[str, int] = {}
        self._findings: dict[str, list[Finding]] = {}
        self._tokens: list[str] = []
        self._sources: list[SourceStatus] = []

    async def watch(self, registry: Registry, store: ClusterSnapshots) -> None:
        """Keep reading the ends of the logs, and the snapshot store's tokens."""
        while True:
            logs = {graph: self._broker.topics.log(graph) for graph in self._host.services}
            with suppress(BrokerError):  # One log without a leader is no outage.
                ends = await self._broker.admin.reader.ends(list(logs.values())) if logs else {}
                self._ends = {graph: ends[log] for graph, log in logs.items()}
            if self._host.settings.snapshots and registry.store_token not in self._tokens:
                with suppress(OSError):
                    self._tokens = await asyncio.to_thread(store.tokens)
            await asyncio.sleep(_WATCH_SECONDS)

    def status_of(self, shard: Shard) -> ShardStatus:
        number = shard.number
        managers = [m for m in self._managers.values() if number in m.placement.shards]
        replicas = [m.replica for m in managers if m.replica and m.serves(number)]
        failures = (m.failure for m in managers if not m.serves(number))
        failure = shard.failure or next(filter(None, failures), None)
        is_loaded = len(replicas) == len(managers)
        state: ShardState = "retrying" if failure else "running" if is_loaded else "loading"
        lags = [
            max(0, self._ends.get(replica.graph, 0) - replica.reached)
            + max(0, replica.offset - shard.progress.offset(replica.graph))
            for replica in replicas
        ]
        lag = sum(lags) if is_loaded and not self._broker.outage else None
        url = self._peers.address
        return ShardStatus(shard=number, member=url, state=state, message=failure, lag=lag)

    async def report(self) -> Report:
        host, services, until = self._host, dict(self._host.services), None
        with suppress(RequestError, TimeoutError):
            async with asyncio.timeout(_SEQUENCER_SECONDS):
                if (default := services.get(DEFAULT_GRAPH)) and (sources := list(default.sources)):
                    self._sources = await default.read(
                        lambda s: [x.status(s.log.ledger) for x in sources]
                    )
                    until = await default.complete_until() if default.sources else None
                for graph, service in services.items():
                    self._graph_bytes[graph] = await service.read(
                        lambda s: s.engine.graph.bytes_in_use()
                    )
                    findings = await service.read(host.problem_check(service))
                    self._findings[graph] = folded(findings, self._peers.process)
        copiers = services[DEFAULT_GRAPH].sources if DEFAULT_GRAPH in services else []
        return Report(
            process=self._peers.process,
            has_token=bool(host.settings.token),
            flags=_shared_flags(host.settings),
            store_tokens=self._tokens,
            shards=list(map(self._report_of, self._shards.by_number.values())),
            graph_bytes={graph: self._graph_bytes.get(graph, 0) for graph in services},
            full=[g for g, m in self._managers.items() if m.replica and m.replica.machine.is_full],
            sinks=host.shared_sinks(),
            sources=self._sources if copiers else [],
            complete_until=until,
            waiting={graph: ts for source in copiers for graph, ts in source.waiting.items()},
            problems={graph: self._findings.get(graph, []) for graph in services},
        )

    async def remote_status(self, graph: str) -> RemoteStatus:
        host, peers = self._host, self._peers
        found = await peers.reports()
        answered = list(filter(None, found.values()))
        cluster = ClusterStatus(
            name=host.settings.cluster or "",
            member=peers.address,
            message=self._broker.outage,
            members=_members_of(found, peers.owners),
            shards=_shards_of(found, peers.owners, host.settings.shards),
        )
        sources = [source for report in answered for source in report.sources][:1]
        if host.settings.topics and not sources:
            sources = [_unowned_source(host.settings)]
        if manager := self._managers.get(graph):
            await manager.refresh()
        sinks = summed(sink for report in answered for sink in report.sinks)
        others = (report for report in answered if report.process != self._peers.process)
        findings = [finding for report in others for finding in report.problems.get(graph, [])]
        return RemoteStatus(cluster, sources if graph == DEFAULT_GRAPH else [], sinks, findings)

    def _report_of(self, shard: Shard) -> ShardReport:
        committed = {graph: progress.offset for graph, progress in shard.progress.graphs.items()}
        return ShardReport(status=self.status_of(shard), committed=committed)


def _unowned_source(settings: Settings) -> SourceStatus:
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
        **({} if settings.retention is None else retain),  # Omitting it is no difference.
        "--topic": ",".join(sorted(settings.topics)),
        "--lateness": ",".join(f"{topic}={text_of(span)}" for topic, span in late),
        "--changes-topic": settings.changes_topic or "",
        "--dead-letter-topic": settings.dead_letter_topic or "",
        "the list of sinks": ",".join(sorted(sink.name for sink in settings.sinks)),
    }


def _members_of(reports: Reports, owners: Mapping[int, str]) -> list[MemberStatus]:
    return [
        MemberStatus(
            url=url,
            reachable=report is not None,
            shards=sorted(shard for shard, owner in owners.items() if owner == url),
            graphs=sorted(report.graph_bytes) if report else [],
            memory_bytes=sum(report.graph_bytes.values()) if report else None,
        )
        for url, report in sorted(reports.items())
    ]


def _shards_of(reports: Reports, owners: Mapping[int, str], count: int) -> list[ShardStatus]:
    known = {
        shard.status.shard: shard.status
        for url, report in reports.items()
        for shard in (report.shards if report else ())
        if owners.get(shard.status.shard) == url
    }
    return [
        known.get(number) or ShardStatus(shard=number, member=owners.get(number), state="unknown")
        for number in range(count)
    ]


def summed(sinks: Iterable[SinkStatus]) -> list[SinkStatus]:
    """Return one status for each sink, with its whole backlog and its worst state."""
    totals: dict[str, SinkStatus] = {}
    for sink in sinks:
        totals[sink.name] = _sum(totals[sink.name], sink) if sink.name in totals else sink
    return list(totals.values())


def _sum(*parts: SinkStatus) -> SinkStatus:
    worst = max(parts, key=lambda part: _WORST_LAST.index(part.state))
    fields = "waiting_records", "waiting_bytes", "parked_records"
    return worst.model_copy(update={name: sum(getattr(p, name) for p in parts) for name in fields})
