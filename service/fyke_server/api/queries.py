"""Register, amend, inspect and drop queries, and read their rows."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Annotated, Any, Literal, Self

from fastapi import APIRouter, Path, Query, Request, Response, status
from pydantic import BaseModel, Field

from fyke import QueryError
from fyke.problems import Problem
from fyke_server.api.answers import Answer
from fyke_server.api.host import Host
from fyke_server.api.paging import Cursors, first_rows
from fyke_server.api.requests import (
    DEFINITION_OPENAPI,
    DefinitionBody,
    Parameters,
    TheHost,
    TheReader,
    TheService,
    openapi_body,
    read_object,
)
from fyke_server.definition import Definition, Patch
from fyke_server.graph.catalog import Description
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.reader import Reader, Rows
from fyke_server.graph.service import Service
from fyke_server.names import NAME_PATTERN
from fyke_server.statuses import ProblemStatus

router = APIRouter(tags=["queries"])

_MAX_ROWS = 1_000_000

NewName = Annotated[str, Path(pattern=NAME_PATTERN)]

_PATCH_EXAMPLE = '{"params": {"min": 500}}'
_PATCH_OPENAPI = openapi_body(
    {
        "type": "object",
        "properties": Definition.model_json_schema()["properties"] | {"params": {"type": "object"}},
        "minProperties": 1,
        "additionalProperties": False,
    },
    {"params": {"min": 500}, "window": "48h"},
)


class Registering(Parameters):
    replace: bool = Field(default=False, description="Take the name from another definition.")


class Limit(Parameters):
    limit: int = Field(default=1000, ge=0, le=_MAX_ROWS, description="The most rows to return.")
    paged: bool = Field(default=False, description="Give a `next` if there are more rows.")
    cursor: str | None = Field(default=None, description="The `next` of the page before.")


class QueryReport(BaseModel):
    name: str = Field(examples=["rings"])
    query_id: str = Field(description="New for each registration, and kept across restarts.")
    definition: Definition
    columns: list[str] = Field(examples=[["a", "b", "amount"]])
    status: Literal["running", "suspended"]
    reason: str | None = Field(description="Why the query is suspended.", examples=[None])
    key: list[str] | None = Field(
        description="The columns that identify an alert. Null while the query is suspended.",
        examples=[["a", "b"]],
    )
    added: int = Field(description="Rows that have come since the registration.")
    removed: int = Field(description="Rows that have gone since the registration.")
    memory_bytes: int
    seconds: float = Field(description="Time spent on the query since the server started.")
    late_edges: int = Field(description="Edges that were already outside the window on arrival.")
    failed_evaluations: int = Field(description="Such as divisions by zero. Each gave null.")
    warnings: list[str] = Field(description="What is allowed, but probably not meant.")
    problems: list[ProblemStatus] = Field(description="What has gone wrong with it of late.")

    @classmethod
    def of(
        cls, description: Description, refusals: Mapping[str, list[Problem]], **more: Any
    ) -> Self:
        query, info = description.query, description.info
        problems = [*info.problems, *refusals.get(info.name, ())]
        fields: dict[str, Any] = vars(info) | {"problems": [*map(ProblemStatus.of, problems)]}
        fields |= {"definition": query.definition, "key": query.key if query.is_running else None}
        return cls(query_id=query.query_id, **fields, **more)


class AmendedQuery(QueryReport):
    seq: int = Field(
        description="The step of the change, or the last before a replacement.", examples=[121]
    )


class QueryList(BaseModel):
    queries: list[QueryReport]


class Results(BaseModel):
    seq: int = Field(description="The rows are those after this step.", examples=[120])
    rows: list[dict[str, Any]] = Field(examples=[[{"a": "ann", "b": "bob", "amount": 2500}]])
    truncated: bool = Field(description="There are more rows than these.", examples=[False])
    next: str | None = Field(default=None, description="With `paged`: the next page's `cursor`.")
    problems: list[ProblemStatus] = Field(default=[], description="Of `/v1/match`, if it has any.")


@router.put(
    "/v1/queries/{name}",
    openapi_extra=DEFINITION_OPENAPI,
    responses={status.HTTP_201_CREATED: {"model": QueryReport}},
)
async def register_query(
    name: NewName,
    definition: DefinitionBody,
    parameters: Annotated[Registering, Query()],
    response: Response,
    host: TheHost,
    service: TheService,
) -> QueryReport:
    """Answers once the query is live. The same definition again revives a suspended query."""
    description, is_new = await service.register(name, definition, may_replace=parameters.replace)
    if is_new:
        response.status_code = status.HTTP_201_CREATED
    return QueryReport.of(description, _refusals(host, service))


@router.patch("/v1/queries/{name}", openapi_extra=_PATCH_OPENAPI)
async def patch_query(
    name: str,
    request: Request,
    _: Annotated[Parameters, Query()],
    host: TheHost,
    service: TheService,
) -> AmendedQuery:
    """Change some fields of the definition. `params` are merged, and null resets another field.

    If the columns stay the same, this is one step, which reports only the rows that differ.
    Otherwise the query is replaced, and has a new `query_id`.
    """
    if not (fields := await read_object(request, _PATCH_EXAMPLE)):
        raise QueryError(f"give the fields that are to change, as in {_PATCH_EXAMPLE}")
    if not isinstance(params := fields.pop("params", {}), dict):
        raise QueryError(f"params: give an object of new values, as in {_PATCH_EXAMPLE}")
    description, seq = await service.amend(name, Patch(fields, params))
    return AmendedQuery.of(description, _refusals(host, service), seq=seq)


@router.get("/v1/queries")
async def list_queries(
    _: Annotated[Parameters, Query()], host: TheHost, service: TheService
) -> QueryList:
    refusals = _refusals(host, service)
    return QueryList(
        queries=[QueryReport.of(each, refusals) async for each in service.descriptions()]
    )


@router.get("/v1/queries/{name}")
async def describe_query(name: str, host: TheHost, service: TheService) -> QueryReport:
    description = await service.inspect(lambda state: state.queries.describe(name))
    return QueryReport.of(description, _refusals(host, service))


@router.delete("/v1/queries/{name}", status_code=status.HTTP_204_NO_CONTENT)
async def drop_query(name: str, service: TheService) -> None:
    """Subscribers get the changes up to now, and then an error frame."""
    await service.drop(name)


@router.get("/v1/queries/{name}/explain")
async def explain_query(name: str, service: TheService) -> dict[str, Any]:
    """How the query is maintained, with the rows, memory and time of each stage."""

    def plan_of(state: StateMachine) -> dict[str, Any]:
        state.queries.running(name)
        return state.engine.queries.explain(name)

    return await service.inspect(plan_of)


@router.get("/v1/queries/{name}/results", response_model=Results)
async def read_results(
    name: str, parameters: Annotated[Limit, Query()], reader: TheReader
) -> Response:
    """The query's rows now. A row that occurs twice is listed twice."""
    subject = "results", name
    if parameters.cursor is not None:
        return await _next_page(reader, subject, parameters.cursor, parameters.limit)
    async with reader.results(name) as (_, rows):
        return await _first_page(reader, subject, rows, parameters)


@router.post("/v1/match", response_model=Results, openapi_extra=DEFINITION_OPENAPI)
async def match_once(
    definition: DefinitionBody,
    parameters: Annotated[Limit, Query()],
    reader: TheReader,
) -> Response:
    """A definition's rows now, without registering it."""
    is_paged = parameters.paged or parameters.cursor is not None
    subject = "match", await reader.lease.plan(definition.fingerprint) if is_paged else ""
    if parameters.cursor is not None:
        return await _next_page(reader, subject, parameters.cursor, parameters.limit)
    async with reader.match(definition) as rows:
        return await _first_page(reader, subject, rows, parameters)


@router.post("/v1/explain", openapi_extra=DEFINITION_OPENAPI)
async def explain(definition: DefinitionBody, reader: TheReader) -> dict[str, Any]:
    """How a definition would be maintained."""
    return await reader.explain(definition)


async def _first_page(reader: Reader, subject: Hashable, rows: Rows, asked: Limit) -> Answer:
    service, lease = reader.service, reader.lease
    share = lease.share()
    if asked.paged:
        page = await service.attachment(Cursors).first_page(subject, rows, asked.limit, lease)
    else:
        page = await first_rows(rows, asked.limit, service.settings, share)
    return Answer(page, share)


async def _next_page(reader: Reader, subject: Hashable, cursor: str, limit: int) -> Answer:
    page = await reader.service.attachment(Cursors).next_page(subject, cursor, limit)
    return Answer(page, reader.lease.share())


def _refusals(host: Host, service: Service) -> dict[str, list[Problem]]:
    """By query, the problems of records that webhooks refuse. A shard's owner runs its sinks."""
    found = defaultdict[str, list[Problem]](list)
    for worker in (*service.sink_workers, *host.shared_sink_workers()):
        for name, problem in worker.problems(service.settings.graph):
            found[name].append(problem)
    return found
