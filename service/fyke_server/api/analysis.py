"""The routes that explain queries: why a row is in a result, and how two patterns compare."""

import json
from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from fyke import QueryError, compare
from fyke.analysis.containment import Comparison
from fyke_server.api.answers import Answer
from fyke_server.api.requests import (
    DEFINITION_SCHEMA,
    TheReader,
    lease_of,
    openapi_body,
    parsed,
    read_body,
    read_object,
)
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError

router = APIRouter(tags=["queries"])

_WITNESS_OPENAPI = openapi_body(
    {"type": "object"},
    {"a": "ann", "b": "bob"},
    description="A row, or a change or any other object that has one as `row`.",
)
_PAIR = {
    "left": {"query": "MATCH (a:Lead)-[:MANAGES*1..2]->(b)", "semantics": "simulation"},
    "right": {"query": "MATCH (x)-[*]->(y)", "semantics": "simulation"},
}
_SIDES = dict.fromkeys(_PAIR, DEFINITION_SCHEMA)
_PAIR_OPENAPI = openapi_body({"type": "object", "required": [*_SIDES], "properties": _SIDES}, _PAIR)


class Node(BaseModel):
    id: str = Field(examples=["ann"])
    labels: list[str] = Field(examples=[["Account"]])
    props: dict[str, Any] = Field(examples=[{"risk": 3}])


class Edge(BaseModel):
    src: str = Field(examples=["ann"])
    type: str = Field(examples=["PAID"])
    dst: str = Field(examples=["bob"])
    id: str | None
    ts: int | None
    props: dict[str, Any] = Field(examples=[{"amount": 2500}])


class Witness(BaseModel):
    seq: int = Field(description="The witness holds after this step.", examples=[120])
    nodes: list[Node]
    edges: list[Edge]
    truncated: bool = Field(description="A limit cut the witness short.", examples=[False])


@router.post("/v1/queries/{name}/witness", response_model=Witness, openapi_extra=_WITNESS_OPENAPI)
async def find_witness(name: str, request: Request, reader: TheReader) -> Response:
    """The nodes and edges that make one of the query's current rows true."""
    body = await read_body(request, reader.service.settings.max_body_mib)
    witness = await reader.witness(name, await parsed(request, body, _row))
    return Answer([msgspec.json.encode(witness)], reader.lease.share())


def _row(body: bytes) -> dict[str, Any]:
    try:
        return msgspec.json.decode(body, type=dict[str, Any])
    except (ValueError, RecursionError) as error:
        message = f"the body must be a row, as a JSON object: {error}"
        raise RequestError(Code.INVALID_REQUEST, message) from None


@router.post("/v1/compare", openapi_extra=_PAIR_OPENAPI)
async def compare_patterns(request: Request) -> Comparison:
    """Whether either pattern's matches lie among the other's, on every graph."""
    body = await read_object(request, json.dumps(_PAIR))
    if body.keys() != _PAIR.keys():
        raise QueryError("the body must have two definitions, 'left' and 'right', and no more")
    lease = lease_of(request)  # A comparison needs no graph, so it never waits for the sequencer.
    lease.count_query()
    return await lease.plan(lambda: compare(*(_definition(side, body[side]) for side in _PAIR)))


def _definition(side: str, fields: dict[str, object]) -> Definition:
    try:
        return Definition.of(fields)
    except QueryError as error:
        raise QueryError(f"{side}: {error}") from None
