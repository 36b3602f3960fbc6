"""The Prometheus metrics. Except for the sequencer's counters, they are computed at each scrape."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import NamedTuple, get_args

import prometheus_client
from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

import fyke
from fyke.runtime.query import QueryInfo
from fyke_server.api.host import Host
from fyke_server.api.paging import Cursors
from fyke_server.api.requests import TheHost
from fyke_server.api.status import Status, status_of
from fyke_server.errors import RequestError
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.service import Service
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import (
    Finding,
    ShardState,
    ShardStatus,
    SinkState,
    SinkStatus,
    SourceState,
    SourceStatus,
)

router = APIRouter(tags=["status"])

Sample = tuple[Sequence[str], float]  # The values of the labels, and the sample's value.

_PROCESS = prometheus_client.ProcessCollector(registry=None)
_STUCK = "1 while one piece of work has held the graph up for over --stuck-seconds."
_BY_QUERY: list[tuple[str, str, Callable[[QueryInfo], float]]] = [
    ("seconds_total", "Time spent on the query.", attrgetter("seconds")),
    ("memory_bytes", "The query's indexes and stored rows.", attrgetter("memory_bytes")),
    ("suspended", "1 if the query is suspended.", lambda info: info.status == "suspended"),
    ("late_edges_total", "Edges that came outside the window.", attrgetter("late_edges")),
    ("failed_evaluations_total", "Such as divisions by zero.", attrgetter("failed_evaluations")),
]


class _Scrape(NamedTuple):
    """A Prometheus collector for metrics that have already been gathered."""

    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(host: TheHost) -> Response:
    """The metrics of this process and the graphs that it holds, in Prometheus's text format."""
    services = dict(host.services)
    groups = [_of_process(host, services.values())]
    stuck = host.stuck_graphs()
    for graph, service in services.items() if host.ready else ():
        groups.append(_labelled(graph, [_single("stuck", _STUCK, graph in stuck)]))
        if graph in stuck:  # Its other figures would have to wait for its sequencer.
            continue
        with suppress(RequestError):  # The graph has just moved to another member.
            groups.append(_labelled(graph, await _of_service(host, service)))
    groups.append(_of_shards(host.local_shards()))
    # The groups are generators, so that the samples of many queries are made off the event loop.
    scrape = _Scrape(_merged(family for group in groups for family in group))
    text = await asyncio.to_thread(prometheus_client.generate_latest, scrape)
    return Response(text, media_type=prometheus_client.CONTENT_TYPE_PLAIN_0_0_4)


async def _of_service(host: Host, service: Service) -> Iterator[Metric]:
    def look(state: StateMachine) -> tuple[Status, int, list[Finding]]:
        return (
            status_of(host, service, state, ()),
            state.log.ledger.count_rejected(),
            find_problems(state),
        )

    find_problems = host.problem_check(service)
    status, rejected, findings = await service.inspect(look)
    is_default = status.graph == DEFAULT_GRAPH
    return chain(
        _of_sequencer(service.sequencer),
        _of_graph(status),
        _of_problems(findings),
        _of_sources(status.sources, rejected) if is_default else (),
        _of_sinks(status.sinks + (host.shared_sinks() if is_default else [])),
        _of_queries([query.info async for query in service.descriptions()], status),
    )


def _labelled(graph: str, families: Iterable[Metric]) -> Iterator[Metric]:
    """Add a `graph` label. The default graph has none, which Prometheus reads as an empty one."""
    for family in families:
        if graph != DEFAULT_GRAPH:
            family.samples = [
                s._replace(labels={"graph": graph, **s.labels}) for s in family.samples
            ]
        yield family


def _merged(families: Iterable[Metric]) -> Iterator[Metric]:
    by_name: dict[str, Metric] = {}
    for family in families:
        if (first := by_name.setdefault(family.name, family)) is not family:
            first.samples += family.samples
    yield from by_name.values()


def _of_process(host: Host, services: Iterable[Service]) -> Iterator[Metric]:
    cursors = sum(service.attachment(Cursors).open for service in services)
    families = [
        _family("build_info", "The version.", ["version"], [([fyke.__version__], 1)]),
        _single("ready", "1 once the server takes requests.", host.ready),
        _single("queue_bytes", "Requests that wait to be applied.", host.queue.in_use),
        _single("subscribers", "Open WebSockets and event streams.", host.subscribers.in_use),
        _single("temporary_queries", "Of sockets and requests.", host.readers.queries.in_use),
        _single("reader_memory_bytes", "What readers hold.", host.readers.memory.in_use),
        _single("cursors", "Results that are being read in pages.", cursors),
    ]
    return chain(_PROCESS.collect(), families)


def _of_sequencer(sequencer: Sequencer) -> Iterator[Metric]:
    yield _single("events_total", "Events applied since the start.", sequencer.events)
    for family in sequencer.batch_seconds.collect():
        family.samples = [s for s in family.samples if not s.name.endswith("_created")]
        yield family


def _of_shards(shards: list[ShardStatus]) -> Iterator[Metric]:
    lags = (([str(shard.shard)], shard.lag) for shard in shards if shard.lag is not None)
    yield _family("shard_lag_records", "Records of logs left to commit.", ["shard"], lags)
    states = (
        ([str(shard.shard), state], shard.state == state)
        for shard in shards
        for state in get_args(ShardState)
    )
    yield _family("shard_state", "1 for the shard's state.", ["shard", "state"], states)


def _of_graph(status: Status) -> Iterator[Metric]:
    yield _single("seq", "The last step.", status.seq)
    if status.clock is not None:
        yield _single("clock_timestamp_seconds", "The graph's clock.", status.clock / 1000)
    yield _single("nodes", "Nodes in the graph.", status.nodes)
    yield _single("edges", "Edges in the graph.", status.edges)
    yield _single("graph_memory_bytes", "The graph's memory.", status.memory_bytes)
    yield _single("absent_deletes_total", "Deletions of what was not there.", status.absent_deletes)
    disordered = status.out_of_order_events
    yield _single("out_of_order_events_total", "Those with a ts before an earlier one.", disordered)
    storage = status.storage
    yield _single("snapshots_total", "Snapshots written since the start.", storage.snapshots)
    yield _single("snapshot_saving", "1 while a snapshot is being written.", storage.is_saving)
    yield _single("snapshot_failing", "1 if the last attempt failed.", storage.message is not None)


def _of_problems(findings: list[Finding]) -> Iterator[Metric]:
    counts = Counter[tuple[str, ...]]()
    for _, query, problem in findings:
        counts[(problem.code,) if query is None else (problem.code, query)] += problem.count
    text = "The count of each problem, for as long as it lasts."
    yield _family("problems", text, ["code", "query"], counts.items())


def _of_sources(sources: list[SourceStatus], rejected: int) -> Iterator[Metric]:
    yield _single("rejected_records_total", "Records that were not valid events.", rejected)
    held = sum(source.held for source in sources)
    yield _single("source_held_records", "Records held back for the lateness.", held)
    disordered = sum(source.out_of_order for source in sources)
    yield _single("source_out_of_order_total", "Events applied after a later one.", disordered)
    # An old figure would hide an outage, so a lag that is not known has no sample.
    lags = (
        ([partition.topic, str(partition.partition)], partition.lag)
        for source in sources
        if source.lag is not None
        for partition in source.partitions
    )
    yield _family("source_lag_records", "Offsets left to apply.", ["topic", "partition"], lags)
    states = (
        ([",".join(source.topics), state], source.state == state)
        for source in sources
        for state in get_args(SourceState)
    )
    yield _family("source_state", "1 for the source's state.", ["topics", "state"], states)


def _of_sinks(sinks: list[SinkStatus]) -> Iterator[Metric]:
    records = (([sink.name], sink.waiting_records) for sink in sinks)
    yield _family("sink_backlog_records", "Records that wait for the sink.", ["sink"], records)
    sizes = (([sink.name], sink.waiting_bytes) for sink in sinks)
    yield _family("sink_backlog_bytes", "The size of what waits for the sink.", ["sink"], sizes)
    parked = (([sink.name], sink.parked_records) for sink in sinks)
    yield _family("sink_parked_records", "Refused records that wait for a retry.", ["sink"], parked)
    states = (
        ([sink.name, state], sink.state == state) for sink in sinks for state in get_args(SinkState)
    )
    yield _family("sink_state", "1 for the sink's state.", ["sink", "state"], states)


def _of_queries(queries: list[QueryInfo], status: Status) -> Iterator[Metric]:
    suspended = sum(info.status == "suspended" for info in queries)
    counts = [
        (["running"], len(queries) - suspended),
        (["suspended"], suspended),
        (["temporary"], status.temporary_queries),
    ]
    yield _family("queries", "Queries by status.", ["status"], counts)
    changes = (
        ([info.name, change], count)
        for info in queries
        for change, count in (("added", info.added), ("removed", info.removed))
    )
    yield _family("query_changes_total", "Rows that came or went.", ["query", "change"], changes)
    for name, text, figure in _BY_QUERY:
        samples = (([info.name], figure(info)) for info in queries)
        yield _family(f"query_{name}", text, ["query"], samples)


def _single(name: str, text: str, value: float) -> Metric:
    return _family(name, text, [], [([], value)])


def _family(name: str, text: str, labels: list[str], samples: Iterable[Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"fyke_{name}", text, labels=labels)
    for values, value in samples:
        family.add_metric(values, value)
    return family
