"""Say why a row is in a result."""

import json
from typing import Any

import msgspec
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from fyke import Definition, QueryError, compare
from fyke.analysis.containment import Comparison
from fyke_server.api.answers import Answer
from fyke_server.api.requests import TheReader, lease_of, parsed, read_body, read_object
from fyke_server.errors import Code, RequestError

router = APIRouter(tags=["queries"])

_OPENAPI = {
    "requestBody": {
        "required": True,
        "description": "A row, or a change or any other object that has one as `row`.",
        "content": {
            "application/json": {"schema": {"type": "object"}, "example": {"a": "ann", "b": "bob"}}
        },
    }
}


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


@router.post("/v1/queries/{name}/witness", response_model=Witness, openapi_extra=_OPENAPI)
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


_EXAMPLE = {
    "left": {"query": "MATCH (a:Lead)-[:MANAGES*1..2]->(b)", "semantics": "simulation"},
    "right": {"query": "MATCH (x)-[*]->(y)", "semantics": "simulation"},
}
_SCHEMA = {
    "type": "object",
    "required": list(_EXAMPLE),
    "properties": {side: {"$ref": "#/components/schemas/Definition"} for side in _EXAMPLE},
}
_BODY = {
    "required": True,
    "content": {"application/json": {"schema": _SCHEMA, "example": _EXAMPLE}},
}


@router.post("/v1/compare", openapi_extra={"requestBody": _BODY})
async def compare_patterns(request: Request) -> Comparison:
    """Whether either pattern's matches lie among the other's, on every graph."""
    body = await read_object(request, json.dumps(_EXAMPLE))
    if body.keys() != _EXAMPLE.keys():
        raise QueryError("the body must have two definitions, 'left' and 'right', and no more")
    lease = lease_of(request)
    lease.count_query()
    return await lease.plan(lambda: compare(*(_definition(side, body[side]) for side in _EXAMPLE)))


def _definition(side: str, fields: dict[str, object]) -> Definition:
    try:
        return Definition.of(fields)
    except QueryError as error:
        raise QueryError(f"{side}: {error}") from None
