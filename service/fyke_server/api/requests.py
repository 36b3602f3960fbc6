"""Read from a request what routes need: its host, service and lease, and its body."""

import asyncio
from collections.abc import Callable, Container
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import Depends, Request
from pydantic import BaseModel, ConfigDict
from starlette.requests import ClientDisconnect, HTTPConnection

from fyke.errors import QueryError
from fyke_server.api.host import Host
from fyke_server.config.settings import MIB
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError
from fyke_server.graph.leases import Lease
from fyke_server.graph.reader import Reader
from fyke_server.graph.service import Service

T = TypeVar("T")

_JSON_TYPES = {
    "application/json",
    "application/jsonl",
    "application/jsonlines",
    "application/x-jsonlines",
    "application/ndjson",
    "application/x-ndjson",
}
MAX_DEFINITION_MIB = 1  # Room for a long list in `params`.
_INLINE_BYTES = 4 << 10  # Checking this much of a definition takes about a millisecond.
_MAX_DEFINITION_DEPTH = 32  # pydantic accepts values that are too deep for it to write out again.
DEFINITION_EXAMPLE = '{"query": "MATCH (a)-->(b)"}'


class Parameters(BaseModel):
    """A route's query string. Unknown names are refused, since an ignored filter misleads."""

    model_config = ConfigDict(extra="forbid")


async def _service(request: HTTPConnection) -> Service:
    return service_of(request)


async def _host(request: HTTPConnection) -> Host:
    return host_of(request)


async def _reader(request: HTTPConnection) -> Reader:
    return Reader(service_of(request), lease_of(request))


def lease_of(request: HTTPConnection) -> Lease:
    """Return the lease of a read-only request."""
    lease: Lease = request.scope["lease"]
    return lease


def service_of(request: HTTPConnection) -> Service:
    """Return the service of the request's graph."""
    service: Service = request.scope["service"]
    return service


def host_of(request: HTTPConnection) -> Host:
    host: Host = request.app.state.host
    return host


def media_type_of(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


async def read_body(
    request: Request,
    max_mib: int,
    reserve: Callable[[int], None] = lambda size: None,
    also: Container[str] = (),
) -> bytes:
    """Read a JSON body, or one with a media type in `also`. `reserve` gets each chunk's size."""
    media_type = media_type_of(request)
    if media_type not in _JSON_TYPES and media_type not in also:
        raise RequestError(
            Code.UNSUPPORTED_MEDIA_TYPE,
            f"the Content-Type must be application/json, and is {media_type or 'missing'}; "
            "with curl, add -H 'Content-Type: application/json'"
            + (", or for a table 'Content-Type: text/csv' and --data-binary" if also else ""),
        )
    if (encoding := request.headers.get("content-encoding", "identity")) != "identity":
        raise RequestError(
            Code.UNSUPPORTED_MEDIA_TYPE, f"send the body uncompressed, not as {encoding}"
        )
    return await read_bytes(request, max_mib, reserve)


async def read_bytes(request: Request, max_mib: int, reserve: Callable[[int], None]) -> bytes:
    """Read a body within limits. Starlette's size limit would not give an error document."""
    too_large = RequestError(Code.BODY_TOO_LARGE, f"the body is over {max_mib} MiB")
    if int(request.headers.get("content-length", 0)) > max_mib * MIB:
        raise too_large
    chunks, size, seconds = [], 0, host_of(request).settings.send_seconds
    try:
        async with asyncio.timeout(seconds) as deadline:
            async for chunk in request.stream():
                chunks.append(chunk)
                if (size := size + len(chunk)) > max_mib * MIB:
                    raise too_large
                reserve(len(chunk))
                if lease := request.scope.get("lease"):
                    lease.hold_json(chunk)
                deadline.reschedule(asyncio.get_running_loop().time() + seconds)
    except ClientDisconnect:
        raise RequestError(Code.INVALID_REQUEST, "the body was cut short") from None
    except TimeoutError:
        raise RequestError(
            Code.BODY_TIMEOUT, f"no more of the body came in {seconds:g} s"
        ) from None
    return b"".join(chunks)


async def read_object(request: Request, example: str) -> dict[str, Any]:
    """Read a JSON object that holds definitions. `example` is shown if the body is not one."""
    body = await read_body(request, MAX_DEFINITION_MIB)
    return await parsed(request, body, lambda text: parse_object(text, "the body", example))


async def parsed(request: HTTPConnection, text: bytes, parse: Callable[[bytes], T]) -> T:
    """Call `parse`, on another thread if that may take long."""
    if len(text) <= _INLINE_BYTES:
        return parse(text)
    lease: Lease | None = request.scope.get("lease")
    return await (lease.plan if lease else asyncio.to_thread)(parse, text)


def parse_definition(text: bytes, place: str = "the body") -> Definition:
    return Definition.of(parse_object(text, place, DEFINITION_EXAMPLE))


def parse_object(text: bytes, place: str, example: str) -> dict[str, Any]:
    try:
        fields = msgspec.json.decode(text, type=dict[str, Any])
    except (ValueError, RecursionError) as error:
        raise QueryError(f"{place} must be a JSON object such as {example}: {error}") from None
    if _is_deeper(fields, _MAX_DEFINITION_DEPTH):
        raise QueryError(f"the definition nests more than {_MAX_DEFINITION_DEPTH} levels deep")
    return fields


async def _definition(request: Request) -> Definition:
    return await parsed(request, await read_body(request, MAX_DEFINITION_MIB), parse_definition)


def _is_deeper(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    parts = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_deeper(part, depth - 1) for part in parts)


def openapi_body(schema: object, example: object, **members: str) -> dict[str, Any]:
    """Describe a JSON body that a route reads for itself, which FastAPI therefore cannot see."""
    content = {"application/json": {"schema": schema, "example": example}}
    return {"requestBody": {"required": True, **members, "content": content}}


TheHost = Annotated[Host, Depends(_host)]
TheService = Annotated[Service, Depends(_service)]
TheReader = Annotated[Reader, Depends(_reader)]
DefinitionBody = Annotated[Definition, Depends(_definition)]

DEFINITION_SCHEMA = {"$ref": "#/components/schemas/Definition"}
DEFINITION_OPENAPI = openapi_body(
    DEFINITION_SCHEMA,
    {
        "query": "MATCH (a)-[t:PAID]->(b)-[:PAID]->(a) WHERE t.amount > $min "
        "RETURN a, b, t.amount AS amount",
        "params": {"min": 1000},
    },
)
