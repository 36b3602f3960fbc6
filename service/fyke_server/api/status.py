"""The routes for the server's status, its rejected records and its health probes."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

import fyke
from fyke_server.api.host import Host
from fyke_server.api.requests import Parameters, TheHost, TheService
from fyke_server.errors import Code, RequestError
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.problems import folded, merged
from fyke_server.graph.service import Service
from fyke_server.statuses import (
    ClusterStatus,
    Finding,
    ProblemStatus,
    SinkStatus,
    SourceStatus,
    StorageStatus,
)
from fyke_server.storage.ledger import Rejected

router = APIRouter(tags=["status"])

_MAX_PAGE_RECORDS = 1000  # A few megabytes.


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class Status(BaseModel):
    version: str
    graph: str = Field(examples=["default"])
    seq: int = Field(description="The last step.", examples=[120])
    clock: int | None = Field(description="The graph's event time.", examples=[1700000000000])
    retention: dict[str, str] = Field(
        description="How long edges are kept, by type. `*` is every other type.",
        examples=[{"*": "30d"}],
    )
    nodes: int
    edges: int
    labels: dict[str, int] = Field(description="Nodes by label.", examples=[{"Account": 40}])
    types: dict[str, int] = Field(description="Edges by type.", examples=[{"PAID": 80}])
    absent_deletes: int = Field(description="Deletions of what was not there.")
    out_of_order_events: int = Field(description="Those with a `ts` before an earlier event's.")
    memory_bytes: int
    queries: int
    temporary_queries: int = Field(description="Those of open `/v1/subscribe` sockets.")
    subscribers: int
    problems: list[ProblemStatus] = Field(
        description="Those of the graph, and of its queries, sources and sinks."
    )
    cluster: ClusterStatus | None = None
    storage: StorageStatus
    sinks: list[SinkStatus]
    sources: list[SourceStatus] = Field(description="The default graph lists them all.")


class Paging(Parameters):
    after: int = Field(default=0, ge=0, lt=2**63, description="The last `id` of the page before.")
    limit: int = Field(default=100, ge=1, le=_MAX_PAGE_RECORDS)


class RejectedRecord(BaseModel):
    id: int
    topic: str = Field(examples=["payments"])
    partition: int
    offset: int
    field: str | None = Field(examples=["amount"])
    cause: str
    value: str | None = Field(description="The first 4 KiB of the record. Null for a tombstone.")


class RejectedRecords(BaseModel):
    total: int
    records: list[RejectedRecord]


class Retry(BaseModel):
    records: int = Field(description="How many parked records will be sent again.", examples=[3])


def status_of(
    host: Host, service: Service, state: StateMachine, findings: Iterable[Finding]
) -> Status:
    """Collect a graph's status. This must run on the graph's sequencer thread."""
    return Status(
        version=fyke.__version__,
        graph=service.settings.graph,
        retention=state.engine.retention,
        queries=len(state.queries),
        temporary_queries=len(state.queries.temporary),
        subscribers=host.subscribers.in_use,
        problems=[finding.problem for finding in folded(merged(findings))],
        storage=service.snapshotter.status(),
        sinks=[worker.status() for worker in service.sink_workers],
        sources=[source.status(state.log.ledger) for source in service.sources],
        **asdict(state.engine.graph.statistics()),
    )


@router.get("/v1/status")
async def read_status(
    host: TheHost, _: Annotated[Parameters, Query()], service: TheService
) -> Status:
    # Sources are read first, so that a lag of zero means the graph's figures include every record.
    remote = await host.remote_status(service.settings.graph)
    find_problems = host.problem_check(service)
    status = await service.inspect(
        lambda state: status_of(host, service, state, [*find_problems(state), *remote.findings])
    )
    given = {"cluster": remote.cluster, "sources": remote.sources, "sinks": remote.sinks}
    return status.model_copy(update={key: part for key, part in given.items() if part is not None})


@router.get("/v1/rejected")
async def list_rejected(page: Annotated[Paging, Query()], service: TheService) -> RejectedRecords:
    """The last 10,000 Kafka records that were not valid events, oldest first."""
    total, found = await service.inspect(
        lambda state: (
            state.log.ledger.count_rejected(),
            state.log.ledger.rejected(page.after, page.limit),
        )
    )
    records = [
        RejectedRecord.model_validate(record._asdict() | {"id": number, "value": _text(record)})
        for number, record in found.items()
    ]
    return RejectedRecords(total=total, records=records)


@router.post("/v1/sinks/{name}/retry", status_code=202)
async def retry_sink(
    name: str, host: TheHost, _: Annotated[Parameters, Query()], service: TheService
) -> Retry:
    """Send the graph's records that a sink has parked again, each with the `webhook-id` that it
    had. A record that is refused again is parked again."""
    if name not in (known := [sink.name for sink in host.settings.all_sinks()]):
        raise RequestError(
            Code.UNKNOWN_SINK,
            f"there is no sink {name!r:.60}; the server has {', '.join(known) or 'none'}",
        )
    return Retry(records=await host.retry_sink(service.settings.graph, name))


@router.get("/healthz")
async def check_health() -> Health:
    """The process is alive. It answers while kernels compile and the log is replayed."""
    return Health()


@router.get("/readyz")
async def check_readiness(host: TheHost) -> Health:
    """The service takes requests. It answers 503 until then, and while any graph is stuck."""
    if host.stuck_graphs():  # This route needs no token, so it names no graph.
        raise RequestError(
            Code.NOT_READY,
            f"one piece of work has held up a graph for over {host.settings.stuck_seconds:g} s",
        )
    return Health()


def _text(record: Rejected) -> str | None:
    return None if record.value is None else record.value.decode(errors="backslashreplace")
